//! A plain LRU cache of the same size that revalidates and holds no bodies. It shows what the
//! learning adds, and so what prefetching may waste.
//!
//! Once it would hold too many entries, it follows half as many URLs in half the space, chosen by
//! their hash. The real cache is then counted on the same URLs.

use hashlink::LinkedHashMap;
use serde::Serialize;

use crate::base::traffic::{Id, Millis};
use crate::plan::Saving;
use crate::telemetry::access_log::{Outcome, Shareable};

/// Beyond this, the share of URLs that are followed is halved.
const MAX_ENTRIES: usize = 28_000;

/// A client's GET, as the real cache has answered it.
#[derive(Clone, Copy)]
pub struct Observation {
    pub url: Id,
    pub outcome: Outcome,
    pub status: u16,
    pub shareable: Option<Shareable>,
    /// Of the body that the client got.
    pub bytes: u64,
    /// If it was the first to use a prefetch, what that moved.
    pub prefetched_bytes: Option<u64>,
    pub at: Millis,
}

/// A hit here is a GET answered without waiting for the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Comparison {
    pub requests: u64,
    pub bytes: u64,
    pub hits: u64,
    pub hit_bytes: u64,
    /// Without prefetches.
    pub origin_bytes: u64,
    pub lru_hits: u64,
    pub lru_hit_bytes: u64,
    pub lru_origin_bytes: u64,
}

impl Comparison {
    /// With `origin_bytes` as they were counted on arrival. What one request cost is only estimated
    /// from what its client got, and the error is the same for both caches.
    pub fn anchored_to(self, origin_bytes: u64) -> Self {
        let lru = self.lru_origin_bytes.saturating_add(origin_bytes);
        Self {
            origin_bytes,
            lru_origin_bytes: lru.saturating_sub(self.origin_bytes),
            ..self
        }
    }
}

#[derive(Clone, Copy)]
struct Entry {
    size: u64,
    fresh_until: Millis,
    validator: Option<u64>,
    version: u64,
    /// Some request has had all of it.
    is_whole: bool,
    /// It was taken for older than the shadow, and so cost nothing.
    is_unpaid: bool,
}

/// How a cache answers one request.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Answer {
    Hit,
    Revalidation,
    Fetch,
}

pub struct Shadow {
    /// By variant, the least recently used first.
    entries: LinkedHashMap<Id, Entry, foldhash::fast::RandomState>,
    used: u64,
    capacity: u64,
    overhead: u64,
    has_evicted: bool,
    /// One URL in two to this power is followed.
    halvings: u32,
    pub comparison: Comparison,
}

impl Shadow {
    /// `overhead` is what the real cache spends on an object besides its body.
    pub fn new(capacity: u64, overhead: u64) -> Self {
        Self {
            entries: LinkedHashMap::default(),
            used: 0,
            capacity,
            overhead,
            has_evicted: false,
            halvings: 0,
            comparison: Comparison::default(),
        }
    }

    pub fn add(&mut self, request: &Observation) -> Saving {
        let id = request.shareable.map_or(request.url, |known| known.id);
        let mut saving = Saving {
            is_lru_full: self.has_evicted,
            ..Saving::default()
        };
        if !is_followed(id, self.halvings) {
            return saving;
        }
        let held = self.entries.remove(&id);
        self.used -= held.map_or(0, |entry| entry.size);
        let lru = self.answer(request, held);
        if let Some(known) = request.shareable {
            self.keep(request, known, held, lru);
        }

        // Each URL that is followed stands for those that are not.
        let weight = 1 << self.halvings.min(20);
        let bytes = request.bytes.saturating_mul(weight);
        let moved = request.body_from_origin().saturating_mul(weight);
        let only_for =
            |answer: Answer, wanted: Answer, amount: u64| if answer == wanted { amount } else { 0 };
        let real = request.real_answer();
        saving.origin_bytes = only_for(real, Answer::Fetch, moved);
        saving.lru_origin_bytes = only_for(lru, Answer::Fetch, moved);
        let sums = &mut self.comparison;
        for (sum, amount) in [
            (&mut sums.requests, weight),
            (&mut sums.bytes, bytes),
            (&mut sums.hits, only_for(real, Answer::Hit, weight)),
            (&mut sums.hit_bytes, only_for(real, Answer::Hit, bytes)),
            (&mut sums.origin_bytes, saving.origin_bytes),
            (&mut sums.lru_hits, only_for(lru, Answer::Hit, weight)),
            (&mut sums.lru_hit_bytes, only_for(lru, Answer::Hit, bytes)),
            (&mut sums.lru_origin_bytes, saving.lru_origin_bytes),
        ] {
            *sum = sum.saturating_add(amount);
        }
        saving
    }

