//! How many of a log's bytes were tunnelled, and so out of any cache's reach, and to which hosts.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use bytesize::ByteSize;

use crate::base::traffic::host_of;
use crate::base::units::counted;
use crate::telemetry::access_log::line::printable;

/// Beyond this, the half with the fewest bytes is forgotten.
const MAX_HOSTS: usize = 20_000;
const LONGEST_HOST: usize = 253;
const HOSTS_SHOWN: usize = 10;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Traffic {
    bytes: u64,
    tunnel_bytes: u64,
    hosts: BTreeMap<Box<str>, Tunnels>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Tunnels {
    count: u64,
    bytes: u64,
    largest: u64,
}

impl Tunnels {
    /// No cache spares the first fetch, so one large download gains nothing.
    fn most_to_gain(self) -> u64 {
        self.bytes - self.largest
    }
}

impl Traffic {
    pub(super) fn add(&mut self, method: &str, target: &str, bytes: u64) {
        self.bytes = self.bytes.saturating_add(bytes);
        if method != "CONNECT" {
            return;
        }
        self.tunnel_bytes = self.tunnel_bytes.saturating_add(bytes);
        let host = host_of(target);
        if host.len() > LONGEST_HOST {
            return;
        }
        let tunnels = self
            .hosts
            .entry(host.to_ascii_lowercase().into())
            .or_default();
        tunnels.count += 1;
        tunnels.bytes = tunnels.bytes.saturating_add(bytes);
        tunnels.largest = tunnels.largest.max(bytes);
        if self.hosts.len() > MAX_HOSTS {
            let mut all: Vec<_> = std::mem::take(&mut self.hosts).into_iter().collect();
            all.sort_by_key(|(_, tunnels)| Reverse(tunnels.bytes));
            self.hosts = all.into_iter().take(MAX_HOSTS / 2).collect();
        }
    }

    pub fn tunnel_share(&self) -> f64 {
        self.share(self.tunnel_bytes)
    }

    fn share(&self, bytes: u64) -> f64 {
        bytes as f64 / self.bytes.max(1) as f64
    }
}

impl fmt::Display for Traffic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = ByteSize(self.bytes);
        if self.tunnel_bytes == 0 {
            return writeln!(out, "None of the log's {total} is tunnelled.");
        }
        writeln!(
            out,
            "{:.1}% of the log's {total} is tunnelled and cannot be cached. The figures below are of the rest.",
            100.0 * self.tunnel_share()
        )?;
        let mut hosts: Vec<_> = self
            .hosts
            .iter()
            .filter(|(_, tunnels)| tunnels.most_to_gain() > 0)
            .collect();
        hosts.sort_by_key(|(_, tunnels)| Reverse(tunnels.most_to_gain()));
        if !hosts.is_empty() {
            writeln!(
                out,
                "Intercepting a host can save at most this share of all bytes, if it always sends the same:"
            )?;
        }
        for (host, tunnels) in hosts.into_iter().take(HOSTS_SHOWN) {
            writeln!(
                out,
                "  {:5.1}%  {}, with {} in {}",
                100.0 * self.share(tunnels.most_to_gain()),
                printable(host),
                ByteSize(tunnels.bytes),
                counted(tunnels.count, "tunnel")
            )?;
        }
        Ok(())
    }
}
