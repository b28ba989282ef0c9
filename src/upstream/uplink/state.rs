//! What all sockets share with the ticker, and what the rest of the proxy may know of the link.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dashmap::DashSet;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::flow::Flow;
use crate::base::bit_rate::LinkRate;
use crate::link::{Estimate, Priority, Rate};
use crate::telemetry::metrics::Metrics;

/// A private address can lie beyond the link, as over a VPN. One that answers sooner does not.
const LAN_ROUND_TRIP: Duration = Duration::from_millis(3);
/// In bytes a second: 100 Mbit/s. On a faster link, one more handshake costs more than it saves.
const NARROW_BELOW: f64 = 12.5e6;

/// The other end of a socket.
#[derive(Clone, Copy)]
pub struct Hop<'a> {
    pub host: &'a str,
    pub address: IpAddr,
    pub is_parent: bool,
}

/// A client whose connections are busy on the link.
#[derive(Clone, Debug)]
pub struct User {
    pub client: IpAddr,
    pub rate: Rate,
    pub connections: u32,
    /// Of those connections.
    pub tunnels: u32,
    pub prefetches: u32,
    /// Of the fastest.
    pub host: Arc<str>,
}

pub struct Uplink {
    setting: Mutex<LinkRate>,
    /// Flows that have become busy since the last tick. Each is here once at most.
    pub(super) woken: Mutex<Vec<Arc<Flow>>>,
    pub(super) has_woken: Notify,
    pub(super) estimate: Mutex<Estimate>,
    /// The fastest first.
    pub(super) users: Mutex<Vec<User>>,
    /// From any origin, prefetches not included.
    awaited_bytes: AtomicU64,
    has_met_lan: AtomicBool,
    /// Both ends of each open socket to an origin. It is kept only in transparent mode.
    pub own_sockets: OnceLock<DashSet<(SocketAddr, SocketAddr)>>,
    metrics: Arc<Metrics>,
}

impl Uplink {
    pub(super) fn new(setting: LinkRate, metrics: Arc<Metrics>) -> Self {
        Self {
            setting: Mutex::new(setting),
            woken: Mutex::default(),
            has_woken: Notify::new(),
            estimate: Mutex::default(),
            users: Mutex::default(),
            awaited_bytes: AtomicU64::new(0),
            has_met_lan: AtomicBool::new(false),
            own_sockets: OnceLock::new(),
            metrics,
        }
    }

    pub fn reconfigure(&self, setting: LinkRate) {
        *self.setting.lock() = setting;
        self.has_woken.notify_one();
    }

    pub fn setting(&self) -> LinkRate {
        *self.setting.lock()
    }

    pub fn estimate(&self) -> Estimate {
        *self.estimate.lock()
    }

    pub fn users(&self) -> Vec<User> {
        self.users.lock().clone()
    }

    /// All that has been read for clients so far, tunnels and unfinished transfers included.
    pub fn awaited_bytes(&self) -> u64 {
        self.awaited_bytes.load(Relaxed)
    }

    /// False if pacing is off, or all origins so far have been on the LAN.
    pub fn is_to_be_spared(&self) -> bool {
        let is_all_lan = self.has_met_lan.load(Relaxed) && self.estimate().rtt.is_none();
        self.setting() != LinkRate::Off && !is_all_lan
    }

    /// Whether a link is in use that has not proved too fast to be worth sharing out.
    pub fn is_narrow(&self) -> bool {
        let estimate = self.estimate();
        self.setting() != LinkRate::Off
            && estimate.rtt.is_some()
            && estimate.known_rate < NARROW_BELOW
    }

    pub(super) fn is_crossed_by(&self, hop: Hop, handshake: Option<Duration>) -> bool {
        let crosses = crosses_link(hop, handshake, self.setting());
        self.has_met_lan.fetch_or(!crosses, Relaxed);
        crosses
    }

    pub(super) fn note_read(&self, flow: &Arc<Flow>, bytes: usize) {
        if flow.priority() == Priority::Foreground {
            self.awaited_bytes.fetch_add(bytes as u64, Relaxed);
        }
        if flow.crosses_link {
            flow.spend(bytes);
            self.metrics.link_bytes.inc_by(bytes as u64);
            self.note_used(flow);
        }
    }

    pub(super) fn note_used(&self, flow: &Arc<Flow>) {
        if !flow.crosses_link {
            return;
        }
        flow.was_used.store(true, Relaxed);
        if !flow.is_listed.swap(true, Relaxed) {
            self.woken.lock().push(flow.clone());
            self.has_woken.notify_one();
        }
    }

    /// What is still in its buffer has crossed the link for nothing.
    pub(super) fn note_closing(&self, flow: &Flow) {
        if flow.crosses_link
            && let Some(info) = flow.info()
        {
            // The kernel counts a FIN as a byte.
            let unread = info
                .arrived
                .saturating_sub(flow.bytes_read.load(Relaxed) + 1);
            self.metrics.link_bytes.inc_by(unread);
            self.metrics.unread_bytes.inc_by(unread);
        }
        flow.note_closing();
    }
}

fn crosses_link(hop: Hop, handshake: Option<Duration>, setting: LinkRate) -> bool {
    let is_private = match hop.address {
        IpAddr::V4(address) => address.is_private() || address.is_link_local(),
        IpAddr::V6(address) => address.is_unique_local() || address.is_unicast_link_local(),
    };
    let is_near =
        hop.address.is_loopback() || is_private && handshake.is_none_or(|rtt| rtt < LAN_ROUND_TRIP);
    // The link is then beyond the parent, where only the operator can see it.
    !is_near || hop.is_parent && matches!(setting, LinkRate::Set(_))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lan_is_what_is_both_private_and_near() {
        let set = "2Mbit".parse().unwrap();
        for (address, millis, is_parent, setting, crosses) in [
            ("127.0.0.1", 50, false, set, false),
            ("192.168.1.9", 1, false, set, false),
            ("fd00::9", 1, false, set, false),
            ("192.168.1.9", 60, false, LinkRate::Auto, true),
            // A satellite modem answers handshakes itself.
            ("203.0.113.9", 1, false, LinkRate::Auto, true),
            ("192.168.1.9", 1, true, LinkRate::Auto, false),
            ("192.168.1.9", 1, true, set, true),
        ] {
            let hop = Hop {
                host: "",
                address: address.parse().unwrap(),
                is_parent,
            };
            let handshake = Some(Duration::from_millis(millis));
            assert_eq!(
                crosses_link(hop, handshake, setting),
                crosses,
                "{address} {millis}"
            );
        }
    }
}
