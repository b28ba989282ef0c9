//! Figures for the dashboard that counters cannot give. The learner's thread keeps them, so under heavy load they
//! rest on a sample of the requests.

mod shadow;
mod top;

use std::net::IpAddr;
use std::sync::Arc;

use hashlink::LinkedHashMap;

pub use self::shadow::Shadow;
pub use self::top::{Row, Top};
use crate::base::traffic::{Id, Millis};
use crate::config::Config;
use crate::plan::Outcome;
use crate::prefetch::Ended;
use crate::telemetry::metrics::Metrics;

/// A prefetch that nobody has asked for by then was wasted.
const USED_WITHIN: Millis = 600_000;
const MAX_AWAITED: usize = 16_384;

pub struct Insights {
    pub hosts: Top<Box<str>>,
    pub clients: Top<IpAddr>,
    pub shadow: Shadow,
    /// Oldest first.
    prefetches: LinkedHashMap<Id, Awaited, foldhash::fast::RandomState>,
    metrics: Arc<Metrics>,
}

struct Awaited {
    since: Millis,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    InFlight,
    /// A client asked for it while it was in flight.
    Joined,
    Stored {
        bytes: u64,
    },
}

impl Insights {
    pub fn new(config: &Config, metrics: Arc<Metrics>) -> Self {
        let shadow = Shadow::new(config.cache.memory.max(config.cache.disk).0);
        Self {
            hosts: Top::default(),
            clients: Top::default(),
            shadow,
            prefetches: LinkedHashMap::default(),
            metrics,
        }
    }

    pub fn ended(&mut self, request: &Ended) {
        self.hosts
            .add(request.url.host(), |host| host.into(), request);
        self.clients.add(&request.client, |client| *client, request);
        if request.was_started {
            self.shadow.add(request);
        }
    }

    pub fn forget(&mut self, is_forgotten: impl Fn(IpAddr) -> bool) {
        self.clients.remove_where(|client| is_forgotten(*client));
    }

    pub fn requested(&mut self, url: Id) {
        match self.prefetches.get_mut(&url) {
            Some(Awaited {
                state: State::Stored { .. },
                ..
            }) => {
                self.prefetches.remove(&url);
                self.metrics.prefetches_used.inc();
            }
            Some(awaited) => awaited.state = State::Joined,
            None => {}
        }
    }

    /// One that is still waiting to be used keeps its place, as the new attempt will most likely find it fresh.
    pub fn prefetch_began(&mut self, url: Id, now: Millis) {
        if !self.prefetches.contains_key(&url) {
            self.prefetches.insert(
                url,
                Awaited {
                    since: now,
                    state: State::InFlight,
                },
            );
        }
    }

    pub fn prefetch_ended(&mut self, url: Id, outcome: Outcome, now: Millis) {
        let before = self.prefetches.get(&url).map(|awaited| awaited.state);
        if !matches!(
            (before, outcome),
            (Some(State::Stored { .. }), Outcome::Skipped)
        ) {
            self.prefetches
                .remove(&url)
                .into_iter()
                .for_each(|replaced| self.waste(&replaced));
        }
        match outcome {
            Outcome::Stored { bytes } => {
                self.metrics.prefetches.inc();
                self.metrics.prefetch_bytes.inc_by(bytes);
                match before {
                    Some(State::Joined) | None => _ = self.metrics.prefetches_used.inc(),
                    Some(_) => {
                        _ = self.prefetches.insert(
                            url,
                            Awaited {
                                since: now,
                                state: State::Stored { bytes },
                            },
                        );
                    }
                }
            }
            Outcome::Unshareable { bytes } | Outcome::Failed { bytes } => {
                self.metrics.prefetch_bytes.inc_by(bytes);
                self.metrics.prefetch_wasted_bytes.inc_by(bytes);
            }
            Outcome::Refused | Outcome::Skipped => {}
        }
    }

    /// The bytes of prefetches that are neither used nor wasted yet.
    pub fn awaited_bytes(&self) -> u64 {
        self.prefetches
            .values()
            .map(|awaited| {
                if let State::Stored { bytes } = awaited.state {
                    bytes
                } else {
                    0
                }
            })
            .sum()
    }

    pub fn expire(&mut self, now: Millis) {
        while self.prefetches.len() > MAX_AWAITED
            || self
                .prefetches
                .front()
                .is_some_and(|(_, oldest)| oldest.since + USED_WITHIN < now)
        {
            self.prefetches
                .pop_front()
                .into_iter()
                .for_each(|(_, awaited)| self.waste(&awaited));
        }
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
    fn a_prefetch_is_used_if_asked_for_in_time_and_wasted_otherwise() {
        let mut insights = Insights::new(&Config::default(), Arc::default());
        let [joined, later, never] = [1, 2, 3].map(Id);
        [joined, later, never]
            .into_iter()
            .for_each(|url| insights.prefetch_began(url, 0));
        insights.requested(joined);
        [joined, later, never]
            .into_iter()
            .for_each(|url| insights.prefetch_ended(url, Outcome::Stored { bytes: 10 }, 5));
        insights.requested(later);
        insights.requested(later);
        insights.expire(USED_WITHIN + 6);

        let Metrics {
            prefetches_used,
            prefetches_wasted,
            prefetch_wasted_bytes,
            ..
        } = &*insights.metrics;
        assert_eq!(
            [
                prefetches_used.get(),
                prefetches_wasted.get(),
                prefetch_wasted_bytes.get()
            ],
            [2, 1, 10]
        );
    }
}
