//! Accepts connections, within the limits on their number.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;

use super::{Connection, gateway, proxy_protocol, serve_http1};
use crate::config::values::any_contains;
use crate::proxy::refusal::ProxyError;
use crate::proxy::tunnel::{self, Takeover};
use crate::proxy::{Proxy, tls};
use crate::server::gauge::GaugeGuard;

const BACKLOG: u32 = 16_384;
const ACCEPT_BACK_OFF: Duration = Duration::from_millis(50);
/// Connections over the limit that are still told so. Any more are just closed.
const MAX_BEING_REFUSED: usize = 256;

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub async fn accept(proxy: Arc<Proxy>, listener: TcpListener) {
    let (mut gateway, mut warned_at) = (gateway::Watch::new(), 0);
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let limit = proxy.setup.load().config.limits.connections;
                if proxy.connections.get() >= limit.saturating_add(MAX_BEING_REFUSED) {
                    proxy.metrics.connections_refused.inc();
                    continue;
                }
                let (counted, peer) = (proxy.connections.raise(), peer.ip().to_canonical());
                let is_over_limit = proxy.connections.get() > limit;
                gateway.notice(peer, &proxy.setup.load().config.access);
                tokio::spawn(run(proxy.clone(), stream, peer, is_over_limit, counted));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if crate::base::clock::now() > warned_at + 60_000 {
                    warned_at = crate::base::clock::now();
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                proxy.upstream.close_idle();
                tokio::time::sleep(ACCEPT_BACK_OFF).await;
            }
        }
    }
}

async fn run(
    proxy: Arc<Proxy>,
    mut socket: TcpStream,
    peer: IpAddr,
    is_over_limit: bool,
    _counted: GaugeGuard,
) -> Option<()> {
    let setup = proxy.setup.load_full();
    let (access, limits) = (&setup.config.access, &setup.config.limits);
    socket.set_nodelay(true).ok()?;
    let address = match any_contains(&access.proxy_protocol_from, peer) {
        true => Box::pin(timeout(
            limits.head_timeout.0,
            proxy_protocol::read(&mut socket),
        ))
        .await
        .ok()?
        .ok()?
        .unwrap_or(peer),
        false => peer,
    };
    let seat = proxy.census.enter(address);
    // Such a peer's connections carry many clients.
    let is_greedy = seat.number > limits.connections_per_client
        && !any_contains(&access.forwarded_for_from, address);
    let (client, handover) = Connection::new(
        proxy.clone(),
        (peer, address, socket.local_addr().ok()?),
        None,
    );

    if is_over_limit || is_greedy {
        proxy.metrics.connections_refused.inc();
        let refusal = if is_greedy {
            ProxyError::TooManyFromClient
        } else {
            ProxyError::TooManyConnections
        };
        Box::pin(crate::server::timeouts::close(
            socket,
            &refusal.to_http1_bytes(&setup),
        ))
        .await;
        return None;
    }
    drop(setup);

    let (stream, (takeover, report)) = serve_http1(socket, client, &handover).await?;
    let (socket, early) = (stream.stream, stream.unread);
    match takeover {
        Takeover::Tunnel(origin) => {
            Box::pin(tunnel::carry_plain(socket, early, origin, report)).await
        }
        Takeover::Intercept(target) => {
            Box::pin(tls::intercept(socket, early, target, report)).await
        }
    }
    Some(())
}

/// How many connections each client has.
#[derive(Default)]
pub struct ConnectionLimiter(DashMap<IpAddr, usize, foldhash::fast::RandomState>);

struct Seat<'a> {
    census: &'a ConnectionLimiter,
    client: IpAddr,
    number: usize,
}

impl ConnectionLimiter {
    fn enter(&self, client: IpAddr) -> Seat<'_> {
        let number = *self
            .0
            .entry(client)
            .and_modify(|count| *count += 1)
            .or_insert(1);
        Seat {
            census: self,
            client,
            number,
        }
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.census.0.remove_if_mut(&self.client, |_, count| {
            *count -= 1;
            *count == 0
        });
    }
}
