//! Fetches the bytes that a stored body lacks, on behalf of the client that is reading it.
//!
//! These bytes will be everyone's. They are taken only from a response that may be shared, and
//! that nothing shows to be of another version (§3.4).

use std::ops::Range;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};
use http_body_util::BodyExt;

use super::request::{CacheRequest, clean};
use crate::semantics::coding::ask_as_stored;
use crate::semantics::conditional::strong_validator;
use crate::semantics::personal::has_telling_tag;
use crate::semantics::storing::{Exchange, is_shareable, needs_tag_to_be_shared};
use crate::semantics::{fields, range, vary};
use crate::store::{BodyError, Content, FetchedRange, Object, RangeFetcher, RangeSupport, SLICE};
use crate::upstream::{Upload, Upstream, UpstreamResponse};

pub struct OriginRanges {
    upstream: Arc<Upstream>,
    request: CacheRequest,
    object: Arc<Object>,
}

impl RangeFetcher for OriginRanges {
    fn fetch(&self, span: Range<u64>) -> BoxFuture<'_, Result<FetchedRange, BodyError>> {
        self.fetch_span(span).boxed()
    }
}

impl OriginRanges {
    pub fn new(upstream: Arc<Upstream>, request: &CacheRequest, object: Arc<Object>) -> Self {
        debug_assert!(object.sliced().is_some());
        let mut request = request.unconditional();
        ask_as_stored(&mut request.headers, &object.head.fields.unpack());
        Self {
            upstream,
            request,
            object,
        }
    }

    async fn fetch_span(&self, wanted: Range<u64>) -> Result<FetchedRange, BodyError> {
        if self.request.directives.only_if_cached {
            return Err(BodyError::NotCached);
        }
        let mut headers = self.request.headers.clone();
        headers.insert(header::RANGE, range::request_value(&wanted));
        // An origin that has another version then answers 200 (RFC 9110 §13.1.5).
        if let Some(validator) = self.validator() {
            headers.insert(header::IF_RANGE, validator.clone());
        }
        let mut response = self
            .request
            .send(&self.upstream, &headers, Upload::default())
            .await?;
        clean(&mut response);

        let status = response.head.status;
        // Trouble with this request, or at this moment, says nothing of what is stored.
        if status != self.object.head.status
            && matches!(status.as_u16(), 401 | 403 | 408 | 429 | 500..)
        {
            return Err(BodyError::Status(status));
        }
        if !self.may_share(&response) {
            return Err(BodyError::Unshareable);
        }
        let span = self.delivered(status, &response.head.headers, wanted.start);
        let span = span.filter(|_| self.is_same_version(status, &response.head.headers));
        let ranges = match status {
            StatusCode::PARTIAL_CONTENT => RangeSupport::Honoured,
            _ => RangeSupport::Ignored,
        };
        Ok(FetchedRange {
            span: span.ok_or(BodyError::Changed)?,
            length: range::delivered(&response.head.headers)
                .map(|(_, length)| length)
                .filter(|_| ranges == RangeSupport::Honoured),
            body: response.body.boxed_unsync(),
            ranges,
        })
    }

    fn validator(&self) -> Option<&HeaderValue> {
        self.object.content().and_then(Content::validator)
    }

    /// This client may have been sent bytes of its own. So a name in Vary that the stored response
    /// lacks is refused too, as other requests are not matched on that field.
    fn may_share(&self, response: &UpstreamResponse) -> bool {
        let exchange = Exchange {
            method: &self.request.method,
            url: &self.request.url,
            request: &self.request.headers,
            status: response.head.status,
            response: &response.head.headers,
            timing: response.timing,
        };
        let is_in_stored_vary = |name| self.object.head.varies_on().any(|stored| stored == name);
        // Without a validator the store compares digests, but a date proves nothing between users.
        let goes_by_date = self.validator().is_some() && !has_telling_tag(&response.head.headers);
        is_shareable(exchange)
            && !(goes_by_date && needs_tag_to_be_shared(exchange))
            && vary::names(&response.head.headers).all(is_in_stored_vary)
    }

    /// The part of the stored body that a response holds. `None` if it does not fit that body, or
    /// lacks the byte at `start`.
    fn delivered(
        &self,
        status: StatusCode,
        response: &HeaderMap,
        start: u64,
    ) -> Option<Range<u64>> {
        let sent = fields::content_length(response);
        let has_stored_length =
            |length: u64| self.object.length().is_none_or(|stored| stored == length);
        if status != StatusCode::PARTIAL_CONTENT {
            let fits = status == self.object.head.status && sent.is_none_or(has_stored_length);
            return fits.then_some(0..u64::MAX);
        }
        let (span, length) = range::delivered(response)?;
        // Only both lengths show that a range is of the coded bytes, and not coded after it was
        // cut.
        let is_coded =
            fields::is_encoded(response) || fields::is_encoded(&self.object.head.fields.unpack());
        let is_proven = !is_coded || sent.is_some() && self.object.length().is_some();
        let fits = is_proven
            // Without a validator, only whole slices can be checked.
&& (self.validator().is_some() || span.start.is_multiple_of(SLICE))
            && span.contains(&start)
            && sent.is_none_or(|sent| sent == span.end - span.start)
            && has_stored_length(length);
        fits.then_some(span)
    }

    /// Without a validator this cannot tell, and the store compares digests instead.
    fn is_same_version(&self, status: StatusCode, response: &HeaderMap) -> bool {
        let stored = self.object.head.fields.unpack();
        // A 206 to an If-Range need not repeat Last-Modified (RFC 9110 §15.3.7).
        let is_vouched_for = status == StatusCode::PARTIAL_CONTENT
            && !stored.contains_key(header::ETAG)
            && !response.contains_key(header::ETAG)
            && !response.contains_key(header::LAST_MODIFIED);
        let has_same_validator = self
            .validator()
            .is_none_or(|ours| is_vouched_for || strong_validator(response) == Some(ours));
        let coding = response.get(header::CONTENT_ENCODING);
        let is_left_out = coding.is_none() && status == StatusCode::PARTIAL_CONTENT;
        has_same_validator && (is_left_out || coding == stored.get(header::CONTENT_ENCODING))
    }
}
