//! A client's request body on its way to the origin.
//!
//! It is read only as fast as the origin takes it. It can be sent again only if all that has been
//! read of it was kept, which has a bound.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http::{HeaderMap, header};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::time::Sleep;

use super::client_body::ClientBody;
use super::error::UpstreamError;
use super::stall::Stall;
use crate::semantics::fields::has_member;

/// How long to wait for an origin's 100 Continue, which many never send.
const CONTINUE_WAIT: Duration = Duration::from_millis(500);
/// The largest window that common origins open before they have looked at a request.
const MAX_KEPT_BYTES: usize = 1 << 20;
const MAX_FRAMES_LOOKED_AT: usize = 8;

/// The default is an empty one, which costs no allocation.
#[derive(Default)]
pub struct Upload(Option<Box<Streaming>>);

struct Streaming {
    body: ClientBody,
    /// Read from the client already, and to be given before any more.
    queued: VecDeque<Frame<Bytes>>,
    /// What has been given so far. `None` unless that is all of it.
    kept: Option<Kept>,
    /// The bytes still to be given, where that is known.
    remaining: Option<u64>,
    progress: Arc<Progress>,
    /// Reading the body makes hyper send the client its 100 Continue, so that waits for the
    /// origin's.
    continue_wait: Option<Pin<Box<Sleep>>>,
    stall: Stall,
    timeout: Duration,
}

/// Copied, as a client's small frames would each hold on to a whole read buffer.
#[derive(Default)]
struct Kept {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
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

    pub(super) fn failure(&self) -> Option<UpstreamError> {
        self.failure.lock().clone()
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
            remaining: body.size_hint().exact(),
            body: ClientBody::new(body),
            queued: VecDeque::new(),
            kept: None,
            progress: Arc::default(),
            continue_wait: expects_continue.then(|| Box::pin(tokio::time::sleep(CONTINUE_WAIT))),
            stall: Stall::default(),
            timeout,
        })))
    }

    /// HTTP/2 need not state a length, and some origins refuse a request without one. A short body
    /// has mostly come with its head, so it can be measured without a wait.
    pub fn measure_if_here(&mut self) {
        let Some(streaming) = self.0.as_mut().filter(|it| it.remaining.is_none()) else {
            return;
        };
        let mut cx = Context::from_waker(Waker::noop());
        while streaming.queued.len() < MAX_FRAMES_LOOKED_AT
            && let Poll::Ready(Some(Ok(frame))) = streaming.poll_client(&mut cx)
        {
            streaming.queued.push_back(frame);
        }
        // Trailers need chunks, and so no length.
        let sizes = streaming
            .queued
            .iter()
            .map(|frame| Some(frame.data_ref()?.len() as u64));
        if streaming.progress.is_finished() {
            streaming.remaining = sizes.sum();
        }
        if streaming.remaining == Some(0) {
            self.0 = None;
        }
    }

    /// See [`ClientBody::linger`].
    pub fn linger(&mut self) {
        if let Some(streaming) = &mut self.0 {
            streaming.body.linger();
        }
    }

    /// `None` for an empty body.
    pub fn progress(&self) -> Option<Arc<Progress>> {
        self.0.as_ref().map(|streaming| streaming.progress.clone())
    }

    /// To be called before any of it is read.
    pub(super) fn keep_for_replay(&mut self) {
        if let Some(streaming) = &mut self.0 {
            streaming.kept = Some(Kept::default());
        }
    }

    pub(super) fn forgo_replay(&mut self) {
        if let Some(streaming) = &mut self.0 {
            streaming.kept = None;
        }
    }

    /// The same body from its start, unless more of it has gone than was kept.
    pub(super) fn rewound(mut self) -> Option<Self> {
        if let Some(streaming) = &mut self.0 {
            let Kept { data, trailers } = streaming.kept.take()?;
            streaming.remaining = streaming.remaining.map(|left| left + data.len() as u64);
            if let Some(trailers) = trailers {
                streaming.queued.push_front(Frame::trailers(trailers));
            }
            if !data.is_empty() {
                streaming.queued.push_front(Frame::data(data.into()));
            }
        }
        Some(self)
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        let Some(streaming) = &mut self.0 else {
            return Poll::Ready(None);
        };
        let frame = match streaming.queued.pop_front() {
            Some(frame) => Some(frame),
            None => ready!(streaming.poll_client(cx)?),
        };
        if let Some(frame) = &frame {
            streaming.note_given(frame);
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.0
            .as_ref()
            .is_none_or(|streaming| streaming.queued.is_empty() && streaming.progress.is_finished())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Some(streaming) => streaming
                .remaining
                .map(SizeHint::with_exact)
                .unwrap_or_default(),
            None => SizeHint::with_exact(0),
        }
    }
}

impl Streaming {
    fn poll_client(
        &mut self,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        let progress = &*self.progress;
        if progress.is_finished() {
            return Poll::Ready(None);
        }
        // After an error hyper's body would seem to have ended well.
        if let Some(failure) = progress.failure() {
            return Poll::Ready(Some(Err(failure)));
        }
        if let Some(wait) = &mut self.continue_wait {
            progress.waker.register(cx.waker());
            if !progress.may_continue.load(Relaxed) {
                ready!(wait.as_mut().poll(cx));
            }
            self.continue_wait = None;
        }
        let polled = self.body.poll_frame(cx);
        let frame = match ready!(self.stall.watch(polled, self.timeout, cx)) {
            Some(frame) => frame.map(|frame| frame.map_err(|_| UpstreamError::ClientBody)),
            None => Some(Err(UpstreamError::ClientTimeout)),
        };
        match &frame {
            Some(Err(failure)) => *progress.failure.lock() = Some(failure.clone()),
            // More is to come. Otherwise this is the end, and the reader need not poll again.
            Some(Ok(frame)) if frame.is_data() && !self.body.is_end_stream() => {}
            _ => progress.is_finished.store(true, Relaxed),
        }
        Poll::Ready(frame)
    }

    fn note_given(&mut self, frame: &Frame<Bytes>) {
        self.progress.frames.fetch_add(1, Relaxed);
        let data = frame.data_ref().map_or(&[][..], |data| data);
        self.remaining = self
            .remaining
            .map(|left| left.saturating_sub(data.len() as u64));
        // The frame that crosses the bound is still kept, as little of it may have gone.
        self.kept.take_if(|kept| kept.data.len() > MAX_KEPT_BYTES);
        if let Some(kept) = &mut self.kept {
            kept.data.extend_from_slice(data);
            kept.trailers = frame.trailers_ref().cloned();
        }
    }
}
