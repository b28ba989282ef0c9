//! Connections that the firewall has redirected to us, from clients that know of no proxy.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::{Method, Request};
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tracing::Instrument;

use super::connection::{Connection, Handover};
use super::gate::Released;
use super::state::Server;
use super::timeouts;
use super::tls::hello;
use crate::proxy::{ClientRequest, ConnectionInfo, Ingress, ProxyError};
use crate::upstream::Upload;

/// A fatal `access_denied` alert, and one for any other trouble.
const ACCESS_DENIED: [u8; 7] = [21, 3, 3, 0, 2, 2, 49];
const INTERNAL_ERROR: [u8; 7] = [21, 3, 3, 0, 2, 2, 80];

/// Waits for the client's first byte. The outer error means that none came.
pub async fn ingress(
    server: &Server,
    socket: &TcpStream,
) -> io::Result<Result<Ingress, ProxyError>> {
    let mut first = [0];
    timeout(server.timeouts.load().head, socket.peek(&mut first)).await??;
    let local = canonical(socket.local_addr()?);
    let Some(destination) = original_destination(socket, local).filter(|&it| it != local) else {
        return Ok(Err(ProxyError::BadRequest(
            "this port takes only connections that the firewall has redirected",
        )));
    };
    // A socket of ours is noted before anything is sent on it.
    if server
        .proxy
        .has_dialled(canonical(socket.peer_addr()?), destination)
    {
        server.warn_of_loop();
        return Ok(Err(ProxyError::Loop));
    }
    Ok(Ok(Ingress::Transparent {
        destination,
        // Much that is not TLS uses 443 too, and is carried as it is.
        is_tunnel: first == [hello::HANDSHAKE] || destination.port() == 443,
    }))
}

#[cfg(target_os = "linux")]
fn original_destination(socket: &TcpStream, local: SocketAddr) -> Option<SocketAddr> {
    let socket = SockRef::from(socket);
    let original = match local {
        SocketAddr::V4(_) => socket.original_dst_v4(),
        SocketAddr::V6(_) => socket.original_dst_v6(),
    };
    original.ok()?.as_socket().map(canonical)
}

#[cfg(not(target_os = "linux"))]
fn original_destination(_: &TcpStream, _: SocketAddr) -> Option<SocketAddr> {
    None
}

/// A listener on `[::]` gives IPv4 addresses in IPv6 form.
fn canonical(address: SocketAddr) -> SocketAddr {
    (address.ip().to_canonical(), address.port()).into()
}

/// Treats the connection as a CONNECT to the name in its ClientHello, or else to its address.
/// `None` if that is refused.
pub async fn open_tunnel(
    server: Arc<Server>,
    mut socket: TcpStream,
    info: ConnectionInfo,
    destination: SocketAddr,
) -> Option<(Released<TcpStream>, Handover)> {
    let mut received = Vec::new();
    let reading = hello::server_name(&mut socket, &mut received);
    let name = timeout(server.timeouts.load().head, reading).await.ok()??;
    let authority = name.map_or_else(
        || destination.to_string(),
        |name| format!("{name}:{}", destination.port()),
    );
    let (mut head, ()) = Request::builder()
        .method(Method::CONNECT)
        .uri(authority)
        .body(())
        .ok()?
        .into_parts();

    let connection = Connection::new(server, info, None);
    let proxy = &connection.server.proxy;
    let mut request = connection.track(proxy.begin(&connection.info, &mut head));
    let mut connect = ClientRequest {
        head,
        raw_head: Bytes::new(),
        upload: Upload::default(),
    };
    let transaction = &mut request.transaction;
    let span = transaction.record.span.clone();
    let handled = proxy
        .handle(transaction, &connection.info, &mut connect)
        .instrument(span)
        .await;
    transaction.record.status = handled.response.status().as_u16();
    let Some(takeover) = handled.takeover else {
        transaction.record.is_complete = true;
        drop(request);
        let is_denied = handled.response.status().is_client_error();
        timeouts::close(
            socket,
            if is_denied {
                &ACCESS_DENIED
            } else {
                &INTERNAL_ERROR
            },
        )
        .await;
        return None;
    };
    let released = Released {
        stream: socket,
        unread: received.into(),
    };
    Some((released, Handover { takeover, request }))
}
