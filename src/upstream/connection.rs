//! One HTTP/1.1 or HTTP/2 connection to an origin or to the parent.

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

use super::http1::Http1Connection;
use super::stall::Stall;
use super::upload::Progress;
use super::{Duplex, Upload, UpstreamError, UpstreamRequest};
use crate::base::header_case::HeaderCase;
use crate::config::sections::Limits;
use crate::config::values::Parent;

pub struct Connection {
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

pub struct SendError {
    pub failure: UpstreamError,
    /// The request's body, if none of the request was written.
    pub unsent: Option<Upload>,
    pub was_silent: bool,
}

impl Connection {
    pub fn http1(
        stream: Box<dyn Duplex>,
        key: &str,
        peer: SocketAddr,
        limits: &Limits,
    ) -> Box<Self> {
        Self::new(
            key.into(),
            peer,
            false,
            Protocol::Http1(Http1Connection::new(stream, limits)),
        )
    }

    pub async fn http2(
        stream: Box<dyn Duplex>,
        key: &str,
        peer: SocketAddr,
        limits: &Limits,
    ) -> Result<Box<Self>, UpstreamError> {
        // The connection's window is far above a stream's, so that stalled clients do not hold up the others.
        let (sender, driver) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(Duration::from_secs(30))
            .initial_stream_window_size(2 << 20)
            .initial_connection_window_size(512 << 20)
            .max_header_list_size(limits.head.0 as u32)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(|error| UpstreamError::exchanging(&error))?;
        tokio::spawn(driver);
        Ok(Self::new(
            key.into(),
            peer,
            false,
            Protocol::Http2(sender, None),
        ))
    }

    fn new(key: Arc<str>, peer: SocketAddr, was_used: bool, protocol: Protocol) -> Box<Self> {
        Box::new(Self {
            key,
            peer,
            was_used,
            protocol,
            stall: Stall::default(),
        })
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.protocol, Protocol::Http2(..))
    }

    pub fn share(&self) -> Option<Box<Self>> {
        let Protocol::Http2(sender, _) = &self.protocol else {
            return None;
        };
        Some(Self::new(
            self.key.clone(),
            self.peer,
            true,
            Protocol::Http2(sender.clone(), None),
        ))
    }

    /// For an idle connection.
    pub fn is_closed(&mut self) -> bool {
        match &mut self.protocol {
            Protocol::Http1(wire) => wire.is_closed(),
            Protocol::Http2(sender, _) => sender.is_closed(),
        }
    }

    /// Ends an exchange. True if this is to go back to the pool.
    pub fn rest(&mut self) -> bool {
        self.was_used = true;
        if let Protocol::Http1(wire) = &mut self.protocol {
            wire.rest()
        } else {
            false
        }
    }

    /// Waits for the head of the response. The time limit starts anew for as long as an upload makes progress.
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
                None if frames() > frames_before => {}
                None => {
                    return Err(SendError {
                        failure: UpstreamError::ResponseTimeout,
                        unsent: None,
                        was_silent: false,
                    });
                }
            }
        }
    }

    /// Of the response that `send` last gave.
    pub fn spelling(&mut self) -> Option<Arc<HeaderCase>> {
        if let Protocol::Http1(wire) = &mut self.protocol {
            wire.spelling()
        } else {
            None
        }
    }

    /// The next of the response's body, unless the origin is silent for `limit`.
    pub fn poll_frame(
        &mut self,
        cx: &mut Context,
        limit: Duration,
    ) -> Poll<Result<Option<Frame<Bytes>>, UpstreamError>> {
        let frame = match &mut self.protocol {
            Protocol::Http1(wire) => wire.poll_frame(cx),
            Protocol::Http2(_, Some(body)) => Pin::new(body)
                .poll_frame(cx)
                .map(|frame| frame.transpose().map_err(|_| UpstreamError::Closed)),
            Protocol::Http2(_, None) => Poll::Ready(Ok(None)),
        };
        Poll::Ready(
            ready!(self.stall.watch(frame, limit, cx))
                .unwrap_or(Err(UpstreamError::ResponseTimeout)),
        )
    }

    pub fn has_body_ended(&self) -> bool {
        match &self.protocol {
            Protocol::Http1(wire) => wire.remaining() == Some(0),
            Protocol::Http2(_, body) => body.as_ref().is_none_or(Incoming::is_end_stream),
        }
    }

    pub fn size_hint(&self) -> SizeHint {
        match &self.protocol {
            Protocol::Http1(wire) => wire
                .remaining()
                .map(SizeHint::with_exact)
                .unwrap_or_default(),
            Protocol::Http2(_, body) => body.as_ref().map(Incoming::size_hint).unwrap_or_default(),
        }
    }

    /// After a response that has switched the connection to another protocol.
    pub async fn into_stream(self) -> Result<Box<dyn Duplex>, UpstreamError> {
        if let Protocol::Http1(wire) = self.protocol {
            wire.into_stream().await
        } else {
            Err(UpstreamError::Closed)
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
            Self::Http1(wire) => {
                if !wire.is_ready().await {
                    return Err(SendError {
                        failure: UpstreamError::Closed,
                        unsent: Some(body),
                        was_silent: true,
                    });
                }
                let head = wire.send(request, parent, body).await;
                head.map_err(|failure| SendError {
                    failure,
                    unsent: None,
                    was_silent: !wire.has_heard,
                })
            }
            Self::Http2(sender, slot) => {
                let (head, body) = Box::pin(send_http2(sender, request, body))
                    .await?
                    .into_parts();
                *slot = Some(body);
                Ok(head)
            }
        }
    }
}

async fn send_http2(
    sender: &mut http2::SendRequest<Upload>,
    outgoing: &UpstreamRequest<'_>,
    body: Upload,
) -> Result<http::Response<Incoming>, SendError> {
    let request = Request::builder()
        .method(outgoing.method)
        .uri(outgoing.url.as_str())
        .version(Version::HTTP_2);
    let mut request = request.body(body).map_err(|error| SendError {
        failure: UpstreamError::Unreachable(error.to_string()),
        unsent: None,
        was_silent: false,
    })?;
    let fields = request.headers_mut();
    *fields = outgoing.fields.clone();
    fields.remove(header::HOST);
    fields.append(header::VIA, outgoing.via.clone());
    sender
        .try_send_request(request)
        .await
        .map_err(|mut error| SendError {
            unsent: error.take_message().map(Request::into_body),
            failure: UpstreamError::exchanging(error.error()),
            was_silent: true,
        })
}
