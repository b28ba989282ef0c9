//! Connections from clients: accepting them, and serving HTTP on them.

mod gateway;

mod listen;
mod proxy_protocol;

mod serve;

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock, Weak};

use http::{HeaderMap, header};

use parking_lot::Mutex;

pub use self::listen::{ConnectionLimiter, accept, listen};
pub use self::serve::{serve_http1, serve_http2};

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
    pub requests: crate::server::gauge::Gauge,
    is_http10: AtomicBool,
    /// Weak, because the report in it refers back to this.
    pub handover: Weak<Handover>,

    pin: OnceLock<u64>,
    profile: Mutex<Option<Arc<Profile>>>,
}

/// The CONNECT that a decrypted connection began with.
pub struct Intercepted {
    pub site: Url,
    pub user: Option<Arc<str>>,
}

impl Connection {
    pub fn new(
        proxy: Arc<Proxy>,
        (peer, address, local): (IpAddr, IpAddr, SocketAddr),
        intercepted: Option<Intercepted>,
    ) -> (Arc<Self>, Arc<Handover>) {
        let slot = Arc::default();
        let connection = Self {
            proxy,
            peer,
            address,
            local,
            intercepted,
            requests: Default::default(),
            is_http10: Default::default(),
            handover: Arc::downgrade(&slot),
            pin: OnceLock::new(),
            profile: Mutex::default(),
        };
        (Arc::new(connection), slot)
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
