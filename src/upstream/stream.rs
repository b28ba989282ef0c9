//! An HTTP/1 connection to an origin, as hyper sees it.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::tidy::Tidier;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Duplex for T {}

pub struct OriginStream {
    inner: Box<dyn Duplex>,
    tidier: Arc<Mutex<Tidier>>,
    repaired: Bytes,
}

impl OriginStream {
    pub fn new(inner: Box<dyn Duplex>, tidier: Arc<Mutex<Tidier>>) -> Self {
        Self { inner, tidier, repaired: Bytes::new() }
    }
}

impl AsyncRead for OriginStream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let start = buffer.filled().len();
        while this.repaired.is_empty() {
            ready!(Pin::new(&mut this.inner).poll_read(cx, buffer))?;
            let (arrived, mut repaired) = (&buffer.filled()[start..], Vec::with_capacity(512));
            if arrived.is_empty() {
                this.repaired = this.tidier.lock().at_end().into();
                break;
            }
            if this.tidier.lock().passes(arrived, &mut repaired) {
                return Poll::Ready(Ok(()));
            }
            buffer.set_filled(start);
            this.repaired = repaired.into();
        }
        let count = this.repaired.len().min(buffer.remaining());
        buffer.put_slice(&this.repaired[..count]);
        this.repaired.advance(count);
        Poll::Ready(Ok(()))
    }
}

/// An origin may answer an upload early and hang up. hyper would report the failed write and lose the answer, so the
/// write is left pending: the read that follows finds the answer, or the end of the connection.
fn unless_hung_up<T>(result: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
    match ready!(result) {
        Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => {
            Poll::Pending
        }
        result => Poll::Ready(result),
    }
}

/// Not vectored: nearly every request is a head alone, which a plain `send` writes more cheaply.
impl AsyncWrite for OriginStream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        unless_hung_up(Pin::new(&mut self.inner).poll_write(cx, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        unless_hung_up(Pin::new(&mut self.inner).poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}
