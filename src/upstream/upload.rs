//! A client's request body on its way to the origin.
//!
//! It is read only as fast as the origin takes it, and is never kept, so it cannot be sent twice.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http::{HeaderMap, header};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::time::Sleep;

use super::error::UpstreamError;
use super::stall::Stall;
use crate::semantics::fields::has_member;

/// How long to wait for an origin's 100 Continue, which many never send.
const CONTINUE_WAIT: Duration = Duration::from_millis(500);

/// The default is an empty one, which costs no allocation.
#[derive(Default)]
pub struct Upload(Option<Box<Streaming>>);

struct Streaming {
    body: Incoming,
    progress: Arc<Progress>,
    /// Reading the body makes hyper send the client its 100 Continue, so that waits for the
    /// origin's.
    continue_wait: Option<Pin<Box<Sleep>>>,
    stall: Stall,
    timeout: Duration,
}

/// What the task that sends an upload shares with those that wait for the response.
#[derive(Default)]
pub struct Progress {
    /// While this grows, the wait for the response does not time out.
    frames: AtomicU64,
    is_finished: AtomicBool,
    /// Why the client's body broke off, so that the origin is not blamed for it.
    failure: Mutex<Option<UpstreamError>>,
    /// Set by the origin's 100 Continue (RFC 9110 §10.1.1).
    may_continue: AtomicBool,
    waker: AtomicWaker,
}

impl Progress {
    /// Whether the client's body has been read to its end.
    pub fn is_finished(&self) -> bool {
        self.is_finished.load(Relaxed)
    }

    pub(super) fn take_failure(&self) -> Option<UpstreamError> {
        self.failure.lock().take()
    }

    pub(super) fn frames(&self) -> u64 {
        self.frames.load(Relaxed)
    }

    pub(super) fn let_continue(&self) {
        self.may_continue.store(true, Relaxed);
        self.waker.wake();
    }
}

impl Upload {
    /// `timeout` is how long the client may pause.
    pub fn new(body: Incoming, request: &HeaderMap, timeout: Duration) -> Self {
        if body.is_end_stream() {
            return Self(None);
        }
        let expects_continue = has_member(request, &header::EXPECT, "100-continue");
        Self(Some(Box::new(Streaming {
            body,
            progress: Arc::default(),
            continue_wait: expects_continue.then(|| Box::pin(tokio::time::sleep(CONTINUE_WAIT))),
            stall: Stall::default(),
            timeout,
        })))
    }

    /// `None` for an empty body.
    pub fn progress(&self) -> Option<Arc<Progress>> {
        self.0.as_ref().map(|streaming| streaming.progress.clone())
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        match &mut self.0 {
            Some(streaming) => streaming.poll_frame(cx),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.0
            .as_ref()
            .is_none_or(|streaming| streaming.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Some(streaming) => streaming.body.size_hint(),
            None => SizeHint::with_exact(0),
        }
    }
}

impl Streaming {
    fn poll_frame(
        &mut self,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        let progress = &*self.progress;
        if let Some(wait) = &mut self.continue_wait {
            progress.waker.register(cx.waker());
            if !progress.may_continue.load(Relaxed) {
                ready!(wait.as_mut().poll(cx));
            }
            self.continue_wait = None;
        }
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        let frame = match ready!(self.stall.watch(polled, self.timeout, cx)) {
            Some(frame) => frame.map(|frame| frame.map_err(|_| UpstreamError::ClientBody)),
            None => Some(Err(UpstreamError::ClientTimeout)),
        };
        progress.frames.fetch_add(1, Relaxed);
        match &frame {
            Some(Err(failure)) => *progress.failure.lock() = Some(failure.clone()),
            // More is to come. Otherwise this is the end, and the reader need not poll again.
            Some(Ok(frame)) if frame.is_data() && !self.body.is_end_stream() => {}
            _ => progress.is_finished.store(true, Relaxed),
        }
        Poll::Ready(frame)
    }
}
