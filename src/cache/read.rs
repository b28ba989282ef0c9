//! Gives a drafted response its body, from a stored object's bytes or slices.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Response, StatusCode};

use super::draft::{Draft, Piece, Pieces};
use super::payload::Payload;
use super::range_fetcher::OriginRanges;
use super::request::CacheRequest;
use super::rescue::{Rescue, Rest};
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
    // The origin may fail a range of our choosing, be it for a gap or the one that we have widened.
    let is_range = draft.response.status() == StatusCode::PARTIAL_CONTENT;
    let rests_on_our_range =
        supply == Supply::AskedOrigin || is_range && !sliced.content.is_complete();
    let rescue = match spans.as_slice() {
        [span] if rests_on_our_range => {
            Rescue::new(cache.upstream.clone(), request, object, span.clone())
        }
        _ => None,
    };
    let cursor = Cursor::Stored {
        reader,
        pieces,
        rescue,
    };
    let pieces = stream::try_unfold(cursor, Cursor::next).boxed();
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
enum Cursor {
    Stored {
        reader: Reader,
        pieces: VecDeque<Piece>,
        rescue: Option<Box<Rescue>>,
    },
    Rescued(Rest),
}

impl Cursor {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, BodyError> {
        loop {
            let next = match &mut self {
                Self::Rescued(rest) => rest.next().await?,
                Self::Stored {
                    reader,
                    pieces,
                    rescue,
                } => match next_stored(reader, pieces).await {
                    Ok(next) => {
                        if let Some((rescue, bytes)) = rescue.as_mut().zip(next.as_ref()) {
                            rescue.note_sent(bytes);
                        }
                        next
                    }
                    // The client's own request would fare no better.
                    Err(cause @ BodyError::NotCached) => return Err(cause),
                    Err(BodyError::Upstream(cause)) if !cause.is_rebuff() => {
                        return Err(cause.into());
                    }
                    Err(cause) => {
                        tracing::debug!(%cause, can_rescue = rescue.is_some(), "the slices cannot be joined");
                        let rescue = rescue.take().ok_or(cause)?;
                        self = Self::Rescued(Box::pin(rescue.fetch_rest()).await?);
                        continue;
                    }
                },
            };
            return Ok(next.map(|bytes| (bytes, self)));
        }
    }
}

async fn next_stored(
    reader: &mut Reader,
    pieces: &mut VecDeque<Piece>,
) -> Result<Option<Bytes>, BodyError> {
    while let Some(piece) = pieces.front_mut() {
        let bytes = match piece {
            Piece::Text(text) => std::mem::take(text),
            Piece::Span(span) => reader.next(span).await?.unwrap_or_default(),
        };
        if !bytes.is_empty() {
            return Ok(Some(bytes));
        }
        pieces.pop_front();
    }
    Ok(None)
}
