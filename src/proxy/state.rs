//! What the handling of all requests shares.

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::watch;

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
    /// Those that a rule has kept from being tunnelled, so that each gets one warning.
    pub(super) unreadable_hosts: TunnelledHosts,
    /// Tells open tunnels that the rules may now judge them differently.
    pub(super) review: watch::Sender<()>,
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
            unreadable_hosts: TunnelledHosts::default(),
            review: watch::Sender::new(()),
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
        self.review.send_replace(());
    }

    /// To be called when a minute has begun.
    pub fn review_tunnels(&self) {
        if self.settings.load().access.can_change_by_itself() {
            self.review.send_replace(());
        }
    }

    /// Takes up the lists of hosts that have changed, and so blocks.
    pub fn refresh_lists(&self) {
        if self.settings().access.refresh_lists() {
            self.review_tunnels();
        }
    }

    /// Whether this connection is one of our own to an origin.
    pub fn has_dialled(&self, from: SocketAddr, to: SocketAddr) -> bool {
        let own = self.upstream.uplink.own_sockets.get();
        own.is_some_and(|own| own.contains(&(from, to)))
    }

    /// Gives back the descriptors that idle connections to origins hold.
    pub fn close_idle(&self) {
        self.upstream.close_idle();
    }
}
