//! What the handling of all requests shares.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::intercept_bypass::InterceptBypass;
use super::settings::Settings;
use super::tunnelled::TunnelledHosts;
use crate::cache::Cache;
use crate::telemetry::record::Telemetry;
use crate::upstream::Upstream;

pub struct Proxy {
    pub(super) settings: ArcSwap<Settings>,
    pub(super) cache: Arc<Cache>,
    pub(super) upstream: Arc<Upstream>,
    pub(super) telemetry: Arc<Telemetry>,
    pub(super) intercept_bypass: InterceptBypass,
    pub tunnelled_hosts: TunnelledHosts,
}

impl Proxy {
    pub fn new(
        settings: Settings,
        cache: Arc<Cache>,
        upstream: Arc<Upstream>,
        telemetry: Arc<Telemetry>,
    ) -> Self {
        Self {
            settings: ArcSwap::from_pointee(settings),
            cache,
            upstream,
            telemetry,
            intercept_bypass: InterceptBypass::default(),
            tunnelled_hosts: TunnelledHosts::default(),
        }
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    /// Requests in progress finish under the settings that they began with.
    pub fn reconfigure(&self, settings: Settings) {
        self.settings.store(Arc::new(settings));
        self.upstream.obstacles.forget_unverified();
        self.close_idle();
    }

    /// Gives back the descriptors that idle connections to origins hold.
    pub fn close_idle(&self) {
        self.upstream.close_idle();
    }
}
