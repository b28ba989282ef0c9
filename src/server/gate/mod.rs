//! Stands between an HTTP/1 client and hyper, to repair heads and keep their text.
//!
//! hyper alone judges where a body ends. The gate learns that from the service, and holds to one
//! invariant: **hyper is never given a byte beyond the message that it is reading.** So every head
//! passes through the gate whole, and no byte of a body is ever taken for part of a head.
//!
//! ```text
//! Head ──► Handed ──► Body(n) or Chunked ──► Head
//! ```

mod input;
mod repair;
#[cfg(test)]
mod tests;

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use hyper::body::{Body, Incoming};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use self::input::{Input, until_possible_end};
use super::timeouts::{TimedStream, Wait, poll_read_with};
use crate::upstream::Duplex;

#[derive(Debug, Default, PartialEq, Eq)]
enum Phase {
    /// Collecting a head, under the idle and head deadlines.
    #[default]
    Head,
    /// hyper has this head. Nothing more is read until the service says what follows it.
    Handed(Bytes),
    /// This many bytes of a body are still to pass.
    Body(u64),
    /// A chunked body passes, in pieces that stop wherever it might end.
    Chunked,
}

/// The service's end of a gate.
#[derive(Default)]
pub struct GateControl {
    phase: Mutex<Phase>,
    /// Whether every response so far has been written to its end.
    is_flushed: AtomicBool,
}

impl GateControl {
    /// Lets the body of the request that hyper has just parsed pass, and gives its head as text.
    pub fn begin_request(&self, body: &Incoming) -> Bytes {
        self.is_flushed.store(false, Relaxed);
        let next = match body.size_hint().exact() {
            Some(0) => Phase::Head,
            Some(length) => Phase::Body(length),
            None => Phase::Chunked,
        };
        match std::mem::replace(&mut *self.phase.lock(), next) {
            Phase::Handed(head) => head,
            other => {
                debug_assert!(false, "hyper found a request in phase {other:?}");
                Bytes::new()
            }
        }
    }

    /// To be called once hyper has given all of a chunked body, and before the response. If the
    /// response comes first, it must close the connection, as the next head cannot be found.
    pub fn end_chunked_body(&self) {
        let mut phase = self.phase.lock();
        debug_assert_eq!(*phase, Phase::Chunked);
        *phase = Phase::Head;
    }

    /// Whether hyper holds nothing of this connection, and so can be dropped with its buffers.
    pub fn is_at_rest(&self) -> bool {
        self.is_flushed.load(Relaxed) && *self.phase.lock() == Phase::Head
    }
}

pub struct Gate<S> {
    client: Client<S>,
    control: Arc<GateControl>,
    /// What hyper has yet to read of the head that was handed to it.
    handed: Bytes,
}

/// The stream, and what has been read from it and not passed on.
struct Client<S> {
    stream: TimedStream<S>,
    input: Input,
}

/// A connection on which HTTP has ended.
pub struct Released<S> {
    pub stream: S,
    /// What the client had sent beyond its last request, untouched.
    pub unread: Bytes,
}

impl<S: Duplex> Gate<S> {
    /// hyper must have the same `longest_head`, to refuse what the gate stops collecting.
    pub fn new(stream: TimedStream<S>, control: Arc<GateControl>, longest_head: usize) -> Self {
        Self {
            client: Client {
                stream,
                input: Input::new(longest_head),
            },
            control,
            handed: Bytes::new(),
        }
    }

    /// Waits for a whole head, holding no buffer until it begins. False if none is coming.
    pub async fn await_head(&mut self) -> bool {
        debug_assert_eq!(*self.control.phase.lock(), Phase::Head);
        self.handed = Bytes::new();
        self.client.input.release();
        let arrival = poll_fn(|cx| {
            self.client.stream.check_deadline(cx)?;
            self.client.poll_head(cx)
        });
        let Ok(Some(head)) = arrival.await else {
            return false;
        };
        self.handed = head.clone();
        *self.control.phase.lock() = Phase::Handed(head);
        true
    }

