//! Follows each prefetch until it is used or wasted, and counts it as one of the two at most.

use std::sync::Arc;

use hashlink::LinkedHashMap;

use crate::base::traffic::{Id, Millis};
use crate::plan::Outcome;
use crate::telemetry::access_log;
use crate::telemetry::metrics::Metrics;

/// A prefetch that nobody has asked for by then was wasted.
const USED_WITHIN: Millis = 600_000;
/// Beyond this, the oldest count as wasted before their time.
const MAX_AWAITED: usize = 16_384;

pub struct Prefetches {
    /// Oldest first.
    awaited: LinkedHashMap<Id, Awaited, foldhash::fast::RandomState>,
    metrics: Arc<Metrics>,
}

struct Awaited {
    since: Millis,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    InFlight {
        size: u64,
    },
    /// A client was served by it while it was in flight.
    Joined,
    Stored {
        bytes: u64,
    },
}

impl Prefetches {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self {
            awaited: LinkedHashMap::default(),
            metrics,
        }
    }

    /// A prefetch is used only if it has spared a client its wait or its bytes. Gives what it
    /// moved, if this request is the one that has used it.
    pub fn answered(&mut self, url: Id, outcome: access_log::Outcome) -> Option<u64> {
        let awaited = self.awaited.get_mut(&url)?;
        let is_spared_the_wait = outcome.is_hit() && outcome != access_log::Outcome::Revalidated;
        match awaited.state {
            State::InFlight { size } if is_spared_the_wait => {
                awaited.state = State::Joined;
                Some(size)
            }
            State::InFlight { .. } | State::Joined => None,
            State::Stored { bytes } if is_spared_the_wait || outcome.is_hit() && bytes > 0 => {
                self.awaited.remove(&url);
                self.metrics.prefetches_used.inc();
                Some(bytes)
            }
            State::Stored { .. } => {
                let useless = self.awaited.remove(&url)?;
                self.waste(&useless);
                None
            }
        }
    }

    /// One that is still waiting to be used keeps its place, as the new attempt will most likely
    /// find it fresh.
    pub fn began(&mut self, url: Id, size: u64, now: Millis) {
        if !self.awaited.contains_key(&url) {
            self.await_use(url, State::InFlight { size }, now);
        }
    }

    pub fn ended(&mut self, url: Id, outcome: Outcome, now: Millis) {
        let before = self.awaited.get(&url).map(|awaited| awaited.state);
        let is_still_stored =
            matches!(before, Some(State::Stored { .. })) && outcome == Outcome::Skipped;
        if !is_still_stored && let Some(replaced) = self.awaited.remove(&url) {
            self.waste(&replaced);
        }
        match outcome {
            Outcome::Stored { bytes } => {
                self.metrics.prefetches.inc();
                self.metrics.prefetch_bytes.inc_by(bytes);
                match before {
                    Some(State::Joined) => _ = self.metrics.prefetches_used.inc(),
                    _ => self.await_use(url, State::Stored { bytes }, now),
                }
            }
            Outcome::Unshareable { bytes }
            | Outcome::Failed { bytes }
            | Outcome::Cancelled { bytes } => {
                self.metrics.prefetch_bytes.inc_by(bytes);
                self.metrics.prefetch_wasted_bytes.inc_by(bytes);
            }
            Outcome::Refused | Outcome::Skipped => {}
        }
    }

    /// The bytes of prefetches that are neither used nor wasted yet.
    pub fn awaited_bytes(&self) -> u64 {
        let bytes = |awaited: &Awaited| match awaited.state {
            State::Stored { bytes } => bytes,
            State::InFlight { .. } | State::Joined => 0,
        };
        self.awaited.values().map(bytes).sum()
    }

    pub fn expire(&mut self, now: Millis) {
        while let Some((_, oldest)) = self.awaited.front()
            && (oldest.since + USED_WITHIN < now || self.awaited.len() > MAX_AWAITED)
        {
            self.waste(oldest);
            self.awaited.pop_front();
        }
    }

    fn await_use(&mut self, url: Id, state: State, since: Millis) {
        let earlier = self.awaited.insert(url, Awaited { since, state });
        debug_assert!(earlier.is_none(), "it would be counted as neither");
    }

    fn waste(&self, awaited: &Awaited) {
        if let State::Stored { bytes } = awaited.state {
            self.metrics.prefetches_wasted.inc();
            self.metrics.prefetch_wasted_bytes.inc_by(bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefetch_is_used_only_if_it_serves_somebody_in_time() {
        use access_log::Outcome::{Collapsed, MemoryHit, Miss};
        let mut prefetches = Prefetches::new(Arc::default());
        let urls @ [joined, later, of_another_variant, _never] = [1, 2, 3, 4].map(Id);
        for url in urls {
            prefetches.began(url, 10, 0);
        }
        prefetches.answered(joined, Collapsed);
        for url in urls {
            prefetches.ended(url, Outcome::Stored { bytes: 10 }, 5);
        }
        prefetches.answered(later, MemoryHit);
        prefetches.answered(later, MemoryHit);
        prefetches.answered(of_another_variant, Miss);
        prefetches.answered(of_another_variant, MemoryHit);
        prefetches.expire(USED_WITHIN + 6);

        let metrics = &prefetches.metrics;
        assert_eq!(metrics.prefetches_used.get(), 2);
        assert_eq!(metrics.prefetches_wasted.get(), 2);
        assert_eq!(metrics.prefetch_wasted_bytes.get(), 20);
    }
}
