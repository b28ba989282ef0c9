//! What all connections share: the proxy that answers them, their limits, and the stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use prometheus_client::metrics::counter::Counter;
use tokio::time::sleep;

use super::gauge::Gauge;
use super::limiter::ConnectionLimiter;
use super::settings::Settings;
use super::timeouts::Timeouts;
use crate::proxy::Proxy;

pub struct Server {
    pub(super) settings: ArcSwap<Settings>,
    /// Those of `settings`, for the streams, which know nothing else of the server.
    pub(super) timeouts: Arc<ArcSwap<Timeouts>>,
    pub(super) proxy: Arc<Proxy>,
    pub(super) connections: Gauge,
    /// What a stop waits for: see [`Load::unfinished`].
    pub(super) unfinished: Gauge,
    pub(super) limiter: ConnectionLimiter,
    /// Of connections over a limit.
    pub(super) refused: Counter,
    is_stopping: AtomicBool,
    has_met_loop: AtomicBool,
}

pub struct Load {
    pub connections: usize,
    /// Requests and tunnels in progress, and responses waiting to be written.
    pub unfinished: usize,
}

impl Server {
    pub fn new(settings: Settings, proxy: Arc<Proxy>, refused: Counter) -> Self {
        Self {
            timeouts: Arc::new(ArcSwap::from_pointee(settings.timeouts)),
            settings: ArcSwap::from_pointee(settings),
            proxy,
            connections: Gauge::default(),
            unfinished: Gauge::default(),
            limiter: ConnectionLimiter::default(),
            refused,
            is_stopping: AtomicBool::new(false),
            has_met_loop: AtomicBool::new(false),
        }
    }

    /// Open connections take up the new timeouts, and keep their limits on a head.
    pub fn reconfigure(&self, settings: Settings) {
        self.timeouts.store(Arc::new(settings.timeouts));
        self.settings.store(Arc::new(settings));
    }

    /// Once, as every connection would say the same.
    pub(super) fn warn_of_loop(&self) {
        if !self.has_met_loop.swap(true, Relaxed) {
            tracing::warn!(
                "the firewall redirects the proxy's own connections back to it; leave its user out of the redirect"
            );
        }
    }

    pub fn load(&self) -> Load {
        Load {
            connections: self.connections.get(),
            unfinished: self.unfinished.get(),
        }
    }

    /// From now on, each response closes its connection.
    pub fn begin_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    /// Waits until nothing is unfinished. The caller sets the limit.
    pub async fn drain(&self) {
        const LOOK_EVERY: Duration = Duration::from_millis(10);
        debug_assert!(self.is_stopping());
        // A response that has just been handed over counts again only if its write blocks, so look
        // twice.
        for _ in 0..2 {
            while self.unfinished.get() > 0 {
                sleep(LOOK_EVERY).await;
            }
            sleep(LOOK_EVERY).await;
        }
    }
}
