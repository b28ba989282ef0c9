//! What carries one exchange at a time: an HTTP/1 connection, or a stream of an HTTP/2 one.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::response::Parts;
use hyper::body::{Body, Frame, SizeHint};

use super::dialer::Peer;
use super::error::UpstreamError;
use super::http1::{HeadLimits, Http1Connection};
use super::http2::{Http2Stream, Slot};
use super::request::UpstreamRequest;
use super::retry::{Fate, SendError};
use super::stall::Stall;
use super::stream::Duplex;
use super::uplink::{Flow, Owner};
use super::upload::{Progress, Upload};
use crate::base::header_case::HeaderCase;
use crate::config::values::Parent;

pub struct Connection {
    pub peer: SocketAddr,
    /// The origin may have closed it meanwhile.
    pub was_used: bool,
    protocol: Protocol,
    stall: Stall,
}

enum Protocol {
    Http1 {
        http1: Http1Connection,
        /// Its place in the pool.
        key: Arc<str>,
        flow: Arc<Flow>,
    },
    Http2(Http2Stream),
}

impl Connection {
    pub fn http1(stream: Box<dyn Duplex>, key: &str, peer: Peer, limits: HeadLimits) -> Box<Self> {
        let http1 = Http1Connection::new(stream, limits);
        Self::new(
            peer.address,
            Protocol::Http1 {
                http1,
                key: key.into(),
                flow: peer.flow,
            },
        )
    }

    pub fn http2(slot: Slot, upload_timeout: Duration) -> Box<Self> {
        Self::new(
            slot.peer(),
            Protocol::Http2(Http2Stream::new(slot, upload_timeout)),
        )
    }

    fn new(peer: SocketAddr, protocol: Protocol) -> Box<Self> {
        Box::new(Self {
            peer,
            was_used: false,
            protocol,
            stall: Stall::default(),
        })
    }

    /// From now on it serves only the requests that have this key.
    pub fn set_key(&mut self, new: &str) {
        if let Protocol::Http1 { key, .. } = &mut self.protocol {
            *key = new.into();
        }
    }

    /// Tells the pacer whose bytes will come. An HTTP/2 stream has done so on its admission.
    pub fn assign(&self, owner: Owner) {
        if let Protocol::Http1 { flow, .. } = &self.protocol {
            flow.assign(owner);
        }
    }

    /// Tells the pacer how long the response is that has just begun.
    pub fn announce_length(&self) {
        if let Protocol::Http1 { http1, flow, .. } = &self.protocol {
            flow.announce(http1.remaining().unwrap_or(0));
        }
    }

    /// For an idle connection.
    pub fn is_closed(&mut self) -> bool {
        match &mut self.protocol {
            Protocol::Http1 { http1, .. } => http1.is_closed(),
            Protocol::Http2(_) => true,
        }
    }

    /// Gives its key in the pool, if it can carry another exchange.
    pub fn end_exchange(&mut self) -> Option<Arc<str>> {
        self.was_used = true;
        match &mut self.protocol {
            Protocol::Http1 { http1, key, .. } => http1.end_exchange().then(|| key.clone()),
            Protocol::Http2(_) => None,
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
                None => {
                    let cause = UpstreamError::ResponseTimeout;
                    return Err(SendError {
                        cause,
                        fate: Fate::Failed,
                        body: None,
                    });
                }
            }
        }
    }

    /// Of the response that `send` last gave.
    pub fn header_case(&mut self) -> Option<Arc<HeaderCase>> {
        match &mut self.protocol {
            Protocol::Http1 { http1, .. } => http1.header_case(),
            Protocol::Http2(_) => None,
        }
    }

    /// The next of the response's body, unless the origin is silent for `limit`.
    pub fn poll_frame(
        &mut self,
        cx: &mut Context,
        limit: Duration,
    ) -> Poll<Result<Option<Frame<Bytes>>, UpstreamError>> {
        let frame = match &mut self.protocol {
            Protocol::Http1 { http1, .. } => http1.poll_frame(cx),
            Protocol::Http2(stream) => stream.poll_frame(cx),
        };
        let in_time = ready!(self.stall.watch(frame, limit, cx));
        Poll::Ready(in_time.unwrap_or(Err(UpstreamError::ResponseTimeout)))
    }

    pub fn has_body_ended(&self) -> bool {
        match &self.protocol {
            Protocol::Http1 { http1, .. } => http1.remaining() == Some(0),
            Protocol::Http2(stream) => stream.has_ended(),
        }
    }

    pub fn size_hint(&self) -> SizeHint {
        let remaining = match &self.protocol {
            Protocol::Http1 { http1, .. } => http1.remaining(),
            Protocol::Http2(stream) => stream.remaining(),
        };
        remaining.map(SizeHint::with_exact).unwrap_or_default()
    }

    /// After a response that has switched the connection to another protocol.
    pub async fn into_stream(self) -> Result<Box<dyn Duplex>, UpstreamError> {
        match self.protocol {
            Protocol::Http1 { http1, flow, .. } => {
                flow.mark_as_tunnel();
                http1.into_stream().await
            }
            Protocol::Http2(_) => Err(UpstreamError::Closed),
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
        let http1 = match self {
            Self::Http1 { http1, .. } => http1,
            Self::Http2(stream) => return Box::pin(stream.send(request, body)).await,
        };
        if !http1.is_ready().await {
            let cause = UpstreamError::Closed;
            return Err(SendError {
                cause,
                fate: Fate::Unprocessed,
                body: Some(body),
            });
        }
        let is_empty = body.is_end_stream();
        let answered = http1.send(request, parent, body).await;
        answered.map_err(|cause| SendError {
            cause,
            fate: if http1.has_heard {
                Fate::Failed
            } else {
                Fate::Unanswered
            },
            body: is_empty.then(Upload::default),
        })
    }
}
