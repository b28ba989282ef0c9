//! Writes a request's body to its stream, as fast as the origin's window allows.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::{Reason, SendStream};
use hyper::body::{Body, Frame};
use tokio::time::timeout;

use super::session::Slot;
use crate::upstream::error::UpstreamError;
use crate::upstream::upload::Upload;

pub struct Uploader {
    pub body: Upload,
    stream: SendStream<Bytes>,
    slot: Arc<Slot>,
    /// Taken from the body, and waiting for the window.
    unsent: Bytes,

    pub has_ended: bool,
}

impl Uploader {
    pub fn new(body: Upload, stream: SendStream<Bytes>, slot: Arc<Slot>) -> Self {
        Self {
            has_ended: body.is_end_stream(),
            body,
            stream,
            slot,
            unsent: Bytes::new(),
        }
    }

    /// Sends the rest, once the response has begun. `limit` is how long the origin may take
    /// nothing.
    pub async fn finish(mut self, limit: Duration) {
        while !self.has_ended {
            if !matches!(
                timeout(limit, poll_fn(|cx| self.poll_step(cx))).await,
                Ok(Ok(()))
            ) {
                return self.stream.send_reset(Reason::CANCEL);
            }
        }
        self.slot.note_upload_done();
    }

    /// Takes one frame from the client, or gives one to the origin. An error is the client's: the
    /// origin's own come with its response.
    pub fn poll_step(&mut self, cx: &mut Context) -> Poll<Result<(), UpstreamError>> {
        debug_assert!(!self.has_ended);
        let goes_on = if self.stream.poll_reset(cx).is_ready() {
            // The origin wants no more, and may still have answered in full (§8.1).
            false
        } else if self.unsent.is_empty() {
            let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?;
            self.take(frame)
        } else {
            ready!(self.poll_send(cx))
        };
        self.has_ended = !goes_on;
        Poll::Ready(Ok(()))
    }

    /// False at the end of the body.
    fn take(&mut self, frame: Option<Frame<Bytes>>) -> bool {
        match frame.map(Frame::into_data) {
            Some(Ok(data)) => {
                self.unsent = data;
                return true;
            }
            Some(Err(frame)) => {
                _ = self
                    .stream
                    .send_trailers(frame.into_trailers().unwrap_or_default())
            }
            None => _ = self.stream.send_data(Bytes::new(), true),
        }
        false
    }

    /// False once the last byte has gone, or the stream has closed.
    fn poll_send(&mut self, cx: &mut Context) -> Poll<bool> {
        // Only for what is at hand, as the rest of the connection's window is the others'.
        self.stream.reserve_capacity(self.unsent.len());
        while self.stream.capacity() == 0 {
            if !matches!(ready!(self.stream.poll_capacity(cx)), Some(Ok(_))) {
                return Poll::Ready(false);
            }
        }
        let piece = self
            .unsent
            .split_to(self.stream.capacity().min(self.unsent.len()));
        let is_last = self.unsent.is_empty() && self.body.is_end_stream();
        Poll::Ready(self.stream.send_data(piece, is_last).is_ok() && !is_last)
    }
}
