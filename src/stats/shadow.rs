//! A plain LRU cache of the same size that holds no bodies, to show what the learning adds.
//!
//! Once it would hold too many entries, it follows half as many URLs in half the space, chosen by
//! their hash. The real cache is then counted on the same URLs.

use hashlink::LinkedHashMap;
use serde::Serialize;

use crate::base::traffic::{Id, Millis};
use crate::telemetry::access_log::Outcome;
use crate::telemetry::events::Ended;

/// Beyond this, the share of URLs that are followed is halved.
const MAX_ENTRIES: usize = 28_000;
/// Roughly what the real cache spends on an object besides its body.
const OVERHEAD: u64 = 1400;

/// A hit here is a GET answered without waiting for the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Comparison {
    pub requests: u64,
    pub bytes: u64,
    pub hits: u64,
    pub hit_bytes: u64,
    pub lru_hits: u64,
    pub lru_hit_bytes: u64,
}

#[derive(Clone, Copy)]
struct Entry {
    size: u64,
    fresh_until: Millis,
}

pub struct Shadow {
    /// Least recently used first.
    entries: LinkedHashMap<Id, Entry, foldhash::fast::RandomState>,
    used: u64,
    capacity: u64,
    /// One URL in two to this power is followed.
    halvings: u32,
    pub comparison: Comparison,
}

impl Shadow {
    pub fn new(capacity: u64) -> Self {
        Self {
            entries: LinkedHashMap::default(),
            used: 0,
            capacity,
            halvings: 0,
            comparison: Comparison::default(),
        }
    }

    pub fn add(&mut self, request: &Ended) {
        let url = request.url.id();
        if !is_followed(url, self.halvings) {
            return;
        }
        let held = self.entries.remove(&url);
        self.used -= held.map_or(0, |entry| entry.size);
        // A client that forces a check, or asks for a missing part, gets no hit from either cache.
        let was_forced = matches!(request.outcome, Outcome::Revalidated | Outcome::Replaced);
        let fresh = held.filter(|entry| {
            request.at < entry.fresh_until && request.shareable.is_some() && !was_forced
        });

        // Each URL that is followed stands for those that are not.
        let weight = 1 << self.halvings.min(20);
        let bytes = request.bytes.saturating_mul(weight);
        let is_lru_hit = fresh.is_some() || self.is_granted(request, held);
        let sums = &mut self.comparison;
        sums.requests += weight;
        sums.bytes = sums.bytes.saturating_add(bytes);
        if is_real_hit(request) {
            sums.hits += weight;
            sums.hit_bytes = sums.hit_bytes.saturating_add(bytes);
        }
        if is_lru_hit {
            sums.lru_hits += weight;
            sums.lru_hit_bytes = sums.lru_hit_bytes.saturating_add(bytes);
        }

        if let Some(known) = request.shareable
            && known.size + OVERHEAD <= self.capacity
        {
            let renewed = request.at + known.lifetime_ms.saturating_sub(known.age_ms);
            let fresh_until = fresh.map_or(renewed, |entry| entry.fresh_until);
            self.insert(
                url,
                Entry {
                    size: known.size + OVERHEAD,
                    fresh_until,
                },
            );
        }
    }

    /// Whether the real cache's hit owes nothing to learning, so that an LRU cache would have had
    /// it too.
    fn is_granted(&self, request: &Ended, held: Option<Entry>) -> bool {
        // Such as a stored redirect or 404, of which the shadow keeps no entry.
        let is_unmodelled = is_real_hit(request) && request.shareable.is_none();
        is_unmodelled
            || match request.outcome {
                // It was stored before this process began.
                Outcome::DiskHit => held.is_none() && self.used < self.capacity / 2,
                Outcome::StaleHit | Outcome::OfflineHit | Outcome::OutageHit => held.is_some(),
                _ => false,
            }
    }

    fn insert(&mut self, url: Id, entry: Entry) {
        self.entries.insert(url, entry);
        self.used += entry.size;
        if self.entries.len() > MAX_ENTRIES {
            self.halvings += 1;
            self.capacity /= 2;
            self.entries
                .retain(|&url, _| is_followed(url, self.halvings));
            self.used = self.entries.values().map(|entry| entry.size).sum();
        }
        while self.used > self.capacity
            && let Some((_, evicted)) = self.entries.pop_front()
        {
            self.used -= evicted.size;
        }
        debug_assert!(self.used <= self.capacity);
    }
}

fn is_followed(url: Id, halvings: u32) -> bool {
    url.0.leading_zeros() >= halvings
}

fn is_real_hit(request: &Ended) -> bool {
    request.outcome.is_hit() && request.outcome != Outcome::Revalidated
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::url::Url;
    use crate::telemetry::access_log::Shareable;

    #[test]
    fn the_shadow_misses_what_it_has_evicted_or_let_expire() {
        let mut shadow = Shadow::new(2 * (OVERHEAD + 10));
        for (at, path) in [
            (0, "a"),
            (1, "b"),
            (2, "a"),
            (3, "c"),
            (4, "b"),
            (5, "c"),
            (5000, "c"),
        ] {
            shadow.add(&Ended {
                client: "10.0.0.1".parse().unwrap(),
                url: Url::parse(&format!("http://h/{path}")).unwrap(),
                destination: Default::default(),
                was_started: true,
                outcome: Outcome::MemoryHit,
                status: 200,
                shareable: Some(Shareable {
                    size: 10,
                    lifetime_ms: 1000,
                    ..Default::default()
                }),
                bytes: 10,
                at,
            });
        }
        assert_eq!(
            (
                shadow.comparison.hits,
                shadow.comparison.lru_hits,
                shadow.comparison.lru_hit_bytes
            ),
            (7, 2, 20)
        );
    }
}
