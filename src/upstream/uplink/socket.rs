//! A socket to an origin or a parent, which is read no faster than the pacer allows.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::flow::{Flow, Owner};
use super::state::{Hop, Uplink};
use super::tcp;

pub struct OriginSocket {
    stream: TcpStream,
    flow: Arc<Flow>,
    uplink: Arc<Uplink>,
    /// As it is in `Uplink::own_sockets`.
    ends: Option<Box<(SocketAddr, SocketAddr)>>,
}

impl OriginSocket {
    pub fn new(stream: TcpStream, uplink: &Arc<Uplink>, hop: Hop, owner: Owner) -> Self {
        let socket = stream.as_raw_fd();
        let handshake = tcp::info(socket).and_then(|info| info.least_rtt);
        let crosses_link = uplink.is_crossed_by(hop, handshake);
        let flow = Arc::new(Flow::new(socket, hop.host, owner.client, crosses_link));
        flow.assign(owner);
        let ends = uplink.own_sockets.get().and_then(|own| {
            let ends = (stream.local_addr().ok()?, stream.peer_addr().ok()?);
            own.insert(ends);
            Some(Box::new(ends))
        });
        Self {
            stream,
            flow,
            uplink: uplink.clone(),
            ends,
        }
    }

    pub fn flow(&self) -> &Arc<Flow> {
        &self.flow
    }

    /// For splicing. Whoever reads it must ask [`Self::credit`] first, and tell [`Self::note_read`].
    pub fn bare(&self) -> &TcpStream {
        &self.stream
    }

    /// Waits until something may be read, and gives the most.
    pub async fn credit(&self) -> usize {
        poll_fn(|cx| self.poll_credit(cx)).await
    }

    pub fn note_read(&self, bytes: usize) {
        if bytes > 0 {
            self.uplink.note_read(&self.flow, bytes);
        }
    }

    /// A request may have gone out, for whose answer the pacer is to make room.
    pub fn note_written(&self) {
        self.uplink.note_used(&self.flow);
    }

    fn poll_credit(&self, cx: &mut Context) -> Poll<usize> {
        let credit = self.flow.poll_credit(cx);
        if credit.is_pending() {
            // Only the ticker can end this wait.
            self.uplink.note_used(&self.flow);
        }
        credit
    }
}

impl Drop for OriginSocket {
    fn drop(&mut self) {
        self.uplink.note_closing(&self.flow);
        if let Some((own, ends)) = self.uplink.own_sockets.get().zip(self.ends.as_deref()) {
            own.remove(ends);
        }
    }
}

impl AsyncRead for OriginSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let credit = ready!(self.poll_credit(cx));
        let stream = Pin::new(&mut self.stream);
        let before = buffer.filled().len();
        if credit >= buffer.remaining() {
            ready!(stream.poll_read(cx, buffer))?;
        } else {
            let mut allowed = ReadBuf::new(buffer.initialize_unfilled_to(credit));
            ready!(stream.poll_read(cx, &mut allowed))?;
            let count = allowed.filled().len();
            buffer.advance(count);
        }
        self.note_read(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for OriginSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.note_written();
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.note_written();
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
