//! Follows one connection from its acceptance to its close: HTTP/1, and then perhaps a tunnel, in
//! which there may be HTTP again.
//!
//! What most connections never come to is boxed, so that an idle one costs little memory.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::timeout;
use tracing::Instrument;

use super::connection::Handover;
use super::gate::Released;
use super::gauge::GaugeGuard;
use super::http::{Ending, serve_http1, serve_http2};
use super::intercept::{Decrypted, intercept};
use super::state::Server;
use super::timeouts::{self, Protocol};
use super::{proxy_protocol, transparent};
use crate::proxy::{self, ConnectionInfo, Ingress, ProxyError, Takeover};

/// Which of the proxy's ports a connection has come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Explicit,
    Transparent,
}

pub struct Accepted {
    pub peer: IpAddr,
    pub port: Port,
    /// Whether there were `limits.connections` already.
    pub is_over_limit: bool,
    /// Counts against `limits.connections` until the connection's task ends.
    pub _counted: GaugeGuard,
}

/// An error means that the client was gone, or silent, before its first request.
pub async fn run(server: Arc<Server>, mut socket: TcpStream, accepted: Accepted) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let peer = accepted.peer;
    let local = socket.local_addr()?;
    let client = match accepted.port {
        Port::Explicit => identify(&server, &mut socket, peer).await?,
        Port::Transparent => peer,
    };
    let counted = server.limiter.count(client);
    let refusal = if server
        .settings
        .load()
        .is_over_client_limit(client, counted.number)
    {
        Some(ProxyError::TooManyFromClient)
    } else {
        accepted
            .is_over_limit
            .then_some(ProxyError::TooManyConnections)
    };
    if let Some(page) = refusal.map(|refusal| refusal.to_http1_bytes(&server.proxy.settings())) {
        server.refused.inc();
        Box::pin(timeouts::close(socket, &page)).await;
        return Ok(());
    }

    let ingress = match accepted.port {
        Port::Explicit => Ingress::Explicit,
        Port::Transparent => match Box::pin(transparent::ingress(&server, &socket)).await? {
            Ok(ingress) => ingress,
            Err(error) => {
                Box::pin(timeouts::close(
                    socket,
                    &error.to_http1_bytes(&server.proxy.settings()),
                ))
                .await;
                return Ok(());
            }
        },
    };
    let info = || ConnectionInfo::new(peer, client, local, ingress.clone());
    if let Ingress::Transparent {
        destination,
        is_tunnel: true,
    } = ingress
    {
        let opening = transparent::open_tunnel(server.clone(), socket, info(), destination);
        if let Some((released, handover)) = Box::pin(opening).await {
            Box::pin(take_over(server.clone(), released, handover, info())).await;
        }
        return Ok(());
    }
    let taking_over = match serve_http1(socket, server.clone(), info()).await {
        Ending::Closed => return Ok(()),
        // With no time to linger, closing the socket sends a reset.
        Ending::NeedsReset(socket) => return socket.set_zero_linger(),
        Ending::TakenOver(released, handover) => {
            Box::pin(take_over(server.clone(), released, handover, info()))
        }
    };
    taking_over.await;
    Ok(())
}

/// The client's address, which a load balancer gives before anything else.
async fn identify(server: &Server, socket: &mut TcpStream, peer: IpAddr) -> io::Result<IpAddr> {
    if !server.settings.load().sends_proxy_protocol(peer) {
        return Ok(peer);
    }
    let limit = server.timeouts.load().head;
    let named = Box::pin(timeout(limit, proxy_protocol::read(socket))).await??;
    Ok(named.unwrap_or(peer))
}

async fn take_over(
    server: Arc<Server>,
    released: Released<TcpStream>,
    handover: Handover,
    outer: ConnectionInfo,
) {
    let Released { stream, unread } = released;
    let Handover {
        takeover,
        mut request,
    } = handover;
    let transaction = &mut request.transaction;
    let span = transaction.record.span.clone();
    let target = match takeover {
        Takeover::Tunnel(origin) => {
            return proxy::carry_socket(&server.proxy, stream, &unread, origin, transaction)
                .instrument(span)
                .await;
        }
        Takeover::Intercept(target) => target,
    };
    let handshake = intercept(&server, stream, unread.to_vec(), &target, transaction);
    let Some(decrypted) = Box::pin(handshake.instrument(span)).await else {
        return;
    };
    let ingress = Ingress::Intercepted {
        site: target.site,
        user: transaction.record.user,
    };
    let info = ConnectionInfo::new(outer.peer, transaction.client.address, outer.local, ingress);
    // The CONNECT is logged now, and each request inside by itself.
    drop(request);
    Box::pin(serve_decrypted(server, decrypted, info)).await;
}

async fn serve_decrypted(server: Arc<Server>, decrypted: Decrypted, info: ConnectionInfo) {
    if decrypted.protocol == Protocol::Http2 {
        return Box::pin(serve_http2(decrypted.stream, server, info)).await;
    }
    // Without our close_notify, TLS itself shows that a response was cut short.
    if let Ending::TakenOver(released, mut handover) =
        serve_http1(decrypted.stream, server.clone(), info).await
        && let Takeover::Tunnel(origin) = handover.takeover
    {
        let transaction = &mut handover.request.transaction;
        let span = transaction.record.span.clone();
        let carrying = proxy::carry(
            &server.proxy,
            released.stream,
            &released.unread,
            origin,
            transaction,
        );
        Box::pin(carrying.instrument(span)).await;
    }
}
