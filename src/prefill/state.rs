//! What all prefills share, and their settings.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::acl::{InterceptRules, Principal};
use crate::cache::{self, Cache};
use crate::config::Config;
use crate::config::sections::Prefill;
use crate::config::values::Network;
use crate::telemetry::metrics::Metrics;
use crate::upstream::Upstream;

pub struct Prefiller {
    pub settings: ArcSwap<Settings>,
    pub cache: Arc<Cache>,
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<Metrics>,
}

pub struct Settings {
    pub(super) prefill: Prefill,
    pub(super) cache: Arc<cache::Settings>,
    pub(super) intercept: Arc<InterceptRules>,
    /// The most that are read of the log.
    pub(super) lines: u64,
    pub(super) excluded: Vec<Network>,
}

impl Settings {
    pub fn new(
        config: &Config,
        cache: Arc<cache::Settings>,
        intercept: Arc<InterceptRules>,
    ) -> Self {
        Self {
            prefill: config.prefill.clone(),
            cache,
            intercept,
            lines: config.learn.lines,
            excluded: config.log.exclude.clone(),
        }
    }

    /// The operator may reach what a program on this machine may.
    pub(super) fn operator(&self) -> Principal {
        let loopback = IpAddr::from(Ipv4Addr::LOCALHOST);
        self.cache.upstream.access.principal(loopback, loopback)
    }
}
