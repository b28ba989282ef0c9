//! Asks the origin for whole slices in the place of a client's range, so that the response can be
//! joined to others.
//!
//! That is our own idea. Unless its outcome is fully understood, the client's own range is sent.

use http::header::{self, HeaderValue};
use http::{Method, StatusCode};
use hyper::body::Body;

use super::placement::understood_part;
use super::request::CacheRequest;
use super::state::Cache;
use crate::base::clock;
use crate::semantics::range::{self, Wanted};
use crate::semantics::{conditional, fields};
use crate::store::aligned;
use crate::upstream::UpstreamResponse;

pub struct Widening {
    pub value: HeaderValue,
    span: std::ops::Range<u64>,
}

impl Widening {
    /// For the client's first range. `None` if the client's own is to be sent.
    pub fn of(cache: &Cache, request: &CacheRequest) -> Option<Self> {
        // Where a suffix range begins is not known until the origin has told the length.
        let &Wanted::From { start, end } = range::requested(&request.headers)?.first()? else {
            return None;
        };
        let span = aligned(&(start..end));
        let value = range::request_value(&span);
        let is_useful = request.method == Method::GET
            // Some schemes sign the Range field.
            && !request.has_credentials()
            && cache.store.takes_slices()
            && cache.recent_refusal(&request.key, clock::now()).is_none()
            && request.headers.get(header::RANGE) != Some(&value);
        is_useful.then_some(Self { value, span })
    }

    /// Whether the client can be given from `response` what its own request would have got.
    pub fn answers_client(
        &self,
        request: &CacheRequest,
        response: &UpstreamResponse,
        is_joinable: bool,
    ) -> bool {
        let headers = &response.head.headers;
        match response.head.status.as_u16() {
            206 => {
                let has_one_range =
                    range::requested(&request.headers).is_some_and(|wanted| wanted.len() == 1);
                let starts_as_asked = understood_part(response)
                    .is_some_and(|(held, _)| held.start == self.span.start);
                // One range can be cut from the response as it passes.
                starts_as_asked
                    && (is_joinable
                        || has_one_range && range::fragment_covers(headers, &request.headers))
            }
            200 => {
                !conditional::range_applies(&request.headers, headers)
                    || !self.may_have_cost_the_range(response)
            }
            416 => range::is_unsatisfiable(&request.headers, headers),
            // These are not about the range.
            401 | 429 => true,
            _ => response.head.status < StatusCode::BAD_REQUEST,
        }
    }

    /// Whether an origin that has sent the whole file might have sent only the client's range of
    /// it.
    fn may_have_cost_the_range(&self, response: &UpstreamResponse) -> bool {
        let headers = &response.head.headers;
        let is_past_the_end = match response.body.size_hint().exact() {
            // We did ask for all of it.
            Some(length) if self.span.start == 0 && length <= self.span.end => return false,
            Some(length) => length < self.span.end && self.span.end != u64::MAX,
            None => false,
        };
        is_past_the_end || fields::has_member(headers, &header::ACCEPT_RANGES, "bytes")
    }
}