    /// Wherever the real cache's answer owes nothing to learning, LRU gives the same.
    fn answer(&self, request: &Observation, held: Option<Entry>) -> Answer {
        let real = request.real_answer();
        // Such as a redirect or a 404, of which the shadow keeps no entry.
        let Some(known) = request.shareable else {
            return real;
        };
        let Some(held) = held else {
            return match (request.outcome, request.prefetched_bytes) {
                (Outcome::SharedHit, _) => real,
                // Until it evicts, LRU would still have what a prefill or an earlier process stored.
                _ if self.has_evicted => Answer::Fetch,
                (_, Some(0)) => Answer::Revalidation,
                (_, Some(_)) => Answer::Fetch,
                _ => real,
            };
        };
        match request.outcome {
            Outcome::Revalidated if held.validator == known.validator => real,
            Outcome::Replaced | Outcome::StaleHit | Outcome::OfflineHit | Outcome::OutageHit => {
                real
            }
            // A missing range, or the end of the fetch that an earlier hit had followed.
            Outcome::Miss if !held.is_whole || held.is_unpaid => real,
            // With so much room, it was a purge or an invalidation that took our copy.
            Outcome::Miss if !self.has_evicted && self.used < self.capacity / 2 => real,
            _ if request.at < held.fresh_until => Answer::Hit,
            // We held it too, so the origin has sent a body in spite of the validator.
            _ if !self.has_evicted && held.version != known.version => Answer::Fetch,
            _ if known.validator.is_some() && held.validator == known.validator => {
                Answer::Revalidation
            }
            _ => Answer::Fetch,
        }
    }

    fn keep(&mut self, request: &Observation, known: Shareable, held: Option<Entry>, lru: Answer) {
        let size = known.size.saturating_add(self.overhead);
        if size > self.capacity {
            return;
        }
        let has_had_all = request.status != 206 && request.body_from_origin() >= known.size;
        let renewed = Entry {
            size,
            fresh_until: request
                .at
                .saturating_add(known.lifetime_ms.saturating_sub(known.age_ms)),
            validator: known.validator,
            version: known.version,
            is_whole: has_had_all || held.is_some_and(|entry| entry.is_whole),
            is_unpaid: lru != Answer::Fetch && held.is_none_or(|entry| entry.is_unpaid),
        };
        let entry = match held {
            Some(Entry {
                fresh_until,
                validator,
                ..
            }) if lru == Answer::Hit => Entry {
                fresh_until,
                validator,
                ..renewed
            },
            _ => renewed,
        };
        self.entries.insert(known.id, entry);
        self.used = self.used.saturating_add(size);
        if self.entries.len() > MAX_ENTRIES {
            self.halvings += 1;
            self.capacity /= 2;
            self.entries.retain(|&id, _| is_followed(id, self.halvings));
            self.used = self
                .entries
                .values()
                .map(|entry| entry.size)
                .fold(0, u64::saturating_add);
        }
        while self.used > self.capacity
            && let Some((_, evicted)) = self.entries.pop_front()
        {
            self.used -= evicted.size;
            self.has_evicted = true;
        }
        debug_assert!(self.used <= self.capacity);
    }
}

impl Observation {
    fn real_answer(&self) -> Answer {
        match self.outcome {
            Outcome::Revalidated => Answer::Revalidation,
            outcome if outcome.is_hit() => Answer::Hit,
            _ => Answer::Fetch,
        }
    }

