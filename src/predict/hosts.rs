//! Which hosts a client opens tunnels to soon after which. It is all that can be learned without decrypting.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::bounded::{Bounded, Weigh};
use super::followers::{Followers, Row};
use crate::base::traffic::{Id, Millis};

const WINDOW: Millis = 10_000;
const WINDOW_TARGETS: usize = 12;
const MOST_GUESSES: usize = 4;
const LEAST_PROBABILITY: f32 = 0.5;
const LEAST_TRIALS: u32 = 2;
const LONGEST_TARGET: usize = 262;

#[derive(Default)]
struct Recent(Vec<(Id, Millis)>);

impl Weigh for Recent {
    fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<(Id, Millis)>()
    }
}

pub struct Hosts {
    table: Followers,
    names: Bounded<Arc<str>>,
    clients: Bounded<Recent>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Saved {
    rows: Vec<(Id, Row)>,
    names: Vec<Arc<str>>,
}

impl Hosts {
    pub fn new() -> Self {
        Self {
            table: Followers::new(1 << 20, 16),
            names: Bounded::new(512 << 10),
            clients: Bounded::new(256 << 10),
        }
    }

    /// Learns from a CONNECT to `host:port`, and gives the targets likely to come next, the likeliest first.
    pub fn connected(&mut self, client: Id, target: &str, at: Millis) -> Vec<Arc<str>> {
        let id = Id::of(target);
        if self.names.update(id, |_| ()).is_none() && target.len() <= LONGEST_TARGET {
            self.names.insert(id, target.into());
        }
        let mut likely = Vec::new();
        self.clients.update_or_default(client, |Recent(recent)| {
            recent.retain(|&(_, earlier)| at.saturating_sub(earlier) <= WINDOW);
            // A browser opens several connections to one host, which is one occasion.
            let repeated = recent.iter().rposition(|&(earlier, _)| earlier == id);
            if repeated.is_some_and(|index| index + 1 == recent.len()) {
                return;
            }
            for &(earlier, _) in &recent[repeated.map_or(0, |index| index + 1)..] {
                self.table.follow(earlier, id, false, false);
            }
            recent.retain(|&(earlier, _)| earlier != id);
            recent.drain(..recent.len().saturating_sub(WINDOW_TARGETS - 1));
            recent.push((id, at));
            self.table
                .lead(id, |_| false, |estimate| likely.push(estimate));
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
        saved
            .names
            .into_iter()
            .for_each(|name| self.names.insert(Id::of(&name), name));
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
