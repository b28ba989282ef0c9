//! An origin's response body, which gives its connection back to the pool when it ends.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use prometheus_client::metrics::counter::Counter;
use tokio::time::Sleep;

use super::Failure;
use super::pool::Lease;

pub struct OriginBody {
    body: Incoming,
    lease: Option<Lease>,
    stall: Stall,
    received: Counter,
}

impl OriginBody {
    pub(super) fn new(body: Incoming, lease: Lease, timeout: Duration, received: Counter) -> Self {
        let mut this = Self { body, lease: Some(lease), stall: Stall::after(timeout), received };
        if this.body.is_end_stream() {
            this.release();
        }
        this
    }

    fn release(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.give_back();
        }
    }
}

impl Body for OriginBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let this = self.get_mut();
        let frame = match ready!(this.stall.watch(Pin::new(&mut this.body).poll_frame(cx), cx)) {
            Some(Some(Ok(frame))) => Some(frame),
            Some(Some(Err(_))) => return Poll::Ready(Some(Err(Failure::Closed))),
            Some(None) => None,
            None => return Poll::Ready(Some(Err(Failure::ResponseTimeout))),
        };
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            this.received.inc_by(data.len() as u64);
        }
        if frame.is_none() || this.body.is_end_stream() {
            this.release();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// Notices a body that keeps its reader waiting. Time in which nobody reads does not count.
pub(super) struct Stall {
    limit: Duration,
    timer: Option<Pin<Box<Sleep>>>,
    is_running: bool,
}

impl Stall {
    pub fn after(limit: Duration) -> Self {
        Self { limit, timer: None, is_running: false }
    }

    /// Passes on what is ready, or gives `None` once the wait has been too long.
    pub fn watch<T>(&mut self, poll: Poll<T>, cx: &mut Context) -> Poll<Option<T>> {
        if let Poll::Ready(value) = poll {
            self.is_running = false;
            return Poll::Ready(Some(value));
        }
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.limit)));
        if !std::mem::replace(&mut self.is_running, true) {
            timer.as_mut().reset(tokio::time::Instant::now() + self.limit);
        }
        timer.as_mut().poll(cx).map(|()| None)
    }
}
