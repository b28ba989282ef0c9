//! A client's connection as hyper sees it, with repairs and time limits.
//!
//! The limits share one slow timer. It is looked at when hyper flushes, which it does each time it is woken.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::{Connection, repair, turns};
use crate::config::sections::Limits;
use crate::telemetry::metrics::GaugeGuard;
use crate::upstream::Duplex;

/// A client that has shut its side may still be waiting for its answer, or may be gone.
const HALF_CLOSED_TIMEOUT: Duration = Duration::from_secs(20);
/// Closing with unread bytes resets the connection, which can destroy the last response on its way.
const LINGER: Duration = Duration::from_secs(2);
/// Copying this little costs less than `writev`, which reaches a socket through the file layer: 3% of a small hit.
const JOINED_UP_TO: usize = 4096;

pub struct ClientStream<S> {
    inner: S,
    pub client: Arc<Connection>,
    pub is_http1: bool,
    pub has_head_timed_out: bool,
    /// Read from `inner`, and not yet by hyper.
    unread: Bytes,
    /// The number of requests that came before the head now arriving, and how long that has taken.
    head: Option<(u64, Option<Duration>)>,
    /// `None` if there has been progress since the last tick.
    quiet_for: Option<Duration>,
    blocked: Option<GaugeGuard>,
    /// The number of requests that had begun at the last write.
    written_for: u64,
    timer: Pin<Box<Sleep>>,
    tick: Duration,
}

fn tick_for(limits: &Limits) -> Duration {
    let shortest = limits
        .head_timeout
        .min(limits.idle_timeout)
        .min(limits.body_timeout)
        .0;
    (shortest / 8).clamp(Duration::from_millis(10), Duration::from_secs(5))
}

impl<S: Duplex> ClientStream<S> {
    pub fn new(inner: S, client: Arc<Connection>) -> Self {
        let tick = tick_for(&client.proxy.setup.load().config.limits);
        let timer = Box::pin(sleep(tick));
        Self {
            inner,
            client,
            is_http1: true,
            has_head_timed_out: false,
            unread: Bytes::new(),
            head: None,
            quiet_for: None,
            blocked: None,
            written_for: 0,
            timer,
            tick,
        }
    }

    pub fn into_parts(self) -> (S, Bytes) {
        (self.inner, self.unread)
    }

