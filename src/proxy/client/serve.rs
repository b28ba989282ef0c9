//! Runs hyper on a client's connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;

use super::{ClientStream, Connection, Handover, Heads};
use crate::proxy::body::ReplyBody;
use crate::proxy::refusal::ProxyError;
use crate::proxy::report::Report;
use crate::proxy::request;
use crate::proxy::tunnel::Takeover;
use crate::upstream::Duplex;

/// How much of a response hyper takes ahead of a slow client.
const WRITE_AHEAD: u64 = 256 << 10;

struct Service(Arc<Connection>);

impl hyper::service::Service<Request<Incoming>> for Service {
    type Response = Response<ReplyBody>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let report = Report::begin(self.0.clone(), &request);
        Box::pin(request::handle(report, request).map(Ok))
    }
}

/// Serves requests until the connection closes, or until one of them takes it over.
pub async fn serve_http1<S: Duplex>(
    mut stream: ClientStream<S>,
    handover: &Handover,
) -> Option<(ClientStream<S>, (Takeover, Box<Report>))> {
    let client = stream.client.clone();
    while stream.await_request().await {
        let mut connection = Box::new(
            builder(&client).serve_connection(TokioIo::new(stream), Service(client.clone())),
        );
        let can_rest = || client.is_in_crowd() && client.activity.is_at_rest();
        let ended = poll_fn(|cx| match connection.poll_without_shutdown(cx) {
            Poll::Pending if can_rest() => Poll::Ready(None),
            poll => poll.map(Some),
        });
        let ended = ended.await;
        let parts = { connection }.into_parts();
        stream = parts.io.into_inner();
        stream.put_back(&parts.read_buf);
        match ended {
            // Hyper has yet to parse these, or they are half a head. Either way it keeps the connection next time.
            None if !parts.read_buf.is_empty() => client.activity.has_news.store(true, Relaxed),
            None => *client.heads.lock() = Heads::default(),
            Some(Err(error)) if error.is_user() => return abort(stream),
            Some(ended) => {
                if let Some(takeover) = handover.lock().take().filter(|_| ended.is_ok()) {
                    return Some((stream, takeover));
                }
                break;
            }
        }
    }
    let last_words = stream
        .has_head_timed_out
        .then(|| ProxyError::HeadTimeout.to_http1_bytes(&client.proxy.setup.load()));
    Box::pin(stream.close(&last_words.unwrap_or_default())).await;
    None
}

/// A response broke off. To an HTTP/1.0 client, only a reset tells that from its end.
fn abort<S: Duplex, T>(stream: ClientStream<S>) -> Option<T> {
    let is_http10 = stream.client.activity.is_http10.load(Relaxed);
    if let Some(socket) = (&stream.into_parts().0 as &dyn std::any::Any)
        .downcast_ref::<TcpStream>()
        .filter(|_| is_http10)
    {
        drop(socket.set_zero_linger());
    }
    None
}

fn builder(client: &Connection) -> http1::Builder {
    let limits = &client.proxy.setup.load().config.limits;
    let mut builder = http1::Builder::new();
    builder
        .half_close(true)
        .title_case_headers(true)
        .allow_multiple_spaces_in_request_line_delimiters(true)
        .header_read_timeout(None)
        .max_headers(limits.fields)
        .max_header_size(limits.head.0 as usize)
        .max_buf_size(limits.head.0.max(WRITE_AHEAD) as usize);
    builder
}

pub async fn serve_http2<S: Duplex>(mut stream: ClientStream<S>) {
    stream.is_http1 = false;
    let client = stream.client.clone();
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .max_header_list_size(client.proxy.setup.load().config.limits.head.0 as u32)
        .max_send_buf_size(64 << 10);
    drop(
        builder
            .serve_connection(TokioIo::new(stream), Service(client))
            .await,
    );
}
