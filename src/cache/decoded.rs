//! The body that a client gets in the place of a compressed one.
//!
//! What an origin compresses as it sends cannot be resumed, and may fail to decode. The client's
//! own request would have had neither trouble, so the rest is then fetched plain. It is passed on
//! only if it agrees with what the client has had.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::{self, HeaderMap};
use twox_hash::XxHash3_128;

use super::backoff::{Backoff, is_gateway_error};
use super::decoder::Decoder;
use super::request::CacheRequest;
use super::rest::Rest;
use super::resume;
use crate::semantics::conditional::{plain_validator, shares_validator};
use crate::semantics::{fields, range};
use crate::store::BodyError;
use crate::upstream::{Upload, Upstream};

/// So many of the last bytes sent are fetched again, as the validators alone are weak.
const OVERLAP: usize = 4096;

pub struct Decoded {
    upstream: Arc<Upstream>,
    request: Arc<CacheRequest>,
    /// As the client has them.
    headers: HeaderMap,
    source: Source,
    sent: u64,
    last_sent: Vec<u8>,
    digest: XxHash3_128,
}

enum Source {
    Coded(Decoder),
    Plain(Rest),
}

impl Decoded {
    pub fn new(
        upstream: Arc<Upstream>,
        request: Arc<CacheRequest>,
        headers: HeaderMap,
        decoder: Decoder,
    ) -> Self {
        Self {
            upstream,
            request,
            headers,
            source: Source::Coded(decoder),
            sent: 0,
            last_sent: Vec::new(),
            digest: XxHash3_128::new(),
        }
    }

    /// Never empty. `None` at the end. Nothing is lost if its future is dropped.
    pub async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        let decoder = match &mut self.source {
            Source::Coded(decoder) => decoder,
            Source::Plain(rest) => return rest.next().await,
        };
        let piece = decoder.next().await?;
        if let Some(piece) = &piece {
            self.sent += piece.len() as u64;
            self.digest.write(piece);
            self.last_sent
                .extend_from_slice(&piece[piece.len().saturating_sub(OVERLAP)..]);
            self.last_sent
                .drain(..self.last_sent.len().saturating_sub(OVERLAP));
        }
        Ok(piece)
    }

    /// Goes on from the plain file after `next` has failed with `cause`, if that is possible.
    pub async fn recover(&mut self, cause: BodyError) -> Result<(), BodyError> {
        let can_resume = plain_validator(&self.headers).is_some();
        let is_our_fault = matches!(cause, BodyError::Undecodable(_));
        let may_fetch =
            matches!(self.source, Source::Coded(_)) && !self.request.directives.only_if_cached;
        if !may_fetch || !(can_resume || is_our_fault) {
            return Err(cause);
        }
        tracing::debug!(%cause, "fetching the rest uncompressed");
        let mut backoff = Backoff::new(self.request.resume_timeout());
        while let Err(cause) = self.fetch_rest().await {
            backoff.wait(cause).await?;
        }
        Ok(())
    }

    async fn fetch_rest(&mut self) -> Result<(), BodyError> {
        let request = self.request.unconditional();
        let overlap_at = self.sent - self.last_sent.len() as u64;
        let mut headers = request.headers.clone();
        if let Some(validator) = plain_validator(&self.headers) {
            headers.insert(header::RANGE, range::request_value(&(overlap_at..u64::MAX)));
            headers.insert(header::IF_RANGE, validator);
        }
        let response = request
            .send(&self.upstream, &headers, Upload::default())
            .await?;
        let head = response.head;
        let runs_to_the_end = range::delivered(&head.headers)
            .is_some_and(|(span, length)| span == (overlap_at..length));
        // How many bytes the client has had already, and their digest.
        let (repeated, expected) = match head.status {
            status if is_gateway_error(status) => return Err(BodyError::Status(status)),
            _ if fields::is_encoded(&head.headers) => return Err(BodyError::Changed),
            StatusCode::OK => (self.sent, self.digest.finish_128()),
            StatusCode::PARTIAL_CONTENT
                if runs_to_the_end && shares_validator(&self.headers, &head.headers) =>
            {
                (
                    self.last_sent.len() as u64,
                    XxHash3_128::oneshot(&self.last_sent),
                )
            }
            _ => return Err(BodyError::Changed),
        };

        let body = resume::payload(&self.upstream, &request, &head, response.body);
        self.source = Source::Plain(Rest::after(body, repeated, expected).await?);
        Ok(())
    }
}
