//! Accepts connections, within the limit on their number.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpSocket};

use super::lifecycle::Port;
use super::state::Server;
use super::{gateway, lifecycle};

/// A room full of browsers may all connect at once.
const BACKLOG: u32 = 16_384;
#[cfg(target_os = "linux")]
const MAX_UNSENT: u32 = 1 << 20;
const ACCEPT_BACK_OFF: Duration = Duration::from_millis(50);
const WARN_EVERY: Duration = Duration::from_secs(60);
/// Connections over the limit that are still told so. Any more are just closed.
const MAX_BEING_REFUSED: usize = 256;

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            // On a machine without IPv6, every address is every IPv4 address.
            Err(_) if address.ip().is_unspecified() => {
                return listen((Ipv4Addr::UNSPECIFIED, address.port()).into());
            }
            made => made?,
        },
    };
    socket.set_reuseaddr(true)?;
    // Connections inherit it. Without it they hold megabytes for a client that has paused, all of
    // which crossed the link and may never be read.
    #[cfg(target_os = "linux")]
    {
        _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT);
    }
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub async fn accept(server: Arc<Server>, listener: TcpListener, port: Port) {
    let mut gateway = gateway::Watch::new();
    let mut warned_at: Option<Instant> = None;
    loop {
        let (socket, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                if warned_at.is_none_or(|at| at.elapsed() > WARN_EVERY) {
                    warned_at = Some(Instant::now());
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                // Most likely the descriptors have run out.
                server.proxy.close_idle();
                tokio::time::sleep(ACCEPT_BACK_OFF).await;
                continue;
            }
        };
        let settings = server.settings.load();
        if server.connections.get() >= settings.max_connections.saturating_add(MAX_BEING_REFUSED) {
            server.refused.inc();
            continue;
        }
        let peer = peer.ip().to_canonical();
        if !settings.names_clients(peer) {
            gateway.notice(peer);
        }
        let accepted = lifecycle::Accepted {
            is_over_limit: server.connections.get() >= settings.max_connections,
            _counted: server.connections.raise(),
            peer,
            port,
        };
        tokio::spawn(lifecycle::run(server.clone(), socket, accepted));
    }
}
