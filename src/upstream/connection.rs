//! One HTTP/1.1 or HTTP/2 connection to an origin or to the parent.
//!
//! A [`Connection`] carries one exchange at a time. For HTTP/2 it is a handle, of which there may
//! be many on one socket.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::response::Parts;
use http::{Request, Version, header};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};

use super::error::UpstreamError;
use super::http1::{HeadLimits, Http1Connection};
use super::request::UpstreamRequest;
use super::stall::Stall;
use super::stream::Duplex;
use super::upload::{Progress, Upload};
use crate::base::header_case::HeaderCase;

use crate::config::values::Parent;

pub struct Connection {
    /// Its place in the pool.
    pub key: Arc<str>,
    pub peer: SocketAddr,
    /// The origin may have closed it meanwhile.
    pub was_used: bool,
    protocol: Protocol,
    stall: Stall,
}

enum Protocol {
    Http1(Http1Connection),
    /// With the body of the one response that this handle has had.
    Http2(http2::SendRequest<Upload>, Option<Incoming>),
}

/// How far a request got, which decides whether it may be sent again.
pub enum SendError {
    /// None of the request was written, and here is its body.
    Unsent {
        cause: UpstreamError,
        body: Upload,
    },
    /// The connection ended before any of the response.
    Unanswered(UpstreamError),
    Failed(UpstreamError),
}

impl SendError {
    pub fn into_cause(self) -> UpstreamError {
        match self {
            Self::Unsent { cause, .. } | Self::Unanswered(cause) | Self::Failed(cause) => cause,
        }
    }
}

impl Connection {
    pub fn http1(
        stream: Box<dyn Duplex>,
        key: &str,
        peer: SocketAddr,
        limits: HeadLimits,
    ) -> Box<Self> {
        let protocol = Protocol::Http1(Http1Connection::new(stream, limits));
        Self::new(key.into(), peer, protocol)
    }

    pub async fn http2(
        stream: Box<dyn Duplex>,
        key: &str,
        peer: SocketAddr,
        limits: HeadLimits,
    ) -> Result<Box<Self>, UpstreamError> {
        // The connection's window is far above a stream's, so that stalled clients do not hold up
        // the others.
        let (sender, driver) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(Duration::from_secs(30))
            .initial_stream_window_size(2 << 20)
            .initial_connection_window_size(512 << 20)
            .max_header_list_size(limits.bytes as u32)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(|error| UpstreamError::exchanging(&error))?;
        tokio::spawn(driver);
        Ok(Self::new(key.into(), peer, Protocol::Http2(sender, None)))
    }

