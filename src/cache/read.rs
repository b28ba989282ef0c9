//! Gives a drafted response its body, from a stored object's bytes or slices.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Response;

use super::draft::{Draft, Piece, Pieces};
use super::payload::Payload;
use super::range_fetcher::OriginRanges;
use super::request::CacheRequest;
use super::state::Cache;
use crate::store::{Body, BodyError, Object, Reader, Supply};

/// For a body that is in memory in one piece. Ranges share its buffer.
pub fn whole(draft: Draft, body: &Bytes) -> Response<Payload> {
    let within = |offset: u64| (offset as usize).min(body.len());
    let bytes = |piece| match piece {
        Piece::Text(text) => text,
        Piece::Span(span) => body.slice(within(span.start)..within(span.end)),
    };
    let payload = match draft.pieces {
        Pieces::None => Payload::EMPTY,
        Pieces::All => Payload::Whole(body.clone()),
        Pieces::Some(mut pieces) if pieces.len() == 1 => {
            Payload::Whole(pieces.pop_front().map(bytes).unwrap_or_default())
        }
        Pieces::Some(pieces) => {
            let pieces: Vec<Bytes> = pieces.into_iter().map(bytes).collect();
            let length = pieces.iter().map(|piece| piece.len() as u64).sum();
            Payload::Pieces {
                pieces: stream::iter(pieces).map(Ok).boxed(),
                left: Some(length),
            }
        }
    };
    draft.response.map(|()| payload)
}

/// Fails, before the client is promised anything, if the first missing slice cannot be had.
pub async fn any(
    draft: Draft,
    cache: &Cache,
    request: &CacheRequest,
    object: &Arc<Object>,
) -> Result<(Response<Payload>, Supply), BodyError> {
    let sliced = match &object.body {
        Body::Whole(body) => return Ok((whole(draft, body), Supply::HeldOrComing)),
        Body::Sliced(sliced) => sliced,
    };
    let pieces = match draft.pieces {
        Pieces::None => {
            return Ok((
                draft.response.map(|()| Payload::EMPTY),
                Supply::HeldOrComing,
            ));
        }
        Pieces::All => [Piece::Span(0..object.length().unwrap_or(u64::MAX))].into(),
        Pieces::Some(pieces) => pieces,
    };
    let mut spans = Vec::new();
    for piece in &pieces {
        if let Piece::Span(span) = piece {
            spans.push(span.clone());
        }
    }
    // `None` if any piece's size is, and the response then has no Content-Length.
    let left = pieces.iter().map(size).sum();

    let fetcher = Box::new(OriginRanges::new(
        cache.upstream.clone(),
        request,
        object.clone(),
    ));
    let context = request.begin_fetch(&cache.store);
    let mut reader = cache.store.reader(object, sliced, fetcher, context);
    let supply = reader.prepare(&spans).await?;
    let pieces = stream::try_unfold(Cursor { reader, pieces }, Cursor::next).boxed();
    Ok((
        draft.response.map(|()| Payload::Pieces { pieces, left }),
        supply,
    ))
}

/// `None` for a span that runs to an end not yet known.
fn size(piece: &Piece) -> Option<u64> {
    match piece {
        Piece::Text(text) => Some(text.len() as u64),
        Piece::Span(span) => (span.end != u64::MAX).then_some(span.end - span.start),
    }
}

/// What is left to send.
struct Cursor {
    reader: Reader,
    pieces: VecDeque<Piece>,
}

impl Cursor {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, BodyError> {
        while let Some(piece) = self.pieces.front_mut() {
            let bytes = match piece {
                Piece::Text(text) => std::mem::take(text),
                Piece::Span(span) => self.reader.next(span).await?.unwrap_or_default(),
            };
            if !bytes.is_empty() {
                return Ok(Some((bytes, self)));
            }
            self.pieces.pop_front();
        }
        Ok(None)
    }
}