    /// Takes back bytes that hyper has read and not used.
    pub fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.unread = [bytes, &self.unread].concat().into();
        }
    }

    fn is_in_head(&self) -> bool {
        self.head
            .is_some_and(|(before, _)| before == self.client.activity.begun.load(Relaxed))
    }

    /// Waits for a request without holding any buffer. False if none is coming.
    pub async fn await_request(&mut self) -> bool {
        let arrival = poll_fn(|cx| {
            self.poll_limits(cx)?;
            if self.unread.is_empty() {
                self.poll_read_ahead(cx)
            } else {
                Poll::Ready(Ok(true))
            }
        });
        arrival.await.unwrap_or(false)
    }

    pub async fn close(mut self, last_words: &[u8]) {
        let linger = async {
            self.inner.write_all(last_words).await?;
            self.inner.shutdown().await?;
            while poll_fn(|cx| self.poll_read_ahead(cx)).await? {}
            io::Result::Ok(())
        };
        drop(timeout(LINGER, linger).await);
    }

    /// Reads into `unread`. False at the end of the stream.
    fn poll_read_ahead(&mut self, cx: &mut Context) -> Poll<io::Result<bool>> {
        let mut space = [MaybeUninit::uninit(); 8192];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(self.poll_inner(cx, &mut buffer))?;
        if !buffer.filled().is_empty() {
            self.unread = Bytes::copy_from_slice(buffer.filled());
        }
        Poll::Ready(Ok(!self.unread.is_empty()))
    }

    /// Leaves what arrives in `buffer`, or, if it had to be repaired, in `unread`.
    fn poll_inner(&mut self, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        self.unread = Bytes::new();
        ready!(Pin::new(&mut self.inner).poll_read(cx, buffer))?;
        let (arrived, activity) = (&buffer.filled()[start..], &self.client.activity);
        // HTTP/2 has pings, which are no sign of use.
        if arrived.is_empty() || !self.is_http1 {
            return Poll::Ready(Ok(()));
        }
        self.quiet_for = None;
        activity.has_news.store(true, Relaxed);
        if !activity.is_idle() {
            return Poll::Ready(Ok(()));
        }
        let starts_head = !self.is_in_head();
        self.client.heads.lock().overhear(arrived, starts_head);
        if starts_head {
            self.head = Some((activity.begun.load(Relaxed), None));
            if let Some(repaired) = activity
                .is_between_requests()
                .then(|| repair::repaired(arrived))
                .flatten()
            {
                self.unread = repaired.into();
                buffer.set_filled(start);
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_limits(&mut self, cx: &mut Context) -> io::Result<()> {
        while self.timer.as_mut().poll(cx).is_ready() {
            let setup = self.client.proxy.setup.load_full();
            let (limits, tick) = (&setup.config.limits, self.tick);
            let count = |so_far: &mut Option<Duration>| {
                *so_far.insert(so_far.map_or(Duration::ZERO, |time| time + tick))
            };
            let (quiet_for, is_in_head) = (count(&mut self.quiet_for), self.is_in_head());
            let is_over = match &mut self.head {
                _ if self.blocked.is_some() => quiet_for >= limits.body_timeout.0,
                Some((_, taken)) if is_in_head => count(taken) >= limits.head_timeout.0,
                _ if self.client.activity.is_idle() => quiet_for >= limits.idle_timeout.0,
                // A client can stall an HTTP/2 stream without blocking the socket.
                _ if !self.is_http1 => {
                    quiet_for >= limits.body_timeout.0 + setup.config.upstream.response_timeout.0
                }
                _ => {
                    quiet_for >= HALF_CLOSED_TIMEOUT.min(limits.body_timeout.0)
                        && self.has_hung_up(cx)
                }
            };
            if is_over {
                self.has_head_timed_out = is_in_head && self.blocked.is_none();
                return Err(io::ErrorKind::TimedOut.into());
            }
            self.tick = tick_for(limits);
            self.timer.as_mut().reset(Instant::now() + self.tick);
        }
        Ok(())
    }

    fn has_hung_up(&mut self, cx: &mut Context) -> bool {
        let Poll::Ready(read) = (if self.unread.is_empty() {
            self.poll_read_ahead(cx)
        } else {
            Poll::Pending
        }) else {
            return false;
        };
        cx.waker().wake_by_ref();
        !read.unwrap_or(false)
    }

    fn note_write(
        &mut self,
        cx: &mut Context,
        result: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        match result {
            Poll::Ready(_) => self.quiet_for = None,
            Poll::Pending => self.note_blocked(cx)?,
        }
        result
    }

    fn note_blocked(&mut self, cx: &mut Context) -> io::Result<()> {
        if self.blocked.is_none() {
            self.blocked = Some(GaugeGuard::new(&self.client.proxy.metrics.unfinished));
        }
        self.client.activity.is_flushed.store(false, Relaxed);
        self.poll_limits(cx)
    }
}

impl<S: Duplex> AsyncRead for ClientStream<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.unread.is_empty() {
            ready!(this.poll_inner(cx, buffer))?;
        }
        let count = this.unread.len().min(buffer.remaining());
        buffer.put_slice(&this.unread[..count]);
        this.unread.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl<S: Duplex> AsyncWrite for ClientStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = Pin::new(&mut self.inner).poll_write(cx, bytes);
        self.note_write(cx, result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        thread_local!(static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        let begun = self.client.activity.begun.load(Relaxed);
        if std::mem::replace(&mut self.written_for, begun) != begun
            && self.is_http1
            && !self.client.is_in_crowd()
            && turns::should_wait()
        {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let inner = Pin::new(&mut self.inner);
        let result = match slices.iter().map(|slice| slice.len()).sum() {
            ..=JOINED_UP_TO => JOINED.with_borrow_mut(|joined| {
                joined.clear();
                slices
                    .iter()
                    .for_each(|slice| joined.extend_from_slice(slice));
                inner.poll_write(cx, joined)
            }),
            _ => inner.poll_write_vectored(cx, slices),
        };
        self.note_write(cx, result)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        if Pin::new(&mut self.inner).poll_flush(cx)?.is_pending() {
            self.note_blocked(cx)?;
            return Poll::Pending;
        }
        self.blocked = None;
        self.client
            .activity
            .is_flushed
            .store(self.client.activity.is_idle(), Relaxed);
        Poll::Ready(self.poll_limits(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
