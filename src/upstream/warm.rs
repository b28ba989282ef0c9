//! Connections opened ahead of the tunnels that will probably want them.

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

pub struct WarmSockets {
    by_endpoint: Mutex<HashMap<String, (oneshot::Receiver<Dialled>, Instant)>>,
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

    /// Where to send the socket once it is connected, unless there is one already or there are `limit` in all.
    pub fn reserve(&self, endpoint: &str, limit: usize) -> Option<oneshot::Sender<Dialled>> {
        let mut sockets = self.by_endpoint.lock();
        (sockets.len() < limit && !sockets.contains_key(endpoint)).then(|| {
            let (sender, receiver) = oneshot::channel();
            sockets.insert(endpoint.to_owned(), (receiver, Instant::now()));
            sender
        })
    }

    /// Waits for a socket that is still connecting, which is sooner than starting another.
    pub async fn take(
        &self,
        endpoint: &str,
        may_use: impl Fn(SocketAddr) -> bool,
    ) -> Option<Dialled> {
        let (receiver, _) = self.by_endpoint.lock().remove(endpoint)?;
        let (stream, peer) = receiver.await.ok()?;
        let peeked = rustix::net::recv(&stream, &mut [0; 1], RecvFlags::PEEK | RecvFlags::DONTWAIT);
        let is_open = matches!(peeked, Err(rustix::io::Errno::AGAIN) | Ok((1, _)));
        let usable = is_open && may_use(peer);
        if usable { &self.used } else { &self.wasted }.inc();
        usable.then_some((stream, peer))
    }

    pub fn sweep(&self) {
        for (_, (mut receiver, _)) in self
            .by_endpoint
            .lock()
            .extract_if(|_, (_, since)| since.elapsed() >= LIFETIME)
        {
            self.wasted.inc_by(receiver.try_recv().is_ok().into());
        }
    }
}
