//! The request path, tunnels, interception, and who may connect.

mod admit;
mod body;
mod cache;
mod client;
mod local;
mod passwords;
mod refusal;
mod report;
mod request;
mod setup;
mod splice;
mod tls;
mod tunnel;
mod upgrade;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;

pub use self::admit::{Identity, has_passed};
pub use self::cache::ahead;
pub use self::client::{accept, listen};
pub use self::passwords::basic_credentials;
pub use self::setup::Setup;
use crate::prefetch::Inbox;
pub use crate::server::batch::end_burst;
use crate::server::gauge::Gauge;
use crate::server::timeouts::Timeouts;
use crate::store::Store;
use crate::telemetry::access_log::AccessLog;
use crate::telemetry::metrics::Metrics;
use crate::upstream::Upstream;

/// What all requests share.
pub struct Proxy {
    pub setup: ArcSwap<Setup>,
    pub store: Arc<Store>,
    pub upstream: Upstream,
    pub log: Arc<AccessLog>,
    pub learner: Inbox,
    pub metrics: Arc<Metrics>,
    pub connections: Gauge,
    pub unfinished: Gauge,
    timeouts: Arc<ArcSwap<Timeouts>>,
    census: client::ConnectionLimiter,
    refused: tls::InterceptBypass,
    outages: cache::Outages,
    is_stopping: AtomicBool,
}

impl Proxy {
    /// `listeners` are the proxy port's address and the admin port's.
    pub fn new(
        setup: Setup,
        data_dir: &Path,
        listeners: [SocketAddr; 2],
    ) -> anyhow::Result<Arc<Self>> {
        let metrics = Arc::<Metrics>::default();
        Ok(Arc::new(Self {
            store: Store::open(&setup.config, data_dir, &metrics)?,
            upstream: Upstream::new(listeners, metrics.clone()),
            log: AccessLog::start(
                &setup.config.log,
                data_dir,
                metrics.log_lines_dropped.clone(),
            )?,
            learner: Inbox::new(metrics.learner_events_dropped.clone()),
            connections: Gauge::default(),
            unfinished: Gauge::default(),
            timeouts: Arc::new(ArcSwap::from_pointee(Timeouts::new(&setup.config))),
            setup: ArcSwap::from_pointee(setup),
            metrics,
            census: client::ConnectionLimiter::default(),
            refused: tls::InterceptBypass::default(),
            outages: cache::Outages::default(),
            is_stopping: AtomicBool::new(false),
        }))
    }

    /// Requests in progress finish under the setup that they began with.
    pub fn reconfigure(&self, setup: Setup) {
        self.store.reconfigure(&setup.config);
        self.log.reconfigure(&setup.config.log);
        self.timeouts.store(Arc::new(Timeouts::new(&setup.config)));
        self.setup.store(Arc::new(setup));
        self.upstream.close_idle();
    }

    pub fn begin_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }
}
