//! Interception: answering a tunnel's TLS handshake in the origin's name, and serving the requests inside.

mod authority;
mod constraints;

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

pub use self::authority::Authority;
use super::client::{Connection, Intercepted, serve_http1, serve_http2};
use super::refusal::ProxyError;
use super::report::Report;
use super::tunnel::{self, Takeover, Target};
use crate::base::clock;
use crate::base::traffic::{Id, Millis};

/// A client that says nothing for this long is waiting for the server to speak first, which is not TLS.
const HELLO_WAIT: Duration = Duration::from_secs(3);
const LONGEST_HELLO: usize = 64 << 10;
const MAX_REFUSED: usize = 4096;
/// A fatal `handshake_failure` alert.
const ALERT: [u8; 7] = [21, 3, 3, 0, 2, 2, 40];

/// The clients that have refused our certificate for a host, and until when they are tunnelled to it.
pub struct InterceptBypass(Mutex<LruCache<(IpAddr, Id), Millis>>);

impl Default for InterceptBypass {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_REFUSED)))
    }
}

impl InterceptBypass {
    pub fn contains(&self, target: &Target, now: Millis) -> bool {
        self.0
            .lock()
            .get(&Self::key(target))
            .is_some_and(|&until| now < until)
    }

    fn key(target: &Target) -> (IpAddr, Id) {
        (target.who.address, Id::of(target.site.host()))
    }
}

enum Hello {
    Agrees,
    NamesAnotherHost,
    NotOurs,
}

pub async fn intercept(
    mut socket: TcpStream,
    early: Bytes,
    target: Target,
    mut report: Box<Report>,
) {
    let (proxy, setup) = (report.client.proxy.clone(), report.setup.clone());
    let host = target.site.host().trim_end_matches('.');
    let mut received = early.to_vec();
    let hello = timeout(HELLO_WAIT, read_hello(&mut socket, &mut received, host))
        .await
        .unwrap_or(Some(Hello::NotOurs));
    report.is_complete = true;
    let checked = match hello {
        None => return,
        Some(Hello::NotOurs) => match tunnel::dial(&mut report, &target).await {
            Ok(origin) => {
                return tunnel::carry_plain(socket, received.into(), origin, report).await;
            }
            Err(failure) => return report.status = ProxyError::from(failure).status().as_u16(),
        },
        Some(Hello::NamesAnotherHost) => Err(ProxyError::Misdirected),
        Some(Hello::Agrees) if proxy.store.holds_site(target.site.site()) => Ok(()),
        // With nothing to serve, a failed handshake lets a browser show its own error, or fall back to HTTP.
        Some(Hello::Agrees) => proxy
            .upstream
            .verify(&target.site, setup.trip(target.who, None), &target.via)
            .await
            .map_err(Into::into),
    };
    let config = checked.map_err(anyhow::Error::from).and_then(|()| {
        setup
            .authority
            .as_ref()
            .ok_or_else(|| anyhow::anyhow!("there is no CA"))?
            .server_config(host)
    });
    let config = match config {
        Ok(config) => config,
        Err(error) => {
            report.status = error
                .downcast_ref::<ProxyError>()
                .map_or(500, |refusal| refusal.status().as_u16());
            if !report.is_excluded() {
                tracing::warn!("cannot intercept {}: {error}", target.site.authority());
            }
            return drop(timeout(HELLO_WAIT, socket.write_all(&ALERT)).await);
        }
    };
    // A client that gave up while the origin was being checked has refused nothing.
    if matches!(socket.try_read_buf(&mut received), Ok(0)) {
        return;
    }

    let (from_client, to_client) = socket.into_split();
    let replayed = tokio::io::join(std::io::Cursor::new(received).chain(from_client), to_client);
    let stream = match timeout(
        setup.config.limits.head_timeout.0,
        TlsAcceptor::from(config).accept(replayed),
    )
    .await
    {
        Ok(Ok(stream)) => stream,
        Ok(Err(error)) => return note_refusal(&target, &report, &error),
        Err(_) => return,
    };
    let intercepted = Intercepted {
        site: target.site.clone(),
        user: report.user.clone(),
    };
    let (client, handover) = Connection::new(
        proxy,
        (report.client.peer, report.address, report.client.local),
        Some(intercepted),
    );
    drop((report, setup));

    let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
    let stream = Box::new(stream);
    if is_http2 {
        Box::pin(serve_http2(stream, client)).await;
    } else if let Some((stream, (Takeover::Tunnel(origin), report))) =
        serve_http1(stream, client, &handover).await
    {
        let (stream, early) = (stream.stream, stream.unread);
        Box::pin(tunnel::carry(stream, early, origin.boxed(), report)).await;
    }
}

/// Reads as far as the end of the ClientHello, keeping every byte. `None` if the client leaves first.
async fn read_hello(socket: &mut TcpStream, received: &mut Vec<u8>, host: &str) -> Option<Hello> {
    let (mut acceptor, mut fed) = (rustls::server::Acceptor::default(), 0);
    let accepted = loop {
        if fed == received.len() {
            received.reserve(4096);
            socket
                .read_buf(received)
                .await
                .ok()
                .filter(|&count| count > 0)?;
        }
        let is_handshake = received[0] == 22 && received.len() <= LONGEST_HELLO;
        let Some(count) = acceptor
            .read_tls(&mut &received[fed..])
            .ok()
            .filter(|_| is_handshake)
        else {
            return Some(Hello::NotOurs);
        };
        fed += count;
        match acceptor.accept() {
            Ok(Some(accepted)) => break accepted,
            Ok(None) => {}
            Err(_) => return Some(Hello::NotOurs),
        }
    };
    let hello = accepted.client_hello();
    let speaks_http = hello
        .alpn()
        .is_none_or(|mut offered| offered.any(|name| name == b"h2" || name.starts_with(b"http/1")));
    Some(
        match hello.server_name().map(|name| name.trim_end_matches('.')) {
            _ if !speaks_http => Hello::NotOurs,
            // The client resolved the name itself. Nothing shows that the address is that name's.
            Some(name) if name != host && host.parse::<IpAddr>().is_ok() => Hello::NotOurs,
            Some(name) if !name.eq_ignore_ascii_case(host) => Hello::NamesAnotherHost,
            _ => Hello::Agrees,
        },
    )
}

fn note_refusal(target: &Target, report: &Report, error: &std::io::Error) {
    let (proxy, period) = (
        &report.client.proxy,
        report.setup.config.https.tunnel_after_refusal,
    );
    proxy
        .refused
        .0
        .lock()
        .insert(InterceptBypass::key(target), clock::now() + period.millis());
    proxy.metrics.handshakes_refused.inc();
    if !report.is_excluded() {
        let (client, host) = (target.who.address, target.site.host());
        tracing::warn!(
            "{client} refused our certificate for {host}, and is tunnelled to it for {period}: {error}"
        );
    }
}
