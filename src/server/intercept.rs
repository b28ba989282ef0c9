//! Turns a tunnel into a decrypted stream, if its client speaks HTTPS to the host that it named.
//!
//! A certificate is signed only for that host. Anything else is carried on unread, or refused.

use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rustls::ServerConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::state::Server;
use super::timeouts::Protocol;
use super::tls::hello::{self, Hello, Vintage};
use crate::proxy::{self, ProxyError, Transaction, TunnelTarget};
use crate::semantics::uncached::Uncached;
use crate::upstream::{Duplex, Obstacle};

/// A client that says nothing for this long waits for the server to speak first, which is not TLS.
const HELLO_TIMEOUT: Duration = Duration::from_secs(3);
/// A fatal `handshake_failure` alert.
const ALERT: [u8; 7] = [21, 3, 3, 0, 2, 2, 40];

pub struct Decrypted {
    pub stream: Box<dyn Duplex>,
    pub protocol: Protocol,
}

enum Decision {
    Decrypt(Arc<ServerConfig>),
    /// Without an obstacle, it is not HTTPS at all.
    Tunnel(Option<Obstacle>),
}

/// `received` is what the client has sent so far. `None` once the tunnel is over, having been
/// refused or carried as it is.
pub async fn intercept(
    server: &Server,
    mut socket: TcpStream,
    mut received: Vec<u8>,
    target: &TunnelTarget,
    transaction: &mut Transaction,
) -> Option<Decrypted> {
    let host = target.site.host().trim_end_matches('.');
    let hello = timeout(HELLO_TIMEOUT, hello::read(&mut socket, &mut received, host)).await;
    // The CONNECT has had its whole response, so its line is not `_ABORTED` whatever follows.
    transaction.record.is_complete = true;
    let hello = hello.unwrap_or(Some(Hello::Foreign))?;
    tracing::debug!(?hello, "the client has begun");
    let config = match decide(server, hello, &received, target, transaction).await {
        Ok(Decision::Decrypt(config)) => config,
        Ok(Decision::Tunnel(obstacle)) => {
            match server.proxy.dial(transaction, target, obstacle).await {
                Ok(origin) => {
                    proxy::carry_socket(&server.proxy, socket, &received, origin, transaction).await
                }
                Err(cause) => {
                    tracing::debug!(%cause, "the tunnel cannot be opened");
                    transaction.record.status = ProxyError::from(cause).status().as_u16();
                }
            }
            return None;
        }
        Err(error) => {
            transaction.record.status = error.status().as_u16();
            if !transaction.record.is_excluded() {
                tracing::warn!("cannot intercept {}: {error}", target.site.authority());
            }
            _ = timeout(HELLO_TIMEOUT, socket.write_all(&ALERT)).await;
            return None;
        }
    };
    // A client that gave up while the origin was being checked has refused nothing.
    if matches!(socket.try_read_buf(&mut received), Ok(0)) {
        return None;
    }

    let limit = server.timeouts.load().head;
    match timeout(limit, shake_hands(socket, received, config))
        .await
        .ok()?
    {
        Ok(decrypted) => Some(decrypted),
        Err(error) => {
            server
                .proxy
                .note_refused_certificate(transaction, target, &error);
            None
        }
    }
}

async fn decide(
    server: &Server,
    hello: Hello,
    received: &[u8],
    target: &TunnelTarget,
    transaction: &Transaction,
) -> Result<Decision, ProxyError> {
    let unfit = |cause| {
        Ok(Decision::Tunnel(Some(Obstacle::new(
            Uncached::ClientTls,
            cause,
        ))))
    };
    let vintage = match hello {
        Hello::Foreign => return Ok(Decision::Tunnel(None)),
        Hello::Incompatible => {
            return unfit("A client has no TLS 1.2, or cannot use our key's curve.".to_owned());
        }
        Hello::NamesAnotherHost => return Err(ProxyError::Misdirected),
        Hello::Agrees(vintage) => vintage,
    };
    let config = match certificate(server, target.site.host().trim_end_matches('.')) {
        Ok(config) => config,
        Err(error) => return unfit(format!("There is no certificate for it: {error}.")),
    };
    if vintage == Vintage::Other
        && let Err(error) = hello::can_answer(received, config.clone())
    {
        return unfit(format!("A client cannot use our TLS: {error}."));
    }
    Ok(
        match server
            .proxy
            .probe_origin(transaction, target, received)
            .await?
        {
            None => Decision::Decrypt(config),
            obstacle => Decision::Tunnel(obstacle),
        },
    )
}

fn certificate(server: &Server, host: &str) -> anyhow::Result<Arc<ServerConfig>> {
    let settings = server.settings.load();
    // A reload since the CONNECT may have taken it away.
    let authority = settings.authority.as_ref().context("there is no CA")?;
    authority.server_config(host)
}

/// rustls is given the ClientHello a second time, from `received`.
async fn shake_hands(
    socket: TcpStream,
    received: Vec<u8>,
    config: Arc<ServerConfig>,
) -> std::io::Result<Decrypted> {
    let (from_client, to_client) = socket.into_split();
    let replayed = tokio::io::join(Cursor::new(received).chain(from_client), to_client);
    let stream = TlsAcceptor::from(config).accept(replayed).await?;
    let (_, session) = stream.get_ref();
    let protocol = match session.alpn_protocol() {
        Some(b"h2") => Protocol::Http2,
        _ => Protocol::Http1,
    };
    Ok(Decrypted {
        stream: Box::new(stream),
        protocol,
    })
}
