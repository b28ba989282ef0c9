//! A request to the next hop, without its body.

use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use crate::semantics::hops::CDN_LOOP;
use crate::semantics::url::Url;

#[derive(Clone, Copy)]
pub struct UpstreamRequest<'a> {
    pub method: &'a Method,
    pub url: &'a Url,
    /// Without the hop-by-hop ones that the client sent.
    pub headers: &'a HeaderMap,
    /// It takes the place of any in `headers`, which spares a copy of them all.
    pub accept_encoding: Option<&'a HeaderValue>,
    pub hop: HopField<'a>,
    /// The head as the client sent it, for the letter case of its names. May be empty.
    pub raw_head: &'a [u8],
}

/// How a request names this hop, so that a loop is noticed.
#[derive(Clone, Copy)]
pub enum HopField<'a> {
    /// It follows any in the request.
    Via(&'a HeaderValue),
    /// RFC 8586. nginx and IIS compress nothing for a request with Via, so none is sent at all.
    CdnLoop(&'a HeaderValue),
}

impl<'a> HopField<'a> {
    pub fn field(self) -> (HeaderName, &'a HeaderValue) {
        match self {
            Self::Via(value) => (header::VIA, value),
            Self::CdnLoop(value) => (CDN_LOOP, value),
        }
    }

    pub fn hides_via(self) -> bool {
        matches!(self, Self::CdnLoop(_))
    }
}
