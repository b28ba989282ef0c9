//! Which hosts a client opens tunnels to soon after which. It is all that can be learned without
//! decrypting.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bounded::{Bounded, Weigh};
use super::followers::{Followers, SavedRows, Sighting};
use super::interface::Estimate;
use crate::base::traffic::{Id, Millis};

/// A tunnel counts as following those that the client opened this recently, up to `WINDOW_TARGETS`
/// of them.
const WINDOW: Millis = 10_000;
const WINDOW_TARGETS: usize = 12;
const MOST_GUESSES: usize = 4;
const LEAST_PROBABILITY: f32 = 0.5;
const LEAST_TRIALS: u32 = 2;
/// The longest name in DNS, and a port.
const LONGEST_TARGET: usize = 262;
const MAX_FOLLOWERS: usize = 16;
const TABLE_BYTES: usize = 1 << 20;
const NAMES_BYTES: usize = 512 << 10;
const CLIENTS_BYTES: usize = 256 << 10;

struct Tunnel {
    target: Id,
    at: Millis,
}

/// One client's latest tunnels, the oldest first. No target is there twice.
#[derive(Default)]
struct Recent(Vec<Tunnel>);

impl Weigh for Recent {
    fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Tunnel>()
    }
}

impl Recent {
    /// Credits the earlier tunnels with this one, and reports what has followed its target before.
    fn step(&mut self, table: &mut Followers, tunnel: Tunnel, report: impl FnMut(Estimate)) {
        let Self(recent) = self;
        let Tunnel { target, at } = tunnel;
        recent.retain(|earlier| at.saturating_sub(earlier.at) <= WINDOW);
        // A browser opens several connections to one host, which is one occasion.
        if recent.last().is_some_and(|last| last.target == target) {
            return;
        }
        // Whatever lies before an earlier tunnel to the same target has been credited with it
        // already.
        let repeated = recent.iter().rposition(|earlier| earlier.target == target);
        for earlier in &recent[repeated.map_or(0, |index| index + 1)..] {
            table.follow(earlier.target, Sighting::of(target));
        }
        recent.retain(|earlier| earlier.target != target);
        if recent.len() == WINDOW_TARGETS {
            recent.remove(0);
        }
        recent.push(tunnel);
        debug_assert!(recent.len() <= WINDOW_TARGETS);
        table.lead(target, |_| false, report);
    }
}

pub struct Hosts {
    table: Followers,
    /// The table knows targets only by hash, and a connection needs the text.
    names: Bounded<Arc<str>>,
    clients: Bounded<Recent>,
}

/// What was learned over all clients. It names none of them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    rows: SavedRows,
    names: Vec<Arc<str>>,
}

impl Hosts {
    pub fn new() -> Self {
        Self {
            table: Followers::new(TABLE_BYTES, MAX_FOLLOWERS),
            names: Bounded::new(NAMES_BYTES),
            clients: Bounded::new(CLIENTS_BYTES),
        }
    }

    /// Learns from a CONNECT to `host:port`, and gives the targets likely to come next, the
    /// likeliest first.
    pub fn connected(&mut self, client: Id, target: &str, at: Millis) -> Vec<Arc<str>> {
        let id = Id::of(target);
        // The empty update counts as a use, which keeps a busy name from being forgotten.
        if self.names.update(id, |_| ()).is_none() && target.len() <= LONGEST_TARGET {
            self.names.insert(id, target.into());
        }
        let mut likely = Vec::new();
        self.clients.update_or_default(client, |recent| {
            let tunnel = Tunnel { target: id, at };
            recent.step(&mut self.table, tunnel, |estimate| likely.push(estimate));
        });
        likely.retain(|estimate| {
            estimate.probability >= LEAST_PROBABILITY && estimate.trials >= LEAST_TRIALS
        });
        likely.sort_by(|a, b| b.probability.total_cmp(&a.probability));
        likely
            .iter()
            .filter_map(|estimate| self.names.peek(estimate.id).cloned())
            .take(MOST_GUESSES)
            .collect()
    }

    pub fn forget(&mut self, client: Id) {
        self.clients.remove(client);
    }

    pub fn save(&self) -> Saved {
        Saved {
            rows: self.table.save(),
            names: self.names.iter().map(|(_, name)| name.clone()).collect(),
        }
    }

    pub fn restore(&mut self, saved: Saved) {
        self.table.restore(saved.rows);
        for name in saved.names {
            self.names.insert(Id::of(&name), name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_that_followed_twice_are_expected_and_a_stray_is_not() {
        let mut hosts = Hosts::new();
        for (minute, stray) in [(0, "one:443"), (1, "two:443")] {
            for target in ["news:443", "news:443", "cdn:443", "cdn:443", stray] {
                hosts.connected(Id(1), target, minute * 60_000);
            }
        }

        assert_eq!(
            hosts.connected(Id(2), "news:443", 120_000),
            [Arc::from("cdn:443")]
        );
    }
}
