//! What the requests on one connection share.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use http::HeaderMap;
use parking_lot::Mutex;

use super::gate::GateControl;
use super::gauge::{Gauge, GaugeGuard};
use super::state::Server;
use crate::proxy::{ConnectionInfo, Takeover, Transaction};
use crate::semantics::connection_auth;

pub struct Connection {
    pub server: Arc<Server>,
    pub info: ConnectionInfo,
    /// `None` for HTTP/2.
    pub gate: Option<Arc<GateControl>>,
    /// Those in progress. While there is none, the connection is idle.
    pub requests: Gauge,
    /// Of the last request.
    pub is_http10: AtomicBool,
    /// Where a request leaves what the connection is to become.
    pub handover: Mutex<Option<Handover>>,
    /// A random number that keeps this connection's origin connections apart in the pool.
    pin: OnceLock<u64>,
}

/// A request that has begun. It counts for its connection and for a stop until it is dropped.
pub struct InProgress {
    pub transaction: Transaction,
    _counted: [GaugeGuard; 2],
}

pub struct Handover {
    pub takeover: Takeover,
    /// The CONNECT or the upgrade, which is reported when its tunnel closes.
    pub request: Box<InProgress>,
}

impl Connection {
    pub fn new(server: Arc<Server>, info: ConnectionInfo, gate: Option<Arc<GateControl>>) -> Self {
        Self {
            server,
            info,
            gate,
            requests: Gauge::default(),
            is_http10: AtomicBool::new(false),
            handover: Mutex::default(),
            pin: OnceLock::new(),
        }
    }

    pub fn track(&self, transaction: Transaction) -> Box<InProgress> {
        Box::new(InProgress {
            transaction,
            _counted: [self.requests.raise(), self.server.unfinished.raise()],
        })
    }

    /// NTLM and Negotiate sign in a connection, not a request. From then on this client connection
    /// has origin connections of its own, and nothing that it fetches is shared.
    pub fn pin(&self, request: &HeaderMap) -> Option<u64> {
        if connection_auth::is_used(request) {
            self.pin.get_or_init(|| fastrand::u64(..));
        }
        self.pin.get().copied()
    }
}