    /// What a fetch for this request moves. A stored body may be smaller than what the client gets
    /// by being compressed, and is fetched whole for a client that gets a 304.
    fn body_from_origin(&self) -> u64 {
        match (self.shareable, self.outcome) {
            (Some(known), _) if self.status == 304 => known.size,
            (Some(known), _) => self.bytes.min(known.size),
            (None, Outcome::Denied | Outcome::Local) => 0,
            (None, _) => self.bytes,
        }
    }
}

/// The variants of a URL differ only in their lowest bits, and so are followed together.
fn is_followed(id: Id, halvings: u32) -> bool {
    id.0.leading_zeros() >= halvings
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of ten bytes, which live for a second.
    fn request(at: Millis, name: &str, outcome: Outcome) -> Observation {
        let id = Id::of(name);
        let shareable = Shareable {
            size: 10,
            lifetime_ms: 1000,
            id,
            validator: Some(1),
            ..Shareable::default()
        };
        Observation {
            url: id,
            outcome,
            status: 200,
            shareable: Some(shareable),
            bytes: 10,
            prefetched_bytes: None,
            at,
        }
    }

    fn lru_bytes<const N: usize>(requests: [Observation; N]) -> [u64; N] {
        let mut shadow = Shadow::new(24, 2);
        requests.map(|request| shadow.add(&request).lru_origin_bytes)
    }

    #[test]
    fn lru_pays_for_what_it_has_evicted_and_not_for_a_304() {
        let (miss, hit) = (Outcome::Miss, Outcome::MemoryHit);
        let requests = [
            (0, "a", miss),
            (1, "b", miss),
            (2, "a", hit),
            (3, "c", miss),
            (4, "b", hit),
            (5, "c", hit),
            (5000, "c", hit),
        ];

        let paid = lru_bytes(requests.map(|(at, name, outcome)| request(at, name, outcome)));

        assert_eq!(paid, [10, 10, 0, 10, 10, 0, 0]);
    }

    #[test]
    fn lru_pays_for_an_expired_object_that_has_changed_or_has_no_validator() {
        for (validators, expected) in [
            ([Some(1), Some(2)], 10),
            ([None, None], 10),
            ([Some(1); 2], 0),
        ] {
            let mut requests = [
                request(0, "a", Outcome::Miss),
                request(5000, "a", Outcome::MemoryHit),
            ];
            for (request, validator) in requests.iter_mut().zip(validators) {
                request.shareable.as_mut().unwrap().validator = validator;
            }

            assert_eq!(lru_bytes(requests), [10, expected], "{validators:?}");
        }
    }

    #[test]
    fn lru_pays_too_where_an_origin_answers_a_prefetchs_validator_with_a_body() {
        for (version, expected) in [(1, 10), (0, 0)] {
            let mut prefetched = request(5000, "a", Outcome::Collapsed);
            prefetched.prefetched_bytes = Some(10);
            prefetched.shareable.as_mut().unwrap().version = version;

            let paid = lru_bytes([request(0, "a", Outcome::Miss), prefetched]);

            assert_eq!(paid, [10, expected]);
        }
    }

    #[test]
    fn what_no_learning_causes_costs_both_caches_the_same() {
        let range = Observation {
            status: 206,
            bytes: 4,
            ..request(0, "a", Outcome::Miss)
        };
        assert_eq!(lru_bytes([range, range]), [4, 4]);

        let [follower, leader] =
            [Outcome::DiskHit, Outcome::Miss].map(|outcome| request(0, "a", outcome));
        assert_eq!(lru_bytes([follower, follower, leader]), [0, 0, 10]);

        let prefilled = request(0, "a", Outcome::MemoryHit);
        assert_eq!(lru_bytes([prefilled]), [0]);

        let after_a_purge = request(1, "a", Outcome::Miss);
        assert_eq!(lru_bytes([leader, after_a_purge]), [10, 10]);

        let decoded = Observation {
            bytes: 70,
            ..leader
        };
        assert_eq!(lru_bytes([decoded]), [10]);
    }
}
