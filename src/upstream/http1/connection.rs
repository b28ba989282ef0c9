//! One HTTP/1 connection to an origin.
//!
//! Whoever waits for a response reads the socket, so only an upload needs a task.

use std::future::poll_fn;
use std::io::{Cursor, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Bytes, BytesMut};
use http::response::Parts;
use hyper::body::{Body, Frame};
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf, ReadHalf};
use tokio_util::task::AbortOnDropHandle;

use super::framing::Framing;
use super::request::{self, Writer};
use super::response::{Head, HeadLimits, HeadReader};
use crate::base::header_case::HeaderCase;
use crate::config::values::Parent;
use crate::upstream::error::UpstreamError;
use crate::upstream::request::UpstreamRequest;
use crate::upstream::stream::Duplex;
use crate::upstream::upload::Upload;

/// Reads grow between these while they fill their buffer.
const SMALLEST_READ: usize = 16 << 10;
const LARGEST_READ: usize = 256 << 10;

pub struct Http1Connection {
    reader: ReadHalf<Box<dyn Duplex>>,
    /// Away with `upload` while that runs, and lost if it fails.
    writer: Option<Writer>,
    upload: Option<AbortOnDropHandle<Result<Option<Writer>, UpstreamError>>>,
    to_send: Vec<u8>,
    /// Read, and not yet taken as a head or as a part of a body.
    arrived: BytesMut,
    read_size: usize,
    heads: HeadReader,
    /// What is left of the present response's body. `ENDED` between responses.
    framing: Framing,
    /// Whether the origin means to keep the connection after this response.
    is_persistent: bool,
    /// Whether any of the awaited response has arrived.
    pub has_heard: bool,
    /// Whether the stream has ended without TLS's close_notify.
    was_cut: bool,
}

impl Http1Connection {
    pub fn new(stream: Box<dyn Duplex>, limits: HeadLimits) -> Self {
        let (reader, writer) = tokio::io::split(stream);
        Self {
            reader,
            writer: Some(writer),
            upload: None,
            to_send: Vec::new(),
            arrived: BytesMut::new(),
            read_size: SMALLEST_READ,
            heads: HeadReader::new(limits),
            framing: Framing::ENDED,
            is_persistent: true,
            has_heard: false,
            was_cut: false,
        }
    }

    /// Waits for the last of the previous upload to be written. False if no request can follow it.
    pub async fn is_ready(&mut self) -> bool {
        poll_fn(|cx| self.poll_upload(cx)).await.is_ok() && self.writer.is_some()
    }

    /// Sends a request, and reads the head of its final response.
    pub async fn send(
        &mut self,
        request: &UpstreamRequest<'_>,
        parent: Option<&Parent>,
        body: Upload,
    ) -> Result<Parts, UpstreamError> {
        debug_assert_eq!(self.framing, Framing::ENDED, "the last body is unread");
        let mut writer = self.writer.take().ok_or(UpstreamError::Closed)?;
        let progress = body.progress();
        self.to_send.clear();
        request::write_head(&mut self.to_send, request, parent, body.size_hint().exact())?;
        // An origin may answer early and hang up. The read that follows finds the answer, or the
        // end.
        if body.is_end_stream() {
            let is_written = request::flush(&mut writer, &mut self.to_send).await;
            self.writer = is_written.then_some(writer);
        } else {
            let head = std::mem::take(&mut self.to_send);
            let upload = request::upload(writer, head, body, request::trailers(request));
            self.upload = Some(AbortOnDropHandle::new(tokio::spawn(upload)));
        }

        self.has_heard = false;
        // The start of the buffer is likeliest to be in the processor's cache.
        _ = self.arrived.try_reclaim(SMALLEST_READ);
        let mut has_ended = false;
        loop {
            let head = self
                .heads
                .next(&mut self.arrived, has_ended, request.method)?;
            match head {
                Some(Head::Final {
                    parts,
                    framing,
                    is_persistent,
                }) => {
                    self.framing = framing;
                    self.is_persistent = is_persistent;
                    return Ok(parts);
                }
                Some(Head::Continue) => {
                    if let Some(upload) = &progress {
                        upload.let_continue();
                    }
                }
                None if has_ended => return Err(UpstreamError::Closed),
                None => has_ended = !poll_fn(|cx| self.poll_more(cx)).await?,
            }
        }
    }