    fn new(key: Arc<str>, peer: SocketAddr, protocol: Protocol) -> Box<Self> {
        Box::new(Self {
            key,
            peer,
            was_used: false,
            protocol,
            stall: Stall::default(),
        })
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.protocol, Protocol::Http2(..))
    }

    /// Another handle on an HTTP/2 connection.
    pub fn share(&self) -> Option<Box<Self>> {
        let Protocol::Http2(sender, _) = &self.protocol else {
            return None;
        };
        let protocol = Protocol::Http2(sender.clone(), None);
        let mut shared = Self::new(self.key.clone(), self.peer, protocol);
        // So that a request which finds the socket closed is tried again on a new one.
        shared.was_used = true;
        Some(shared)
    }

    /// For an idle connection.
    pub fn is_closed(&mut self) -> bool {
        match &mut self.protocol {
            Protocol::Http1(http1) => http1.is_closed(),
            Protocol::Http2(sender, _) => sender.is_closed(),
        }
    }

    /// True if this is to go back to the pool. An HTTP/2 connection has never left it.
    pub fn end_exchange(&mut self) -> bool {
        self.was_used = true;
        match &mut self.protocol {
            Protocol::Http1(http1) => http1.end_exchange(),
            Protocol::Http2(..) => false,
        }
    }

    /// Waits for the head of the response. `limit` starts anew while an upload makes progress.
    pub async fn send(
        &mut self,
        request: &UpstreamRequest<'_>,
        parent: Option<&Parent>,
        body: Upload,
        limit: Duration,
    ) -> Result<Parts, SendError> {
        let upload = body.progress();
        let frames = || upload.as_deref().map_or(0, Progress::frames);
        let mut head = pin!(self.protocol.send(request, parent, body));
        loop {
            let frames_before = frames();
            match poll_fn(|cx| self.stall.watch(head.as_mut().poll(cx), limit, cx)).await {
                Some(result) => return result,
                // The origin cannot be expected to answer while it is still taking the upload.
                None if frames() > frames_before => {}
                None => return Err(SendError::Failed(UpstreamError::ResponseTimeout)),
            }
        }
    }

    /// Of the response that `send` last gave.
    pub fn header_case(&mut self) -> Option<Arc<HeaderCase>> {
        match &mut self.protocol {
            Protocol::Http1(http1) => http1.header_case(),
            Protocol::Http2(..) => None,
        }
    }

    /// The next of the response's body, unless the origin is silent for `limit`.
    pub fn poll_frame(
        &mut self,
        cx: &mut Context,
        limit: Duration,
    ) -> Poll<Result<Option<Frame<Bytes>>, UpstreamError>> {
        let frame = match &mut self.protocol {
            Protocol::Http1(http1) => http1.poll_frame(cx),
            Protocol::Http2(_, Some(body)) => Pin::new(body)
                .poll_frame(cx)
                .map(|frame| frame.transpose().map_err(|_| UpstreamError::Closed)),
            Protocol::Http2(_, None) => Poll::Ready(Ok(None)),
        };
        let in_time = ready!(self.stall.watch(frame, limit, cx));
        Poll::Ready(in_time.unwrap_or(Err(UpstreamError::ResponseTimeout)))
    }

    pub fn has_body_ended(&self) -> bool {
        match &self.protocol {
            Protocol::Http1(http1) => http1.remaining() == Some(0),
            Protocol::Http2(_, body) => body.as_ref().is_none_or(Incoming::is_end_stream),
        }
    }

    pub fn size_hint(&self) -> SizeHint {
        match &self.protocol {
            Protocol::Http1(http1) => http1
                .remaining()
                .map(SizeHint::with_exact)
                .unwrap_or_default(),
            Protocol::Http2(_, body) => body.as_ref().map(Incoming::size_hint).unwrap_or_default(),
        }
    }

    /// After a response that has switched the connection to another protocol.
    pub async fn into_stream(self) -> Result<Box<dyn Duplex>, UpstreamError> {
        match self.protocol {
            Protocol::Http1(http1) => http1.into_stream().await,
            Protocol::Http2(..) => Err(UpstreamError::Closed),
        }
    }
}

impl Protocol {
    async fn send(
        &mut self,
        request: &UpstreamRequest<'_>,
        parent: Option<&Parent>,
        body: Upload,
    ) -> Result<Parts, SendError> {
        match self {
            Self::Http1(http1) => {
                if !http1.is_ready().await {
                    let cause = UpstreamError::Closed;
                    return Err(SendError::Unsent { cause, body });
                }
                match http1.send(request, parent, body).await {
                    Ok(head) => Ok(head),
                    Err(cause) if http1.has_heard => Err(SendError::Failed(cause)),
                    Err(cause) => Err(SendError::Unanswered(cause)),
                }
            }
            Self::Http2(sender, slot) => {
                let response = Box::pin(send_http2(sender, request, body)).await?;
                let (head, body) = response.into_parts();
                *slot = Some(body);
                Ok(head)
            }
        }
    }
}

async fn send_http2(
    sender: &mut http2::SendRequest<Upload>,
    request: &UpstreamRequest<'_>,
    body: Upload,
) -> Result<http::Response<Incoming>, SendError> {
    let mut outgoing = Request::builder()
        .method(request.method)
        .uri(request.url.as_str())
        .version(Version::HTTP_2)
        .body(body)
        .map_err(|error| SendError::Failed(UpstreamError::Unreachable(error.to_string())))?;
    let headers = outgoing.headers_mut();
    *headers = request.headers.clone();
    // `:authority` takes its place (RFC 9113 §8.3.1).
    headers.remove(header::HOST);
    headers.append(header::VIA, request.via.clone());
    sender
        .try_send_request(outgoing)
        .await
        .map_err(|mut error| {
            let cause = UpstreamError::exchanging(error.error());
            match error.take_message().map(Request::into_body) {
                Some(body) => SendError::Unsent { cause, body },
                None => SendError::Unanswered(cause),
            }
        })
}
