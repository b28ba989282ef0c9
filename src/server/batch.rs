//! Makes the writing of small HTTP/1 responses cheaper. It changes when bytes are written, and
//! never which.
//!
//! In a [burst], all the responses are made first, and then all are written.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::burst::{self, Step};
use super::gauge::{Gauge, is_crowded};

/// Copying this little costs less than `writev`, which reaches a socket through the file layer: 3%
/// of a small hit.
const JOINED_UP_TO: usize = 4096;

thread_local! {
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub struct Batched<S> {
    inner: S,
    connections: Gauge,
    /// The first write after a read is taken for the start of a response.
    has_read: bool,
}

impl<S> Batched<S> {
    pub fn new(inner: S, connections: Gauge) -> Self {
        Self {
            inner,
            connections,
            has_read: false,
        }
    }

    pub fn into_inner(self) -> S {
        self.inner
    }

    /// A response lets the other tasks go first once at most, and a lone one never does.
    fn should_yield(&mut self) -> bool {
        std::mem::take(&mut self.has_read)
            && !is_crowded(&self.connections)
            && burst::should_yield(Step::WriteToClient)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Batched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let read = ready!(Pin::new(&mut self.inner).poll_read(cx, buffer));
        self.has_read = true;
        Poll::Ready(read)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Batched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if self.should_yield() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let inner = Pin::new(&mut self.inner);
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        if length > JOINED_UP_TO {
            return inner.poll_write_vectored(cx, slices);
        }
        JOINED.with_borrow_mut(|joined| {
            joined.clear();
            for slice in slices {
                joined.extend_from_slice(slice);
            }
            inner.poll_write(cx, joined)
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
