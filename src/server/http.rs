//! Runs hyper on a client's connection.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::batch::Batched;
use super::connection::{Connection, Handover};
use super::gate::{Gate, GateControl, Released};
use super::gauge::is_crowded;
use super::service::Service;
use super::settings::Settings;
use super::state::Server;
use super::timeouts::{self, Activity, Protocol, TimedStream, Wait};
use crate::proxy::{ConnectionInfo, ProxyError};
use crate::upstream::Duplex;

/// How much of a response hyper takes ahead of a slow client.
const WRITE_AHEAD: usize = 256 << 10;
/// The same for each stream of HTTP/2, of which a connection may have many.
const WRITE_AHEAD_PER_STREAM: usize = 64 << 10;

const MAX_STREAMS: u32 = 200;
/// What a stream's upload may send ahead of its origin. It fills a gigabit at one millisecond.
const UPLOAD_WINDOW: u32 = 256 << 10;

/// How HTTP/1 has ended on a connection.
pub enum Ending<S> {
    Closed,
    /// A response has broken off, and its client would take a close for its end. Only a reset tells
    /// an HTTP/1.0 client otherwise.
    NeedsReset(S),
    TakenOver(Released<S>, Handover),
}

/// Serves requests until the connection closes, or until one of them takes it over.
pub async fn serve_http1<S: Duplex>(
    stream: S,
    server: Arc<Server>,
    info: ConnectionInfo,
) -> Ending<S> {
    let control = Arc::<GateControl>::default();
    let connection = Arc::new(Connection::new(server, info, Some(control.clone())));
    let server = &connection.server;
    let builder = http1_builder(&server.settings.load());
    let longest_head = server.settings.load().max_head_bytes;
    let mut gate = Gate::new(
        timed(stream, Protocol::Http1, &connection),
        control.clone(),
        longest_head,
    );

    // Among many connections, hyper is put away between requests, which frees its buffers.
    while gate.await_head().await {
        let stream = TokioIo::new(Batched::new(gate, server.connections.clone()));
        let mut hyper = Box::new(builder.serve_connection(stream, Service(connection.clone())));
        let ended = poll_fn(|cx| match hyper.poll_without_shutdown(cx) {
            Poll::Pending if is_crowded(&server.connections) && control.is_at_rest() => {
                Poll::Ready(None)
            }
            polled => polled.map(Some),
        });
        let ended = ended.await;
        // The braces move the box, so that it is freed here and not at the end of the loop.
        let parts = { hyper }.into_parts();
        gate = parts.io.into_inner().into_inner();
        match ended {
            // Put away while idle. The next head gets a new one.
            None => {}
            Some(Ok(())) => match connection.handover.lock().take() {
                Some(handover) => {
                    return Ending::TakenOver(gate.release(&parts.read_buf), handover);
                }
                None => break,
            },
            // A "user" error is our body's.
            Some(Err(error)) if error.is_user() && connection.is_http10.load(Relaxed) => {
                return Ending::NeedsReset(gate.release(&[]).stream);
            }
            Some(Err(error)) if error.is_user() => return Ending::Closed,
            Some(Err(_)) => break,
        }
    }
    // A tunnel whose response could not be sent is not kept waiting while the connection lingers.
    drop(connection.handover.lock().take());
    let last = match gate.expired() {
        Some(Wait::RestOfHead) => ProxyError::HeadTimeout.to_http1_bytes(&server.proxy.settings()),
        _ => Vec::new(),
    };
    Box::pin(timeouts::close(gate.release(&[]).stream, &last)).await;
    Ending::Closed
}

fn http1_builder(settings: &Settings) -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder
        // A client may shut its side after its request, and still want the response.
        .half_close(true)
        .title_case_headers(true)
        .allow_multiple_spaces_in_request_line_delimiters(true)
        // The gate times the head.
        .header_read_timeout(None)
        .max_headers(settings.max_fields)
        .max_header_size(settings.max_head_bytes)
        .max_buf_size(settings.max_head_bytes.max(WRITE_AHEAD));
    builder
}

pub async fn serve_http2(stream: impl Duplex, server: Arc<Server>, info: ConnectionInfo) {
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .max_header_list_size(server.settings.load().max_head_bytes as u32)
        .max_send_buf_size(WRITE_AHEAD_PER_STREAM)
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(UPLOAD_WINDOW)
        // With room to spare for every stream's window, so that stalled uploads hold up no other.
        .initial_connection_window_size(2 * MAX_STREAMS * UPLOAD_WINDOW);
    let connection = Arc::new(Connection::new(server, info, None));
    let stream = TokioIo::new(timed(stream, Protocol::Http2, &connection));
    let mut hyper = pin!(builder.serve_connection(stream, Service(connection.clone())));
    // Each request has been reported by itself, however the connection ends.
    tokio::select! {
        _ = hyper.as_mut() => return,
        () = connection.closing.notified() => hyper.as_mut().graceful_shutdown(),
    }
    _ = hyper.await;
}

fn timed<S: Duplex>(stream: S, protocol: Protocol, connection: &Connection) -> TimedStream<S> {
    let activity = Activity {
        timeouts: connection.server.timeouts.clone(),
        requests: connection.requests.clone(),
        unfinished: connection.server.unfinished.clone(),
    };
    TimedStream::new(stream, protocol, activity)
}
