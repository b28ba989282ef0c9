//! A client's request body on its way to the origin.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::time::Sleep;

use super::UpstreamError;
use super::stall::Stall;

/// How long to wait for an origin's 100 Continue, which many never send.
const CONTINUE_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Upload(Option<Box<Streaming>>);

struct Streaming {
    body: Incoming,
    progress: Arc<Progress>,
    /// Reading the body makes hyper send the client its 100 Continue, so that waits for the origin's.
    gate: Option<Pin<Box<Sleep>>>,
    stall: Stall,
    timeout: Duration,
}

#[derive(Default)]
pub struct Progress {
    frames: AtomicU64,
    pub is_finished: AtomicBool,
    pub failure: Mutex<Option<UpstreamError>>,
    may_continue: AtomicBool,
    waker: AtomicWaker,
}

impl Progress {
    pub fn frames(&self) -> u64 {
        self.frames.load(Relaxed)
    }

    pub fn let_continue(&self) {
        self.may_continue.store(true, Relaxed);
        self.waker.wake();
    }
}

impl Upload {
    pub fn new(body: Incoming, expects_continue: bool, timeout: Duration) -> Self {
        Self((!body.is_end_stream()).then(|| {
            let gate = expects_continue.then(|| Box::pin(tokio::time::sleep(CONTINUE_WAIT)));
            Box::new(Streaming {
                body,
                progress: Arc::default(),
                gate,
                stall: Stall::default(),
                timeout,
            })
        }))
    }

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
        let Some(Streaming {
            body,
            progress,
            gate,
            stall,
            timeout,
        }) = self.0.as_deref_mut()
        else {
            return Poll::Ready(None);
        };
        if let Some(wait) = gate {
            progress.waker.register(cx.waker());
            if !progress.may_continue.load(Relaxed) {
                ready!(wait.as_mut().poll(cx));
            }
            *gate = None;
        }
        let frame = match ready!(stall.watch(Pin::new(&mut *body).poll_frame(cx), *timeout, cx)) {
            Some(frame) => frame.map(|frame| frame.map_err(|_| UpstreamError::ClientBody)),
            None => Some(Err(UpstreamError::ClientTimeout)),
        };
        progress.frames.fetch_add(1, Relaxed);
        match &frame {
            Some(Err(failure)) => *progress.failure.lock() = Some(failure.clone()),
            Some(Ok(frame)) if frame.is_data() && !body.is_end_stream() => {}
            _ => progress.is_finished.store(true, Relaxed),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0
            .as_ref()
            .is_none_or(|streaming| streaming.body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0
            .as_ref()
            .map_or(SizeHint::with_exact(0), |streaming| {
                streaming.body.size_hint()
            })
    }
}
