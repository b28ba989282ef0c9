//! The HTTP/2 side of a `Site`. It passes each request to the scripted origin over HTTP/1.1.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http2::Builder;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Mutex;

use super::{Reply, Wire, status};

pub const NO_ERROR: u32 = 0;
pub const PROTOCOL_ERROR: u32 = 1;
pub const INTERNAL_ERROR: u32 = 2;
pub const REFUSED_STREAM: u32 = 7;
pub const HTTP_1_1_REQUIRED: u32 = 13;

const HEADERS: u8 = 1;
const GOAWAY: u8 = 7;

/// Makes the front reset the stream.
pub fn reset(code: u32) -> Reply {
    status(500).with(&format!("X-Reset: {code}"))
}

/// How a site behaves, and what it has seen.
#[derive(Default)]
pub struct Front {
    /// The next one is answered with a GOAWAY that leaves it out. 0 for no limit.
    pub requests_per_connection: AtomicU32,
    /// 0 for no limit.
    pub max_streams: AtomicU32,
    /// That many more connections are closed before their handshake.
    pub hang_ups: AtomicUsize,
    pub connections: AtomicUsize,
    pub resumed: AtomicUsize,
    /// Those that came after a GOAWAY's last.
    pub dropped_streams: AtomicUsize,
    /// Requests for `/stall`, whose bodies are never read.
    pub stalled: AtomicUsize,
}

pub async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    origin: SocketAddr,
    front: Arc<Front>,
) -> io::Result<()> {
    let (near, far) = tokio::io::duplex(64 << 10);
    let shared = front.clone();
    let service =
        hyper::service::service_fn(move |request| pass_on(request, origin, shared.clone()));
    let mut builder = Builder::new(TokioExecutor::new());
    builder.max_concurrent_streams(Some(front.max_streams.load(SeqCst)).filter(|&most| most > 0));
    tokio::spawn(builder.serve_connection(TokioIo::new(far), service));

    // hyper's own GOAWAY never leaves a request out, so the frames pass through here.
    let (mut from_client, to_client) = tokio::io::split(stream);
    let (mut from_server, mut to_server) = tokio::io::split(near);
    let to_client = Mutex::new(to_client);
    let send = async |frame: &[u8]| {
        let mut to_client = to_client.lock().await;
        to_client.write_all(frame).await?;
        to_client.flush().await
    };
    let inward = async {
        let mut preface = [0; 24];
        from_client.read_exact(&mut preface).await?;
        to_server.write_all(&preface).await?;
        let last = front.requests_per_connection.load(SeqCst).checked_sub(1);
        let last = last.map_or(u32::MAX, |before| 2 * before + 1);
        loop {
            let frame = read_frame(&mut from_client).await?;
            let stream = u32::from_be_bytes(frame[5..9].try_into().unwrap());
            if stream <= last {
                to_server.write_all(&frame).await?;
            } else if frame[3] == HEADERS {
                front.dropped_streams.fetch_add(1, SeqCst);
                let head = [0, 0, 8, GOAWAY, 0, 0, 0, 0, 0];
                send(&[&head[..], &last.to_be_bytes(), &NO_ERROR.to_be_bytes()].concat()).await?;
            }
        }
    };
    let outward = async {
        loop {
            send(&read_frame(&mut from_server).await?).await?;
        }
    };
    tokio::select! {
        ended = inward => ended,
        ended = outward => ended,
    }
}

async fn read_frame(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut frame = vec![0; 9];
    from.read_exact(&mut frame).await?;
    let length = u32::from_be_bytes([0, frame[0], frame[1], frame[2]]);
    frame.resize(9 + length as usize, 0);
    from.read_exact(&mut frame[9..]).await?;
    Ok(frame)
}

fn error(code: u32) -> h2::Error {
    h2::Reason::from(code).into()
}

/// A body that the origin cuts short ends in a reset with NO_ERROR.
async fn pass_on(
    request: Request<Incoming>,
    origin: SocketAddr,
    front: Arc<Front>,
) -> Result<Response<UnsyncBoxBody<Bytes, h2::Error>>, h2::Error> {
    let (head, body) = request.into_parts();
    if head.uri.path() == "/stall" {
        front.stalled.fetch_add(1, SeqCst);
        std::future::pending::<()>().await;
    }
    let body = body
        .collect()
        .await
        .map_err(|_| error(INTERNAL_ERROR))?
        .to_bytes();
    let authority = head.uri.authority().unwrap();
    let mut fields = format!(
        "Host: {authority} | X-Came-By: h2 | Content-Length: {}",
        body.len()
    );
    for (name, value) in head
        .headers
        .iter()
        .filter(|(name, _)| *name != "content-length")
    {
        fields += &format!(" | {name}: {}", value.to_str().unwrap());
    }
    let exchange = tokio::task::spawn_blocking(move || {
        let mut wire = Wire::to(origin);
        let line = format!("{} {}", head.method, head.uri.path_and_query().unwrap());
        wire.ask(&line, &fields).send(body);
        if head.method == http::Method::HEAD {
            wire.head()
        } else {
            wire.response()
        }
    });
    let answer = exchange.await.map_err(|_| error(INTERNAL_ERROR))?;
    if let Ok(code) = answer.header("x-reset").parse() {
        return Err(error(code));
    }
    let mut response = Response::builder().status(answer.status());
    for (name, value) in &answer.fields {
        response = response.header(name, value);
    }
    let ending = stream::iter((!answer.is_whole).then_some(())).then(async |()| {
        // A reset would overtake what is still queued.
        tokio::time::sleep(Duration::from_millis(20)).await;
        Err(error(NO_ERROR))
    });
    let frames = stream::iter([Ok(Frame::data(answer.body.into()))]).chain(ending);
    response
        .body(StreamBody::new(frames).boxed_unsync())
        .map_err(|_| error(INTERNAL_ERROR))
}
