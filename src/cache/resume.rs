//! Takes up a broken download that is passing through without being stored.
//!
//! The client gets more only from a 206 that begins at its next byte, under the same strong
//! validator, length and coding.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::{self, HeaderMap, HeaderValue};
use http::response::Parts;
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body;

use super::backoff::Backoff;
use super::payload::Payload;
use super::request::CacheRequest;
use crate::semantics::coding::ask_as_stored;
use crate::semantics::conditional::strong_validator;
use crate::semantics::range;
use crate::store::BodyError;
use crate::upstream::{OriginBody, Upload, Upstream};

/// A client asks for less again with no loss, and most responses are spared the cost.
const SHORTEST_RESUMED: u64 = 64 << 10;
/// Responses in a row that may break off with less than `LEAST_FRUIT`.
const MAX_FRUITLESS: u32 = 2;
const LEAST_FRUIT: u64 = 1024;

struct Download {
    upstream: Arc<Upstream>,
    request: CacheRequest,
    validator: HeaderValue,
    coding: Option<HeaderValue>,
    length: u64,
    /// What the client has not had.
    rest: Range<u64>,
    body: OriginBody,
    /// Where `body` began.
    resumed_at: u64,
    fruitless: u32,
    backoff: Backoff,
}

/// `request` had no body.
pub fn payload(
    upstream: &Arc<Upstream>,
    request: &CacheRequest,
    head: &Parts,
    body: OriginBody,
) -> Payload {
    let size = body
        .size_hint()
        .exact()
        .filter(|&size| size >= SHORTEST_RESUMED);
    let held = size.and_then(|size| match head.status {
        StatusCode::OK => Some((0..size, size)),
        StatusCode::PARTIAL_CONTENT => {
            range::delivered(&head.headers).filter(|(span, _)| span.end - span.start == size)
        }
        _ => None,
    });
    let is_plain = || request.method == Method::GET && !head.headers.contains_key(header::TRAILER);
    let Some((rest, length)) = held.filter(|_| is_plain()) else {
        return Payload::Relayed(Box::new(body));
    };
    let Some(validator) = strong_validator(&head.headers).cloned() else {
        return Payload::Relayed(Box::new(body));
    };
    let mut request = request.unconditional();
    ask_as_stored(&mut request.headers, &head.headers);
    let download = Download {
        upstream: upstream.clone(),
        backoff: Backoff::new(request.resume_timeout()),
        request,
        validator,
        coding: head.headers.get(header::CONTENT_ENCODING).cloned(),
        length,
        resumed_at: rest.start,
        rest,
        body,
        fruitless: 0,
    };
    Payload::Pieces {
        pieces: stream::try_unfold(Box::new(download), Download::next).boxed(),
        left: size,
    }
}

impl Download {
    async fn next(mut self: Box<Self>) -> Result<Option<(Bytes, Box<Self>)>, BodyError> {
        loop {
            match self.body.frame().await {
                None => return Ok(None),
                Some(Ok(frame)) => {
                    let data = frame.into_data().unwrap_or_default();
                    if !data.is_empty() {
                        self.rest.start += data.len() as u64;
                        self.backoff.note_progress();
                        return Ok(Some((data, self)));
                    }
                }
                Some(Err(cause)) => Box::pin(self.resume(cause.into())).await?,
            }
        }
    }

    async fn resume(&mut self, mut cause: BodyError) -> Result<(), BodyError> {
        let is_fruitless = self.rest.start - self.resumed_at < LEAST_FRUIT;
        self.fruitless = if is_fruitless { self.fruitless + 1 } else { 0 };
        if self.fruitless > MAX_FRUITLESS || self.rest.is_empty() {
            return Err(cause);
        }
        loop {
            self.backoff.wait(cause).await?;
            cause = match self.ask_for_rest().await {
                Ok(()) => return Ok(()),
                Err(cause) => cause,
            };
        }
    }

    async fn ask_for_rest(&mut self) -> Result<(), BodyError> {
        let mut headers = self.request.headers.clone();
        headers.insert(header::RANGE, range::request_value(&self.rest));
        headers.insert(header::IF_RANGE, self.validator.clone());
        let response = self
            .request
            .send(&self.upstream, &headers, Upload::default())
            .await?;
        if response.head.status != StatusCode::PARTIAL_CONTENT {
            return Err(BodyError::Status(response.head.status));
        }
        let has_the_size =
            response.body.size_hint().exact() == Some(self.rest.end - self.rest.start);
        if !has_the_size || !self.continues(&response.head.headers) {
            return Err(BodyError::Changed);
        }
        self.body = response.body;
        self.resumed_at = self.rest.start;
        Ok(())
    }

    fn continues(&self, response: &HeaderMap) -> bool {
        // An origin may heed Range and not If-Range, so it has to name the validator itself.
        range::delivered(response) == Some((self.rest.clone(), self.length))
            && strong_validator(response) == Some(&self.validator)
            && response.get(header::CONTENT_ENCODING) == self.coding.as_ref()
    }
}
