//! Connections from clients: accepting them, and serving HTTP on them.

mod gateway;
mod heads;
mod listen;
mod proxy_protocol;
mod repair;
mod serve;
mod stream;
mod turns;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use http::{HeaderMap, Request, Version, header};
use hyper::body::{Body, Incoming};
use parking_lot::Mutex;

use self::heads::Heads;
pub use self::listen::{ConnectionLimiter, accept, listen};
pub use self::serve::{serve_http1, serve_http2};
pub use self::stream::ClientStream;
pub use self::turns::end_burst;
use super::Proxy;
use super::report::Report;
use super::tunnel::Takeover;
use crate::prefetch::Profile;
use crate::semantics::url::Url;

/// Where a request leaves what the connection is to become.
pub type Handover = Mutex<Option<(Takeover, Box<Report>)>>;

/// One connection.
pub struct Connection {
    pub proxy: Arc<Proxy>,
    /// The socket's other end, and the client, which differ behind a load balancer.
    pub peer: IpAddr,
    pub address: IpAddr,
    pub local: SocketAddr,
    pub intercepted: Option<Intercepted>,
    pub activity: Activity,
    /// Weak, because the report in it refers back to this.
    pub handover: Weak<Handover>,
    pub heads: Mutex<Heads>,
    pin: OnceLock<u64>,
    profile: Mutex<Option<Arc<Profile>>>,
}

/// The CONNECT that a decrypted connection began with.
pub struct Intercepted {
    pub site: Url,
    pub user: Option<Arc<str>>,
}

#[derive(Default)]
pub struct Activity {
    begun: AtomicU64,
    ended: AtomicU64,
    had_body: AtomicBool,
    is_http10: AtomicBool,
    /// Whether bytes have come since the last request began.
    has_news: AtomicBool,
    /// Whether the last response has been written to the socket, to its end.
    is_flushed: AtomicBool,
}

impl Connection {
    pub fn new(
        proxy: Arc<Proxy>,
        (peer, address, local): (IpAddr, IpAddr, SocketAddr),
        intercepted: Option<Intercepted>,
    ) -> (Arc<Self>, Arc<Handover>) {
        let slot = Arc::default();
        let (activity, handover, heads, pin, profile) = (
            Activity::default(),
            Arc::downgrade(&slot),
            Mutex::default(),
            OnceLock::new(),
            Mutex::default(),
        );
        (
            Arc::new(Self {
                proxy,
                peer,
                address,
                local,
                intercepted,
                activity,
                handover,
                heads,
                pin,
                profile,
            }),
            slot,
        )
    }

    /// Among many connections, each holds hyper's buffers as briefly as it can: not while idle, nor to wait its turn.
    fn is_in_crowd(&self) -> bool {
        const CROWD: i64 = 256;
        self.proxy.metrics.connections.get() > CROWD
    }

    /// NTLM and Negotiate sign in a connection, not a request. From then on this client connection has origin
    /// connections of its own, and nothing that it fetches is shared.
    pub fn pin(&self, request: &HeaderMap) -> Option<u64> {
        if request
            .get(header::AUTHORIZATION)
            .is_some_and(|value| super::cache::signs_in_connection(value.as_bytes()))
        {
            self.pin.get_or_init(|| fastrand::u64(..));
        }
        self.pin.get().copied()
    }

    /// Requests on one connection mostly have the same, so it is copied only when it changes.
    pub fn profile(&self, request: &HeaderMap) -> Arc<Profile> {
        let mut last = self.profile.lock();
        last.take_if(|profile| !profile.describes(request));
        last.get_or_insert_with(|| Arc::new(Profile::of(request)))
            .clone()
    }
}

impl Activity {
    pub fn begin(&self, request: &Request<Incoming>) {
        self.had_body
            .store(!request.body().is_end_stream(), Relaxed);
        self.is_http10
            .store(request.version() == Version::HTTP_10, Relaxed);
        self.has_news.store(false, Relaxed);
        self.is_flushed.store(false, Relaxed);
        self.begun.fetch_add(1, Relaxed);
    }

    pub fn end(&self) {
        self.ended.fetch_add(1, Relaxed);
    }

    fn is_idle(&self) -> bool {
        self.begun.load(Relaxed) == self.ended.load(Relaxed)
    }

    /// Whether hyper holds nothing of this connection that would be missed.
    fn is_at_rest(&self) -> bool {
        self.is_between_requests() && self.is_flushed.load(Relaxed) && !self.has_news.load(Relaxed)
    }

    /// Whether the next byte from the client can only belong to a request's head.
    fn is_between_requests(&self) -> bool {
        self.is_idle() && !self.had_body.load(Relaxed)
    }
}
