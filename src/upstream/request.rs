//! A request to the next hop, without its body.

use http::{HeaderMap, HeaderValue, Method};

use crate::semantics::url::Url;

#[derive(Clone, Copy)]
pub struct UpstreamRequest<'a> {
    pub method: &'a Method,
    pub url: &'a Url,
    /// Without the hop-by-hop ones that the client sent.
    pub headers: &'a HeaderMap,
    /// This hop, which follows any in `headers`.
    pub via: &'a HeaderValue,
    /// The head as the client sent it, for the letter case of its names. May be empty.
    pub raw_head: &'a [u8],
}
