//! Fetches the bytes that a stored download lacks, with the credentials of the client reading it.

use std::ops::Range;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Method, StatusCode, header};
use http_body_util::BodyExt;

use super::keys::Target;
use super::{fields, held, redirects, steps};
use crate::cache::error::CacheError;
use crate::cache::request::CacheRequest;
use crate::cache::state::Cache;
use crate::semantics::uncached::Uncached;
use crate::semantics::{range, signature};
use crate::store::{BodyError, FetchedRange, Object, RangeFetcher, RangeSupport};

/// For a body that nobody may add to.
pub struct NoGaps;

impl RangeFetcher for NoGaps {
    fn fetch(&self, _: Range<u64>) -> BoxFuture<'_, Result<FetchedRange, BodyError>> {
        async { Err(BodyError::Incomplete) }.boxed()
    }
}

pub struct Gaps {
    pub cache: Arc<Cache>,
    pub request: Arc<CacheRequest>,
    pub target: Target,
    pub object: Arc<Object>,
}

impl RangeFetcher for Gaps {
    fn fetch(&self, span: Range<u64>) -> BoxFuture<'_, Result<FetchedRange, BodyError>> {
        self.fetch_span(span).boxed()
    }
}

impl Gaps {
    async fn fetch_span(&self, wanted: Range<u64>) -> Result<FetchedRange, BodyError> {
        let request = &self.request;
        let mut headers = request.unconditional().headers;
        let identity = header::HeaderValue::from_static("identity");
        headers.insert(header::ACCEPT_ENCODING, identity);
        let range = match signature::may_cover_range(request.url.as_str()) {
            true => request.headers.get(header::RANGE).cloned(),
            false => Some(range::request_value(&wanted)),
        };
        headers.extend(range.map(|range| (header::RANGE, range)));

        let sent = redirects::send(&self.cache.upstream, request, Method::GET, headers).await;
        let answer = sent.map_err(|error| match error {
            CacheError::Upstream(cause) => cause.into(),
            _ => BodyError::Incomplete,
        })?;
        if let Some(cause) = answer.failure {
            return Err(cause);
        }
        let response = answer.response;
        let part = fields::part_in(&response).map_err(|reason| match reason {
            Uncached::Status => BodyError::Status(response.head.status),
            _ => BodyError::Unshareable,
        })?;
        if !fields::is_of(&self.object, &self.target, &part, &response.head.headers) {
            return Err(BodyError::Changed);
        }
        if !part.span.contains(&wanted.start) {
            return Err(BodyError::Incomplete);
        }
        self.revoke_proof().await;
        Ok(FetchedRange {
            ranges: range_support(request, response.head.status),
            span: part.span,
            length: part.length,
            body: response.body.boxed_unsync(),
        })
    }

    /// A verified body has a gap only if a file was damaged, and the new bytes are not verified.
    async fn revoke_proof(&self) {
        let Cache {
            store, downloads, ..
        } = &*self.cache;
        if self.target.digest().is_none() {
            return;
        }
        let version = self.object.head.version;
        let aliased = held::by_alias(store, &self.target).await;
        if aliased.is_some_and(|found| found.object.head.version == version) {
            steps::forget(store, &self.target.alias_key()).await;
        }
        downloads.proofs.revoke(version);
    }
}

/// From the answer to a request with a Range. A signed range cannot be moved to another byte.
pub fn range_support(request: &CacheRequest, status: StatusCode) -> RangeSupport {
    if status == StatusCode::PARTIAL_CONTENT && !signature::may_cover_range(request.url.as_str()) {
        RangeSupport::Honoured
    } else {
        RangeSupport::Ignored
    }
}
