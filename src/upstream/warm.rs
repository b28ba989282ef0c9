//! Connections opened ahead of the tunnels that will probably want them.
//!
//! There is one for each endpoint at most, and nothing is ever sent on it before its tunnel comes.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use rustix::net::RecvFlags;
use tokio::net::TcpStream;
use tokio::sync::oneshot;

/// Servers hang up on a silent connection after some tens of seconds.
const LIFETIME: Duration = Duration::from_secs(10);

type Dialled = (TcpStream, SocketAddr);

struct WarmSocket {
    /// Empty while it connects, and closed if that has failed.
    dialled: oneshot::Receiver<Dialled>,
    since: Instant,
}

pub struct WarmSockets {
    by_endpoint: Mutex<HashMap<String, WarmSocket>>,
    used: Counter,
    wasted: Counter,
}

impl WarmSockets {
    pub fn new(used: Counter, wasted: Counter) -> Self {
        Self {
            by_endpoint: Mutex::default(),
            used,
            wasted,
        }
    }

    /// Where to send the socket once it is connected. `None` if the endpoint has one already, or
    /// there are `limit` in all.
    pub fn reserve(&self, endpoint: &str, limit: usize) -> Option<oneshot::Sender<Dialled>> {
        let mut sockets = self.by_endpoint.lock();
        if sockets.len() >= limit || sockets.contains_key(endpoint) {
            return None;
        }
        let (sender, dialled) = oneshot::channel();
        sockets.insert(
            endpoint.to_owned(),
            WarmSocket {
                dialled,
                since: Instant::now(),
            },
        );
        Some(sender)
    }

    /// Waits for a socket that is still connecting, which is sooner than starting another.
    pub async fn take(
        &self,
        endpoint: &str,
        may_use: impl Fn(SocketAddr) -> bool,
    ) -> Option<Dialled> {
        let socket = self.by_endpoint.lock().remove(endpoint)?;
        let (stream, peer) = socket.dialled.await.ok()?;
        if is_open(&stream) && may_use(peer) {
            self.used.inc();
            Some((stream, peer))
        } else {
            self.wasted.inc();
            None
        }
    }

    pub fn sweep(&self) {
        let mut sockets = self.by_endpoint.lock();
        for (_, mut expired) in sockets.extract_if(|_, socket| socket.since.elapsed() >= LIFETIME) {
            if expired.dialled.try_recv().is_ok() {
                self.wasted.inc();
            }
        }
    }
}

/// A server that speaks first may have left a greeting, which stays for the client.
fn is_open(stream: &TcpStream) -> bool {
    let peeked = rustix::net::recv(stream, &mut [0; 1], RecvFlags::PEEK | RecvFlags::DONTWAIT);
    matches!(peeked, Err(rustix::io::Errno::AGAIN) | Ok((1, _)))
}