    /// Of the response that `send` last gave.
    pub fn header_case(&mut self) -> Option<Arc<HeaderCase>> {
        self.heads.header_case()
    }

    pub fn poll_frame(
        &mut self,
        cx: &mut Context,
    ) -> Poll<Result<Option<Frame<Bytes>>, UpstreamError>> {
        loop {
            let frame = self.framing.next(&mut self.arrived)?;
            if frame.is_some() || self.framing == Framing::ENDED {
                return Poll::Ready(Ok(frame));
            }
            if !ready!(self.poll_more(cx))? {
                self.framing.close()?;
                if self.was_cut {
                    return Poll::Ready(Err(UpstreamError::UnmarkedEnd));
                }
            }
        }
    }

    /// The bytes of the body that are still to come, where that is known.
    pub fn remaining(&self) -> Option<u64> {
        self.framing.remaining()
    }

    /// Gives up buffers that have grown, and says whether another request may follow.
    pub fn end_exchange(&mut self) -> bool {
        let is_reusable =
            self.is_persistent && self.framing == Framing::ENDED && self.arrived.is_empty();
        if std::mem::replace(&mut self.read_size, SMALLEST_READ) > SMALLEST_READ {
            self.arrived = BytesMut::new();
        }
        self.to_send.shrink_to(SMALLEST_READ);
        is_reusable
    }

    /// Whether the origin has closed this idle connection, or spoken out of turn. Unless it has,
    /// the runtime knows without a system call.
    pub fn is_closed(&mut self) -> bool {
        if self.is_persistent {
            let mut cx = Context::from_waker(Waker::noop());
            let mut byte = [0];
            let read = Pin::new(&mut self.reader).poll_read(&mut cx, &mut ReadBuf::new(&mut byte));
            self.is_persistent = read.is_pending();
        }
        !self.is_persistent
    }

    /// The connection, after a response that has switched it to another protocol.
    pub async fn into_stream(mut self) -> Result<Box<dyn Duplex>, UpstreamError> {
        poll_fn(|cx| self.poll_upload(cx)).await?;
        let writer = self.writer.ok_or(UpstreamError::Closed)?;
        // A copy, so that a long tunnel does not hold the whole read buffer.
        let early = Cursor::new(Bytes::copy_from_slice(&self.arrived));
        Ok(Box::new(tokio::io::join(early.chain(self.reader), writer)))
    }

    /// Reads into `arrived`. False at the end of the stream.
    fn poll_more(&mut self, cx: &mut Context) -> Poll<Result<bool, UpstreamError>> {
        // An upload that breaks off will get no answer.
        _ = self.poll_upload(cx)?;
        if self.arrived.capacity() - self.arrived.len() < self.read_size / 2 {
            self.arrived.reserve(self.read_size);
        }
        let read = tokio_util::io::poll_read_buf(Pin::new(&mut self.reader), cx, &mut self.arrived);
        let count = match ready!(read) {
            Ok(count) => count,
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                self.was_cut = true;
                0
            }
            Err(error) => return Poll::Ready(Err(UpstreamError::reading(&error))),
        };
        if self.arrived.len() == self.arrived.capacity() {
            self.read_size = (2 * self.read_size).min(LARGEST_READ);
        }
        self.has_heard |= count > 0;
        Poll::Ready(Ok(count > 0))
    }

    fn poll_upload(&mut self, cx: &mut Context) -> Poll<Result<(), UpstreamError>> {
        if let Some(upload) = &mut self.upload {
            let ended = ready!(Pin::new(upload).poll(cx));
            self.upload = None;
            self.writer = ended.map_err(|_| UpstreamError::Internal)??;
        }
        Poll::Ready(Ok(()))
    }
}
