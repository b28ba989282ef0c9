//! Runs hyper on a client's connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use futures_util::future::BoxFuture;
use http::{HeaderValue, Request, Response, Version, header};
use hyper::body::{Body, Incoming};
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;

use super::{Connection, Handover};
use crate::proxy::body::ReplyBody;
use crate::proxy::refusal::ProxyError;
use crate::proxy::report::Report;
use crate::proxy::request;
use crate::proxy::tunnel::Takeover;
use crate::semantics::fields::has_member;
use crate::server::batch::Batched;
use crate::server::gate::{Gate, GateControl, Released};
use crate::server::gauge::is_crowded;
use crate::server::timeouts::{self, Activity, Protocol, TimedStream, Wait};
use crate::upstream::{Duplex, Upload};

/// How much of a response hyper takes ahead of a slow client.
const WRITE_AHEAD: u64 = 256 << 10;

struct Service(Arc<Connection>, Option<Arc<GateControl>>);

impl hyper::service::Service<Request<Incoming>> for Service {
    type Response = Response<ReplyBody>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let raw_head = self
            .1
            .as_ref()
            .map(|gate| gate.begin_request(request.body()));
        self.0
            .is_http10
            .store(request.version() == Version::HTTP_10, Relaxed);
        let report = Report::begin(self.0.clone(), &request, raw_head.unwrap_or_default());
        let (head, body) = request.into_parts();
        let gate = body
            .size_hint()
            .exact()
            .is_none()
            .then(|| self.1.clone())
            .flatten();
        let expects_continue = has_member(&head.headers, &header::EXPECT, "100-continue");
        let upload = Upload::new(
            body,
            expects_continue,
            report.setup.config.limits.body_timeout.0,
        );
        let chunked = gate.zip(upload.progress());
        let response = request::handle(report, head, upload);
        Box::pin(async move {
            let mut response = response.await;
            match chunked {
                Some((gate, upload)) if upload.is_finished.load(Relaxed) => gate.end_chunked_body(),
                Some(_) => {
                    response
                        .headers_mut()
                        .insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                None => {}
            }
            Ok(response)
        })
    }
}

fn timed<S: Duplex>(stream: S, protocol: Protocol, client: &Connection) -> TimedStream<S> {
    let activity = Activity {
        timeouts: client.proxy.timeouts.clone(),
        requests: client.requests.clone(),
        unfinished: client.proxy.unfinished.clone(),
    };
    TimedStream::new(stream, protocol, activity)
}

/// Serves requests until the connection closes, or until one of them takes it over.
pub async fn serve_http1<S: Duplex>(
    stream: S,
    client: Arc<Connection>,
    handover: &Handover,
) -> Option<(Released<S>, (Takeover, Box<Report>))> {
    let control = Arc::<GateControl>::default();
    let limits = client.proxy.setup.load().config.limits.clone();
    let mut builder = http1::Builder::new();
    builder
        .half_close(true)
        .title_case_headers(true)
        .allow_multiple_spaces_in_request_line_delimiters(true)
        .header_read_timeout(None)
        .max_headers(limits.fields)
        .max_header_size(limits.head.0 as usize)
        .max_buf_size(limits.head.0.max(WRITE_AHEAD) as usize);
    let mut gate = Gate::new(
        timed(stream, Protocol::Http1, &client),
        control.clone(),
        limits.head.0 as usize,
    );
    while gate.await_head().await {
        let stream = TokioIo::new(Batched::new(gate, client.proxy.connections.clone()));
        let mut connection = Box::new(
            builder.serve_connection(stream, Service(client.clone(), Some(control.clone()))),
        );
        let ended = poll_fn(|cx| match connection.poll_without_shutdown(cx) {
            Poll::Pending if is_crowded(&client.proxy.connections) && control.is_at_rest() => {
                Poll::Ready(None)
            }
            poll => poll.map(Some),
        });
        let ended = ended.await;
        let parts = { connection }.into_parts();
        gate = parts.io.into_inner().into_inner();
        match ended {
            None => {}
            Some(Err(error)) if error.is_user() => return abort(gate.release(&[]).stream, &client),
            Some(ended) => {
                if let Some(takeover) = handover.lock().take().filter(|_| ended.is_ok()) {
                    return Some((gate.release(&parts.read_buf), takeover));
                }
                break;
            }
        }
    }
    let last = (gate.expired() == Some(Wait::RestOfHead))
        .then(|| ProxyError::HeadTimeout.to_http1_bytes(&client.proxy.setup.load()));
    Box::pin(timeouts::close(
        gate.release(&[]).stream,
        &last.unwrap_or_default(),
    ))
    .await;
    None
}

/// A response broke off. To an HTTP/1.0 client, only a reset tells that from its end.
fn abort<S: Duplex, T>(stream: S, client: &Connection) -> Option<T> {
    if client.is_http10.load(Relaxed)
        && let Some(socket) = (&stream as &dyn std::any::Any).downcast_ref::<TcpStream>()
    {
        drop(socket.set_zero_linger());
    }
    None
}

pub async fn serve_http2<S: Duplex>(stream: S, client: Arc<Connection>) {
    let stream = timed(stream, Protocol::Http2, &client);
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .max_header_list_size(client.proxy.setup.load().config.limits.head.0 as u32)
        .max_send_buf_size(64 << 10);
    drop(
        builder
            .serve_connection(TokioIo::new(stream), Service(client, None))
            .await,
    );
}
