//! Bounds how long a client may keep its connection waiting.
//!
//! All limits share one slow timer, so that no request pays for setting one. It is looked at when
//! hyper flushes, which hyper does each time it is woken, and when a write blocks.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::gauge::{Gauge, GaugeGuard};
use crate::config::Config;
use crate::upstream::Duplex;

/// A client that has shut its side may still be waiting for its answer, or may be gone.
const HALF_CLOSED_TIMEOUT: Duration = Duration::from_secs(20);
/// Closing with unread bytes resets the connection, which can destroy the last response on its way
/// (RFC 9112 §9.6).
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct Timeouts {
    pub head: Duration,
    idle: Duration,
    body: Duration,
    origin_response: Duration,
}

impl Timeouts {
    pub fn new(config: &Config) -> Self {
        Self {
            head: config.limits.head_timeout.0,
            idle: config.limits.idle_timeout.0,
            body: config.limits.body_timeout.0,
            origin_response: config.upstream.response_timeout.0,
        }
    }

    /// How often the limits are looked at, and so how coarsely they are kept.
    fn tick(&self) -> Duration {
        let shortest = self.head.min(self.idle).min(self.body);
        (shortest / 8).clamp(Duration::from_millis(10), Duration::from_secs(5))
    }
}

/// What a connection is waiting for, which chooses the limit that applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    NextRequest,
    RestOfHead,
    /// A request is in progress, and the wait is for the proxy or its origin.
    Response,
    ClientToRead,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
}

/// What a connection's limits depend on, beyond its own reads and writes.
#[derive(Clone)]
pub struct Activity {
    /// As they now stand, so that a reload reaches open connections.
    pub timeouts: Arc<ArcSwap<Timeouts>>,
    /// This connection's requests in progress.
    pub requests: Gauge,
    /// What a stop of the server waits for. A blocked write counts, as its request may have ended.
    pub unfinished: Gauge,
}

/// Counts whole ticks. It starts at the first one, so that no limit is ever cut short.
#[derive(Default)]
struct Stopwatch(Option<Duration>);

impl Stopwatch {
    fn advance(&mut self, tick: Duration) -> Duration {
        let elapsed = self.0.map_or(Duration::ZERO, |so_far| so_far + tick);
        *self.0.insert(elapsed)
    }

    fn reset(&mut self) {
        self.0 = None;
    }
}

pub struct TimedStream<S> {
    inner: S,
    protocol: Protocol,
    activity: Activity,
    timer: Pin<Box<Sleep>>,
    tick: Duration,
    since_progress: Stopwatch,
    /// While a head is arriving. Progress does not reset it, or a head could trickle in for ever.
    since_head_began: Option<Stopwatch>,
    /// Set from a write that blocks until the next flush succeeds.
    blocked_write: Option<GaugeGuard>,
    /// Read only to learn whether the client is still there.
    probed: Option<u8>,
    expired: Option<Wait>,
}

impl<S: Duplex> TimedStream<S> {
    pub fn new(inner: S, protocol: Protocol, activity: Activity) -> Self {
        let tick = activity.timeouts.load().tick();
        Self {
            inner,
            protocol,
            activity,
            timer: Box::pin(sleep(tick)),
            tick,
            since_progress: Stopwatch::default(),
            since_head_began: None,
            blocked_write: None,
            probed: None,
            expired: None,
        }
    }

    /// Adds to `unread` what has been read from the stream and not passed on.
    pub fn into_inner(self, unread: &mut Vec<u8>) -> S {
        unread.extend(self.probed);
        self.inner
    }

    pub fn has_requests(&self) -> bool {
        self.activity.requests.get() > 0
    }

    /// Starts the head's deadline, unless it is running.
    pub fn begin_head(&mut self) {
        self.since_head_began.get_or_insert_default();
    }

    pub fn end_head(&mut self) {
        self.since_head_began = None;
        self.since_progress.reset();
    }

    /// The wait that took too long, if one did.
    pub fn expired(&self) -> Option<Wait> {
        self.expired
    }

    /// Fails once the present wait has reached its limit. Until then the task is woken each tick.
    pub fn check_deadline(&mut self, cx: &mut Context) -> io::Result<()> {
        while self.timer.as_mut().poll(cx).is_ready() {
            let timeouts = **self.activity.timeouts.load();
            let wait = self.wait();
            if self.is_overdue(wait, &timeouts, cx) {
                self.expired = Some(wait);
                return Err(io::ErrorKind::TimedOut.into());
            }
            self.tick = timeouts.tick();
            self.timer.as_mut().reset(Instant::now() + self.tick);
        }
        Ok(())
    }

