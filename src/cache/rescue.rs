//! Finishes a response from one plain fetch, when its missing parts turn out not to be joinable
//! after the client has had a part of it.
//!
//! Nodes of one origin often have different ETags for the same file. The client would never have
//! met two of them by itself. It gets the rest only if the bytes that it has had are, by their
//! digest, the start of the new response: so it ends up with exactly one response's body.

use std::ops::Range;
use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderName};
use http::{Method, StatusCode};
use hyper::body::Body;
use twox_hash::XxHash3_128;

use super::backoff::is_gateway_error;
use super::payload::Payload;
use super::placement::understood_part;
use super::request::{CacheRequest, clean};
use super::rest::Rest;
use crate::semantics::coding::ask_as_stored;
use crate::semantics::range;
use crate::store::{BodyError, Object, SLICE};
use crate::upstream::{Upload, Upstream, UpstreamResponse};

pub struct Rescue {
    upstream: Arc<Upstream>,
    request: CacheRequest,
    stored: HeaderMap,
    length: u64,
    /// What the reply holds of the body.
    span: Range<u64>,
    sent: u64,
    digest: XxHash3_128,
}

impl Rescue {
    pub fn new(
        upstream: Arc<Upstream>,
        request: &CacheRequest,
        object: &Object,
        span: Range<u64>,
    ) -> Option<Box<Self>> {
        let length = object
            .length()
            .filter(|_| object.head.status == StatusCode::OK)?;
        let stored = object.head.fields.unpack();
        let mut request = request.unconditional();
        ask_as_stored(&mut request.headers, &stored);
        Some(Box::new(Self {
            upstream,
            request,
            stored,
            length,
            span,
            sent: 0,
            digest: XxHash3_128::new(),
        }))
    }

    pub fn note_sent(&mut self, bytes: &[u8]) {
        self.sent += bytes.len() as u64;
        self.digest.write(bytes);
    }

    /// Whether it would fetch so much again that the origin had better be asked first if it is up.
    pub fn is_costly(&self) -> bool {
        self.sent > SLICE
    }

    pub async fn is_origin_up(&self) -> bool {
        let mut probe = self.request.clone();
        probe.method = Method::HEAD;
        let sent = probe
            .send(&self.upstream, &probe.headers, Upload::default())
            .await;
        sent.is_ok_and(|response| !is_gateway_error(response.head.status))
    }

    pub async fn fetch_rest(&self) -> Result<Rest, BodyError> {
        let mut headers = self.request.headers.clone();
        if !self.is_whole() {
            headers.insert(header::RANGE, range::request_value(&self.span));
        }
        let mut response = self
            .request
            .send(&self.upstream, &headers, Upload::default())
            .await?;
        clean(&mut response);
        if is_gateway_error(response.head.status) {
            return Err(BodyError::Status(response.head.status));
        }
        if !self.fits(&response) {
            return Err(BodyError::Changed);
        }

        let body = Payload::Relayed(Box::new(response.body));
        Rest::after(body, self.sent, self.digest.finish_128()).await
    }

    fn is_whole(&self) -> bool {
        self.span == (0..self.length)
    }

    /// Whether the head that the client has had is true of this response too, apart from its ETag.
    fn fits(&self, response: &UpstreamResponse) -> bool {
        let headers = &response.head.headers;
        let agrees_on = |name: HeaderName| headers.get(&name) == self.stored.get(&name);
        let has_the_span = match response.head.status {
            StatusCode::OK => self.is_whole(),
            // The client may join a part to others by that ETag, so it or the date must be the
            // same.
            StatusCode::PARTIAL_CONTENT => {
                let vouches = |name: HeaderName| headers.contains_key(&name) && agrees_on(name);
                understood_part(response) == Some((self.span.clone(), self.length))
                    && (vouches(header::ETAG) || vouches(header::LAST_MODIFIED))
            }
            _ => false,
        };
        has_the_span
            && response.body.size_hint().exact() == Some(self.span.end - self.span.start)
            && agrees_on(header::CONTENT_ENCODING)
    }
}
