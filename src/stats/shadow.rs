//! A plain LRU cache of the same size that holds no bodies, to show what the learning adds.
//!
//! Once it would hold too many entries, it follows half as many URLs in half the space, chosen by their hash. The
//! real cache is then counted on the same URLs.

use hashlink::LinkedHashMap;
use serde::Serialize;

use crate::base::traffic::{Id, Millis};
use crate::prefetch::Ended;
use crate::telemetry::access_log::Outcome;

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

pub struct Shadow {
    /// Each URL's size and the end of its freshness, least recently used first.
    entries: LinkedHashMap<Id, (u64, Millis), foldhash::fast::RandomState>,
    used: u64,
    capacity: u64,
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
        if url.0.leading_zeros() < self.halvings {
            return;
        }
        let held = self.entries.remove(&url);
        self.used -= held.map_or(0, |(size, _)| size);
        // What the real cache found on disk from before this process, an LRU cache would have had too.
        let was_restored =
            held.is_none() && request.outcome == Outcome::DiskHit && self.used < self.capacity / 2;
        // A client that forces a check, or asks for a missing part, gets no hit from either cache.
        let was_forced = matches!(request.outcome, Outcome::Revalidated | Outcome::Replaced);
        let is_fresh = held.is_some_and(|(_, until)| request.at < until)
            && request.shareable.is_some()
            && !was_forced;
        let is_hit = request.outcome.is_hit() && request.outcome != Outcome::Revalidated;
        let is_excused = held.is_some()
            && matches!(
                request.outcome,
                Outcome::StaleHit | Outcome::OfflineHit | Outcome::OutageHit
            );
        self.count(
            request.bytes,
            is_hit,
            is_fresh || was_restored || is_excused || is_hit && request.shareable.is_none(),
        );

        let Some(known) = request
            .shareable
            .filter(|known| known.size + OVERHEAD <= self.capacity)
        else {
            return;
        };
        let renewed = request.at + known.lifetime_ms.saturating_sub(known.age_ms);
        let until = held
            .filter(|_| is_fresh)
            .map_or(renewed, |(_, until)| until);
        self.entries.insert(url, (known.size + OVERHEAD, until));
        self.used += known.size + OVERHEAD;
        if self.entries.len() > MAX_ENTRIES {
            (self.halvings, self.capacity) = (self.halvings + 1, self.capacity / 2);
            self.entries
                .retain(|url, _| url.0.leading_zeros() >= self.halvings);
            self.used = self.entries.values().map(|(size, _)| size).sum();
        }
        while self.used > self.capacity
            && let Some((_, (size, _))) = self.entries.pop_front()
        {
            self.used -= size;
        }
    }

    fn count(&mut self, bytes: u64, is_hit: bool, is_lru_hit: bool) {
        let (weight, sums) = (1_u64 << self.halvings.min(20), &mut self.comparison);
        let totals = [
            (true, &mut sums.requests, &mut sums.bytes),
            (is_hit, &mut sums.hits, &mut sums.hit_bytes),
            (is_lru_hit, &mut sums.lru_hits, &mut sums.lru_hit_bytes),
        ];
        for (_, requests, total_bytes) in totals.into_iter().filter(|(counts, ..)| *counts) {
            *requests += weight;
            *total_bytes = total_bytes.saturating_add(bytes.saturating_mul(weight));
        }
    }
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