    fn wait(&self) -> Wait {
        if self.blocked_write.is_some() {
            Wait::ClientToRead
        } else if self.since_head_began.is_some() {
            Wait::RestOfHead
        } else if self.has_requests() {
            Wait::Response
        } else {
            Wait::NextRequest
        }
    }

    fn is_overdue(&mut self, wait: Wait, timeouts: &Timeouts, cx: &mut Context) -> bool {
        let silent_for = self.since_progress.advance(self.tick);
        match (wait, self.protocol) {
            (Wait::NextRequest, _) => silent_for >= timeouts.idle,
            (Wait::ClientToRead, _) => silent_for >= timeouts.body,
            (Wait::RestOfHead, _) => {
                self.since_head_began
                    .get_or_insert_default()
                    .advance(self.tick)
                    >= timeouts.head
            }
            // The origin's own limits bound this wait, but nobody may be left to answer.
            (Wait::Response, Protocol::Http1) => {
                silent_for >= HALF_CLOSED_TIMEOUT.min(timeouts.body) && self.has_hung_up(cx)
            }
            // A client can stall an HTTP/2 stream without blocking the socket.
            (Wait::Response, Protocol::Http2) => {
                silent_for >= timeouts.body + timeouts.origin_response
            }
        }
    }

    /// hyper does not read while it waits for a response, so only a read here can tell.
    fn has_hung_up(&mut self, cx: &mut Context) -> bool {
        if self.probed.is_some() {
            return false;
        }
        let mut byte = [0];
        let mut buffer = ReadBuf::new(&mut byte);
        if Pin::new(&mut self.inner)
            .poll_read(cx, &mut buffer)
            .is_pending()
        {
            return false;
        }
        self.probed = buffer.filled().first().copied();
        // hyper may have been waiting for that byte.
        cx.waker().wake_by_ref();
        self.probed.is_none()
    }

    fn note_write<T>(
        &mut self,
        cx: &mut Context,
        written: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match written {
            Poll::Ready(_) => self.since_progress.reset(),
            Poll::Pending => self.note_blocked(cx)?,
        }
        written
    }

    fn note_blocked(&mut self, cx: &mut Context) -> io::Result<()> {
        if self.blocked_write.is_none() {
            self.blocked_write = Some(self.activity.unfinished.raise());
        }
        self.check_deadline(cx)
    }
}

/// Writes `last` and closes, discarding for a moment what the client still sends.
pub async fn close(mut stream: impl Duplex, last: &[u8]) {
    let linger = async {
        stream.write_all(last).await?;
        stream.shutdown().await?;
        while poll_fn(|cx| poll_read_with(&mut stream, cx, |_| {})).await? > 0 {}
        io::Result::Ok(())
    };
    _ = timeout(LINGER, linger).await;
}

/// Reads through the stack, so that a connection which waits holds no buffer. Gives the count.
pub fn poll_read_with(
    stream: &mut (impl AsyncRead + Unpin),
    cx: &mut Context,
    take: impl FnOnce(&[u8]),
) -> Poll<io::Result<usize>> {
    let mut space = [MaybeUninit::uninit(); 8192];
    let mut buffer = ReadBuf::uninit(&mut space);
    ready!(Pin::new(stream).poll_read(cx, &mut buffer))?;
    take(buffer.filled());
    Poll::Ready(Ok(buffer.filled().len()))
}

impl<S: Duplex> AsyncRead for TimedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if buffer.remaining() > 0
            && let Some(byte) = self.probed.take()
        {
            buffer.put_slice(&[byte]);
            return Poll::Ready(Ok(()));
        }
        ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
        // HTTP/2's pings, and blank lines between HTTP/1 requests, are no sign of use.
        if self.protocol == Protocol::Http1 && self.has_requests() {
            self.since_progress.reset();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: Duplex> AsyncWrite for TimedStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.inner).poll_write(cx, bytes);
        self.note_write(cx, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.inner).poll_write_vectored(cx, slices);
        self.note_write(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        if Pin::new(&mut self.inner).poll_flush(cx)?.is_pending() {
            self.note_blocked(cx)?;
            return Poll::Pending;
        }
        self.blocked_write = None;
        Poll::Ready(self.check_deadline(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
