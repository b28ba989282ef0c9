//! The settings by which connections are accepted and read.

use std::net::IpAddr;

use super::timeouts::Timeouts;
use super::tls::Authority;
use crate::config::Config;
use crate::config::values::{Network, any_contains};

pub struct Settings {
    pub(super) max_connections: usize,
    max_per_client: usize,
    pub(super) max_head_bytes: usize,
    pub(super) max_fields: usize,
    pub(super) timeouts: Timeouts,
    proxy_protocol_from: Vec<Network>,
    forwarded_for_from: Vec<Network>,
    pub(super) authority: Option<Authority>,
}

impl Settings {
    pub fn new(config: &Config, authority: Option<Authority>) -> Self {
        let limits = &config.limits;
        Self {
            max_connections: limits.connections,
            max_per_client: limits.connections_per_client,
            max_head_bytes: limits.head.0 as usize,
            max_fields: limits.fields,
            timeouts: Timeouts::new(config),
            proxy_protocol_from: config.access.proxy_protocol_from.clone(),
            forwarded_for_from: config.access.forwarded_for_from.clone(),
            authority,
        }
    }

    pub(super) fn sends_proxy_protocol(&self, peer: IpAddr) -> bool {
        any_contains(&self.proxy_protocol_from, peer)
    }

    /// Whether this peer says, in either way, which client it speaks for.
    pub(super) fn names_clients(&self, peer: IpAddr) -> bool {
        self.sends_proxy_protocol(peer) || any_contains(&self.forwarded_for_from, peer)
    }

    /// A forwarder has no limit of its own, as its connections carry many clients.
    pub(super) fn is_over_client_limit(&self, client: IpAddr, connections: usize) -> bool {
        connections > self.max_per_client && !any_contains(&self.forwarded_for_from, client)
    }
}
