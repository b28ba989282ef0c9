//! Holds a response that comes from an origin to its client's rate and quota.
//!
//! It is the client's side that is held back. A fill runs only a little ahead of its fastest
//! reader, so the link follows, and another client that joins the fill is not slowed.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use tokio::time::{Sleep, sleep};

use crate::cache::Payload;
use crate::store::BodyError;
use crate::upstream::{Allowances, UpstreamError};

/// About this much has been fetched and charged before it is sent, so it still is.
const SENT_PAST_QUOTA: usize = 1 << 20;

struct Limited {
    payload: Payload,
    allowances: Allowances,
    /// Taken from `payload`, and not sent yet.
    rest: Bytes,
    /// The size of the next piece, and when it is due.
    turn: Option<(usize, Pin<Box<Sleep>>)>,
    past_quota: usize,
}

pub fn limit(payload: Payload, allowances: Allowances) -> Payload {
    let limited = Limited {
        payload,
        allowances,
        rest: Bytes::new(),
        turn: None,
        past_quota: 0,
    };
    Payload::Limited(limited.boxed_unsync())
}

impl Body for Limited {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let this = self.get_mut();
        while this.rest.is_empty() {
            match ready!(Pin::new(&mut this.payload).poll_frame(cx)?).map(Frame::into_data) {
                Some(Ok(data)) => this.rest = data,
                Some(Err(trailers)) => return Poll::Ready(Some(Ok(trailers))),
                None => return Poll::Ready(None),
            }
        }
        let (size, due) = this.turn.get_or_insert_with(|| {
            let size = this.rest.len().min(this.allowances.piece());
            (size, Box::pin(sleep(this.allowances.take(size))))
        });
        if due.deadline() > tokio::time::Instant::now() {
            ready!(due.as_mut().poll(cx));
        }
        let piece = this.rest.split_to(*size);
        this.turn = None;
        if let Err(denied) = this.allowances.check_quotas() {
            this.past_quota += piece.len();
            if this.past_quota > SENT_PAST_QUOTA {
                return Poll::Ready(Some(Err(UpstreamError::Denied(denied).into())));
            }
        }
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.payload.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let left = self.payload.size_hint().exact();
        left.map(|left| SizeHint::with_exact(left + self.rest.len() as u64))
            .unwrap_or_default()
    }
}
