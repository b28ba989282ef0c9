//! The body of a response as hyper takes it. It counts what is sent, and ends its request when it
//! is dropped.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::connection::InProgress;
use crate::cache::Payload;
use crate::store::BodyError;

pub struct ResponseBody {
    payload: Payload,
    /// `None` before a takeover, which keeps its request until the tunnel closes.
    request: Option<Box<InProgress>>,
    /// Held back for one poll.
    failure: Option<Box<BodyError>>,
}

impl ResponseBody {
    pub fn new(payload: Payload, mut request: Option<Box<InProgress>>) -> Self {
        // hyper does not poll an empty body.
        if let Some(request) = &mut request
            && payload.is_end_stream()
        {
            request.transaction.record.is_complete = true;
        }
        Self {
            payload,
            request,
            failure: None,
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let Self {
            payload,
            request,
            failure,
        } = self.get_mut();
        if let Some(cause) = failure.take() {
            return Poll::Ready(Some(Err(*cause)));
        }
        let Some(request) = request else {
            return Pin::new(payload).poll_frame(cx);
        };
        let record = &mut request.transaction.record;
        let polled = record
            .span
            .in_scope(|| Pin::new(&mut *payload).poll_frame(cx));
        match ready!(polled).transpose() {
            Ok(frame) => {
                let data = frame.as_ref().and_then(Frame::data_ref);
                record.body_bytes += data.map_or(0, |data| data.len() as u64);
                // hyper asks for nothing after a stated length, though an HTTP/2 origin may end later.
                record.is_complete = data.is_none()
                    || payload.is_end_stream()
                    || payload.size_hint().exact() == Some(0);
                Poll::Ready(frame.map(Ok))
            }
            Err(cause) => {
                record
                    .span
                    .in_scope(|| tracing::debug!(%cause, "the body has broken off"));
                // hyper drops what it has buffered when a body fails, so it gets a turn to send
                // that first.
                *failure = Some(Box::new(cause));
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.payload.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.payload.size_hint()
    }
}