    /// The wait that took too long, if one did.
    pub fn expired(&self) -> Option<Wait> {
        self.client.stream.expired()
    }

    /// `held_by_hyper` is what hyper has read and not used: at most the start of a body.
    pub fn release(self, held_by_hyper: &[u8]) -> Released<S> {
        let mut unread = [held_by_hyper, self.client.input.bytes()].concat();
        let stream = self.client.stream.into_inner(&mut unread);
        Released {
            stream,
            unread: unread.into(),
        }
    }

    /// Moves on by one read in the phase that `control` is in.
    fn poll_phase(&mut self, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let mut phase = self.control.phase.lock();
        match *phase {
            Phase::Head => {
                if let Some(head) = ready!(self.client.poll_head(cx))? {
                    self.handed = head.clone();
                    *phase = Phase::Handed(head);
                }
            }
            // hyper calls the service as soon as it has parsed a head, so it has found this one
            // unfinished. Giving it more would let the two disagree on where requests begin.
            Phase::Handed(_) => return Poll::Ready(Err(io::ErrorKind::InvalidData.into())),
            Phase::Body(left) => {
                let up_to_its_end = |bytes: &[u8]| left.min(bytes.len() as u64) as usize;
                let passed = ready!(self.client.poll_body(cx, buffer, up_to_its_end))?;
                *phase = match left - passed as u64 {
                    0 => Phase::Head,
                    left => Phase::Body(left),
                };
            }
            Phase::Chunked => {
                ready!(self.client.poll_body(cx, buffer, until_possible_end))?;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: Duplex> Client<S> {
    /// `None` at the end of the stream.
    fn poll_head(&mut self, cx: &mut Context) -> Poll<io::Result<Option<Bytes>>> {
        loop {
            if let Some(head) = self.input.take_head() {
                self.stream.end_head();
                return Poll::Ready(Ok(Some(head)));
            }
            if !self.input.bytes().is_empty() {
                self.stream.begin_head();
            }
            if ready!(poll_read_with(&mut self.stream, cx, |bytes| self
                .input
                .push(bytes)))?
                == 0
            {
                return Poll::Ready(Ok(None));
            }
        }
    }

    /// Passes on as many of the next bytes as `allowed` says of them, and gives that count.
    fn poll_body(
        &mut self,
        cx: &mut Context,
        buffer: &mut ReadBuf,
        allowed: impl FnOnce(&[u8]) -> usize,
    ) -> Poll<io::Result<usize>> {
        let waiting = self.input.bytes();
        if !waiting.is_empty() {
            let count = allowed(waiting).min(buffer.remaining());
            buffer.put_slice(&waiting[..count]);
            self.input.consume(count);
            return Poll::Ready(Ok(count));
        }
        // Reading into hyper's buffer spares an upload one copy. Any surplus is taken back.
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        let arrived = &buffer.filled()[start..];
        let count = allowed(arrived);
        self.input.push(&arrived[count..]);
        buffer.set_filled(start + count);
        Poll::Ready(Ok(count))
    }
}

impl<S: Duplex> AsyncRead for Gate<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.handed.is_empty() {
            ready!(self.poll_phase(cx, buffer))?;
        }
        let count = self.handed.len().min(buffer.remaining());
        buffer.put_slice(&self.handed[..count]);
        self.handed.advance(count);
        if self.handed.is_empty() {
            // Letting go of the head lets the next one use the same buffer.
            self.handed = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: Duplex> AsyncWrite for Gate<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.client.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.client.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.client.stream.is_write_vectored()
    }

    /// hyper flushes the stream only once its own buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.client.stream).poll_flush(cx))?;
        self.control
            .is_flushed
            .store(!self.client.stream.has_requests(), Relaxed);
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.client.stream).poll_shutdown(cx)
    }
}
