//! Gives a drafted response its body, from a stored object's bytes or extents.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Response;

use super::backoff::{Backoff, may_pass};
use super::draft::{Draft, Piece, Pieces};
use super::payload::Payload;
use super::range_fetcher::OriginRanges;
use super::request::CacheRequest;
use super::rescue::Rescue;
use super::rest::Rest;
use super::state::Cache;
use crate::store::{Body, BodyError, Object, RangeFetcher, Reader, Supply};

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

/// Fails, before the client is promised anything, if the first missing part cannot be had.
pub async fn any(
    draft: Draft,
    cache: &Cache,
    request: &CacheRequest,
    object: &Arc<Object>,
) -> Result<(Response<Payload>, Supply), BodyError> {
    let upstream = &cache.upstream;
    let fetcher = || Box::new(OriginRanges::new(upstream.clone(), request, object.clone())) as _;
    let rescue = |span| Rescue::new(upstream.clone(), request, object, span);
    with_source(draft, cache, request, object, fetcher, rescue).await
}

/// The same, where `fetcher` gives what is missing, and `rescue` may finish a span without it.
pub async fn with_source(
    draft: Draft,
    cache: &Cache,
    request: &CacheRequest,
    object: &Arc<Object>,
    fetcher: impl FnOnce() -> Box<dyn RangeFetcher>,
    rescue: impl FnOnce(Range<u64>) -> Option<Box<Rescue>>,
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

    let context = request.begin_fetch(&cache.store);
    let mut reader = cache.store.reader(object, sliced, fetcher(), context);
    let supply = reader.prepare(&spans).await?;
    // The origin may fail a range of our choosing, now or when a fill has to be taken up again.
    let content = &sliced.content;
    let rests_on_our_range =
        supply == Supply::AskedOrigin || content.validator().is_some() && !content.is_complete();
    let rescue = match spans.as_slice() {
        [span] if rests_on_our_range => rescue(span.clone()),
        _ => None,
    };
    let cursor = Cursor::Stored(Box::new(Stored {
        reader,
        pieces,
        rescue,
        backoff: Backoff::new(request.resume_timeout()),
    }));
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
    Stored(Box<Stored>),
    Rescued(Rest),
}

struct Stored {
    reader: Reader,
    pieces: VecDeque<Piece>,
    rescue: Option<Box<Rescue>>,
    backoff: Backoff,
}

/// How a reply goes on after its reader has failed.
enum Recovery {
    ReadAgain,
    Rescued(Rest),
}

impl Cursor {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, BodyError> {
        let mut was_origin_up = false;
        loop {
            let next = match &mut self {
                Self::Rescued(rest) => rest.next().await?,
                Self::Stored(stored) => match stored.next().await {
                    Ok(next) => next,
                    Err(cause) => {
                        let recovery = Box::pin(stored.recover(cause, &mut was_origin_up)).await?;
                        if let Recovery::Rescued(rest) = recovery {
                            self = Self::Rescued(rest);
                        }
                        continue;
                    }
                },
            };
            return Ok(next.map(|bytes| (bytes, self)));
        }
    }
}

impl Stored {
    async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        let next = next_stored(&mut self.reader, &mut self.pieces).await?;
        self.backoff.note_progress();
        if let Some((rescue, bytes)) = self.rescue.as_mut().zip(next.as_ref()) {
            rescue.note_sent(bytes);
        }
        Ok(next)
    }

    /// A cut link and an origin that drops our range look alike. The first is waited out. The
    /// second shows when the origin has just answered something else, which `was_origin_up` says.
    async fn recover(
        &mut self,
        mut cause: BodyError,
        was_origin_up: &mut bool,
    ) -> Result<Recovery, BodyError> {
        tracing::debug!(%cause, can_rescue = self.rescue.is_some(), "the rest cannot be had");
        let may_be_our_range = match &cause {
            BodyError::NotCached => false,
            BodyError::Upstream(cause) => cause.is_rebuff(),
            _ => true,
        };
        if let Some(rescue) = self.rescue.as_ref().filter(|_| may_be_our_range) {
            if may_pass(&cause) && rescue.is_costly() && !*was_origin_up {
                *was_origin_up = rescue.is_origin_up().await;
                if *was_origin_up {
                    return Ok(Recovery::ReadAgain);
                }
            } else {
                match rescue.fetch_rest().await {
                    Ok(rest) => return Ok(Recovery::Rescued(rest)),
                    // Only a range that may yet succeed is worth another try.
                    Err(failure) if may_pass(&cause) => cause = failure,
                    Err(failure) => return Err(failure),
                }
            }
        }
        *was_origin_up = false;
        self.backoff.wait(cause).await?;
        Ok(Recovery::ReadAgain)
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
