//! The hosts that were to be decrypted and have lately been tunnelled instead, for the operator.

use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::semantics::uncached::Uncached;

const MAX_HOSTS: usize = 256;
/// A host is listed, and is not warned of again, for this long after its last such tunnel.
const LISTED_FOR: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct TunnelledHost {
    /// With its port, unless that is 443.
    pub name: String,
    pub reason: Uncached,
    pub tunnels: u64,
    last: Instant,
}

pub struct TunnelledHosts(Mutex<LruCache<String, TunnelledHost>>);

impl Default for TunnelledHosts {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_HOSTS)))
    }
}

impl TunnelledHosts {
    /// True if that is news.
    pub(super) fn note(&self, name: &str, reason: Uncached) -> bool {
        let mut hosts = self.0.lock();
        let known = hosts
            .get(name)
            .filter(|host| host.last.elapsed() < LISTED_FOR);
        let is_news = known.is_none_or(|host| host.reason != reason);
        let tunnels = known.map_or(0, |host| host.tunnels) + 1;
        let host = TunnelledHost {
            name: name.to_owned(),
            reason,
            tunnels,
            last: Instant::now(),
        };
        hosts.insert(name.to_owned(), host);
        is_news
    }

    /// The newest first.
    pub fn latest(&self, count: usize) -> Vec<TunnelledHost> {
        let hosts = self.0.lock();
        let newest_first = hosts.iter().rev().map(|(_, host)| host);
        newest_first
            .take_while(|host| host.last.elapsed() < LISTED_FOR)
            .take(count)
            .cloned()
            .collect()
    }
}
