//! What the requests on one connection share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::gate::GateControl;
use super::gauge::{Gauge, GaugeGuard};
use super::state::Server;
use crate::proxy::{ConnectionInfo, Takeover, Transaction};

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
    /// Tells an HTTP/2 connection to close once its requests have ended.
    pub closing: Notify,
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
            closing: Notify::new(),
        }
    }

    pub fn track(&self, transaction: Transaction) -> Box<InProgress> {
        Box::new(InProgress {
            transaction,
            _counted: [self.requests.raise(), self.server.unfinished.raise()],
        })
    }
}
