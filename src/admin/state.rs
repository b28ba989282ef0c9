//! What the admin port looks at, and its settings.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;

use crate::cache::{self, Cache};
use crate::config::Config;
use crate::config::values::Network;
use crate::prefetch::Prefetcher;
use crate::prefill::Orders;
use crate::proxy::Proxy;
use crate::server::Server;
use crate::stats::Stats;
use crate::telemetry::health::Health;
use crate::telemetry::metrics::Metrics;
use crate::telemetry::usage::Usage;
use crate::upstream::Uplink;
use crate::{policy, predict};

pub struct Admin {
    pub settings: ArcSwap<Settings>,
    pub server: Arc<Server>,
    pub proxy: Arc<Proxy>,
    pub cache: Arc<Cache>,
    pub uplink: Arc<Uplink>,
    pub prefetcher: Arc<Prefetcher>,
    pub orders: Orders,
    pub usage: Arc<Usage>,
    pub stats: Arc<Stats>,
    pub metrics: Arc<Metrics>,
    pub health: Health,
    /// As it was bound, which differs from the setting if that has port 0.
    pub proxy_address: SocketAddr,
    pub started: Instant,
}

pub struct Settings {
    pub(super) token: Option<String>,
    /// There the port may have no token, so the Host field is checked against DNS rebinding.
    pub(super) is_on_loopback: bool,
    /// For the rules that merge URLs, and for our name in Via.
    pub(super) cache: Arc<cache::Settings>,
    pub(super) shown: Shown,
}

/// The settings that the dashboard shows.
pub(super) struct Shown {
    pub is_offline: bool,
    pub intercepts: bool,
    pub policy: policy::Kind,
    pub predictor: predict::Kind,
    pub memory_capacity: u64,
    pub disk_capacity: u64,
    /// Clients that it does not name.
    pub excluded: Vec<Network>,
}

impl Settings {
    pub fn new(config: &Config, cache: Arc<cache::Settings>) -> Self {
        Self {
            token: config.admin.token.clone(),
            is_on_loopback: config.admin.listen.ip().is_loopback(),
            cache,
            shown: Shown {
                is_offline: config.cache.offline,
                intercepts: !config.https.intercept.is_empty(),
                policy: config.cache.policy,
                predictor: config.prefetch.predictor,
                memory_capacity: config.cache.memory.0,
                disk_capacity: config.cache.disk.0,
                excluded: config.log.exclude.clone(),
            },
        }
    }
}
