//! One HTTP/1.1 or HTTP/2 connection to an origin or to the parent.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{self, HeaderValue};
use http::{Request, Response, Uri, Version};
use hyper::body::{Body, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::stream::{Duplex, OriginStream};
use super::tidy::Tidier;
use super::{Failure, Upload};
use crate::config::sections::Limits;
use crate::semantics::url::Url;
use crate::spelling::Spelling;

pub struct Connection {
    pub key: Arc<str>,
    pub peer: SocketAddr,
    /// The origin may have closed it meanwhile.
    pub was_used: bool,
    protocol: Protocol,
}

enum Protocol {
    Http1 {
        sender: http1::SendRequest<Upload>,
        tidier: Arc<Mutex<Tidier>>,
        /// Dropping this ends the connection's task, which an origin that never reads would otherwise keep.
        _driver: AbortOnDropHandle<hyper::Result<()>>,
    },
    Http2(http2::SendRequest<Upload>),
}

pub struct SendError {
    pub failure: Failure,
    /// The request, if none of it was written.
    pub unsent: Option<Box<Request<Upload>>>,
    pub was_silent: bool,
}

impl Connection {
    pub async fn http1(stream: Box<dyn Duplex>, key: &str, peer: SocketAddr, limits: &Limits) -> Result<Self, Failure> {
        let tidier = Arc::<Mutex<Tidier>>::default();
        let (sender, driver) = http1::Builder::new()
            .title_case_headers(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(limits.fields)
            .max_header_size(limits.head.0 as usize)
            .max_buf_size(limits.head.0.max(256 << 10) as usize)
            .handshake(TokioIo::new(OriginStream::new(stream, tidier.clone())))
            .await
            .map_err(|error| Failure::exchanging(&error))?;
        let driver = AbortOnDropHandle::new(tokio::spawn(driver.with_upgrades()));
        let protocol = Protocol::Http1 { sender, tidier, _driver: driver };
        Ok(Self { key: key.into(), peer, was_used: false, protocol })
    }

    pub async fn http2(stream: Box<dyn Duplex>, key: &str, peer: SocketAddr, limits: &Limits) -> Result<Self, Failure> {
        // The connection's window is far above a stream's, so that stalled clients do not hold up the others.
        let (sender, driver) = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(Duration::from_secs(30))
            .initial_stream_window_size(2 << 20)
            .initial_connection_window_size(512 << 20)
            .max_header_list_size(limits.head.0 as u32)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(|error| Failure::exchanging(&error))?;
        tokio::spawn(driver);
        Ok(Self { key: key.into(), peer, was_used: false, protocol: Protocol::Http2(sender) })
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.protocol, Protocol::Http2(_))
    }

    pub fn share(&self) -> Option<Self> {
        let Protocol::Http2(sender) = &self.protocol else { return None };
        Some(Self { key: self.key.clone(), peer: self.peer, was_used: true, protocol: Protocol::Http2(sender.clone()) })
    }

    pub fn is_closed(&self) -> bool {
        match &self.protocol {
            Protocol::Http1 { sender, .. } => sender.is_closed(),
            Protocol::Http2(sender) => sender.is_closed(),
        }
    }

    /// Gives the request the target and Host that this protocol wants. A parent wants the whole URL.
    pub fn address(&self, request: &mut Request<Upload>, url: &Url, to_parent: bool) -> Result<(), http::Error> {
        if self.is_shared() {
            request.headers_mut().remove(header::HOST);
            *request.version_mut() = Version::HTTP_2;
        } else {
            if !request
                .headers()
                .get_all(header::HOST)
                .iter()
                .map(HeaderValue::as_bytes)
                .eq([url.authority().as_bytes()])
            {
                request.headers_mut().insert(header::HOST, url.authority().try_into()?);
            }
            if request.body().size_hint().exact().is_none() {
                // Left to itself, hyper would drop the chunked body of a GET.
                request.headers_mut().insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            *request.version_mut() = Version::HTTP_11;
        }
        let target = if to_parent || self.is_shared() { url.as_str() } else { url.path_and_query() };
        *request.uri_mut() = Uri::try_from(target)?;
        Ok(())
    }

    pub async fn send(&mut self, request: Request<Upload>) -> Result<Response<Incoming>, SendError> {
        let result = match &mut self.protocol {
            Protocol::Http1 { sender, tidier, .. } => {
                if sender.ready().await.is_err() {
                    return Err(SendError { failure: Failure::Closed, unsent: Some(request.into()), was_silent: true });
                }
                tidier.lock().expect_response();
                sender.try_send_request(request).await
            }
            Protocol::Http2(sender) => sender.try_send_request(request).await,
        };
        result.map_err(|mut error| SendError {
            unsent: error.take_message().map(Box::new),
            failure: Failure::exchanging(error.error()),
            was_silent: !matches!(&self.protocol, Protocol::Http1 { tidier, .. } if tidier.lock().has_begun),
        })
    }

    /// Of the response that `send` last gave.
    pub fn spelling(&self) -> Option<Arc<Spelling>> {
        let Protocol::Http1 { tidier, .. } = &self.protocol else { return None };
        Spelling::of(&tidier.lock().unusual_names)
    }
}
