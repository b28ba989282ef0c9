//! A TLS stream that sends what its own reads have made it owe the origin.
//!
//! rustls answers a request to renegotiate with an alert, but leaves that in its buffer until the
//! next write. An origin that renegotiates to ask for a client certificate would wait for ever.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::stream::Duplex;

pub struct TlsStream(pub tokio_rustls::client::TlsStream<Box<dyn Duplex>>);

impl TlsStream {
    fn wants_write(&self) -> bool {
        let (_, session) = self.0.get_ref();
        session.wants_write()
    }
}

impl AsyncRead for TlsStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        // An upload's task may be waiting to write, and a flush from here would take its wake-up.
        let is_being_written = self.wants_write();
        let read = Pin::new(&mut self.0).poll_read(cx, buffer);
        if !is_being_written && self.wants_write() {
            // A socket that cannot be written fails the next read too.
            _ = Pin::new(&mut self.0).poll_flush(cx);
        }
        read
    }
}

impl AsyncWrite for TlsStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
