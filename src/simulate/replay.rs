//! One replay of a trace through a policy and a planner, in the trace's own time.
//!
//! `stored` stands in for the cache, and holds what the policy has admitted and not evicted. Time
//! never runs backwards: all that is due before a request happens before it.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::counts::{Cost, Counts};
use crate::base::pattern::{HostPattern, any_matches};
use crate::base::traffic::{Id, Millis, Place, host_of};
use crate::learn::Model;
use crate::learn::trace::{Request, Trace};
use crate::plan::{self, Answer, Held, Outcome, Planner, Prefetch};
use crate::policy::{Access, Arrival, Policy};
use crate::stats::{Observation, Shadow};
use crate::telemetry::access_log::{self, Shareable};

/// For an object whose fetch time the log does not give.
const USUAL_FETCH: Millis = 200;

struct Stored {
    size: u64,
    version: u16,
    /// When a prefetch will have arrived. A client that comes earlier waits for the rest.
    ready_at: Millis,
    fresh_until: Millis,
    /// Set until somebody asks for it.
    prefetch: Option<Awaited>,
}

#[derive(Clone, Copy)]
struct Awaited {
    bytes: u64,
    /// It was started after the warm-up.
    is_counted: bool,
}

/// How the cache has answered a request.
struct Served {
    outcome: access_log::Outcome,
    cost: Cost,
    prefetched_bytes: Option<u64>,
    /// What its prefetch turns out to have moved, and the planner has not been charged for.
    late_bytes: u64,
}

impl Stored {
    fn is_fresh(&self, now: Millis) -> bool {
        now < self.fresh_until
    }
}

/// The end of a transfer, of which the planner hears only when its time has come.
enum Event<'a> {
    Answered(Answer<'a>),
    Prefetched { prefetch: Prefetch, bytes: u64 },
}

/// Events go by time, then in the order in which they were scheduled.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Due {
    at: Millis,
    sequence: u64,
}

pub struct Replay<'a> {
    trace: &'a Trace,
    prefer: &'a [HostPattern],
    policy: Box<dyn Policy>,
    planner: Planner,
    shadow: Shadow,
    stored: HashMap<Id, Stored>,
    /// Of the URLs that have changed, as of their last requests.
    versions: HashMap<Id, u16>,
    events: BTreeMap<Due, Event<'a>>,
    scheduled: u64,
    now: Millis,
    /// Empty between calls. It is kept only to save an allocation.
    victims: Vec<Id>,
    pub counts: Counts,
}

impl<'a> Replay<'a> {
    pub fn new(
        trace: &'a Trace,
        prefer: &'a [HostPattern],
        policy: Box<dyn Policy>,
        plan: plan::Settings,
    ) -> Self {
        Self {
            trace,
            prefer,
            policy,
            shadow: Shadow::new(plan.cache_bytes, 0),
            versions: HashMap::default(),
            // A log cannot say what a URL that was never requested would have answered.
            planner: Planner::new(plan::Settings {
                media_segments: false,
                ..plan
            }),
            stored: HashMap::default(),
            events: BTreeMap::new(),
            scheduled: 0,
            now: 0,
            victims: Vec::new(),
            counts: Counts::default(),
        }
    }

    /// Ends the warm-up. The model arrives only now, as it could not have existed earlier.
    pub fn start_counting(&mut self, model: &Arc<Model>) {
        self.policy.set_model(model);
        self.planner.set_model(model);
        self.counts = Counts::default();
        for awaited in self.stored.values_mut().flat_map(|it| &mut it.prefetch) {
            awaited.is_counted = false;
        }
    }

    /// Tells the planner of a request, serves it, and starts the prefetches that follow from it.
    pub fn request(&mut self, request: &Request) {
        self.advance_to(request.at);
        self.planner.requested(&plan::Request {
            client: self.trace.client(request).address,
            url: &self.trace.url(request).text,
            destination: request.destination,
            referrer: self.trace.referrer(request).map(|url| &*url.text),
            at: request.at,
        });
        let served = self.serve(request);
        self.counts.add_request(served.cost, miss(request));

        let answer = self.answer(request, &served);
        self.schedule(answer.at, Event::Answered(answer));
        self.start_prefetches();
    }

    #[cfg(test)]
    pub fn held(&self) -> std::collections::BTreeSet<Id> {
        self.stored.keys().copied().collect()
    }

    fn serve(&mut self, request: &Request) -> Served {
        let fetched = |outcome| Served {
            outcome,
            cost: miss(request),
            prefetched_bytes: None,
            late_bytes: 0,
        };
        if !request.is_cacheable() {
            return fetched(access_log::Outcome::Miss);
        }
        let url = self.trace.url(request);
        let access = Access {
            id: url.id,
            url: url.id,
            place: url.place,
            client: self.trace.client(request).id,
            size: request.size,
            fetch_ms: request.fetch_ms,
            is_page: request.destination.is_page(),
            preferred: self.is_preferred(&url.text),
        };
        if request.version != 0 {
            self.versions.insert(url.id, request.version);
        }
        let Some(stored) = self.stored.get_mut(&url.id) else {
            self.store(&access, request);
            return fetched(access_log::Outcome::Miss);
        };
        let is_fresh = stored.is_fresh(request.at);
        if !is_fresh && stored.version != request.version {
            self.store(&access, request);
            return fetched(access_log::Outcome::Replaced);
        }

        // The log shows a change only now, but the prefetch would have met it.
        let mut late_bytes = 0;
        if let Some(awaited) = &mut stored.prefetch
            && stored.version != request.version
        {
            stored.version = request.version;
            late_bytes = request.size.saturating_sub(awaited.bytes);
            awaited.bytes += late_bytes;
            if awaited.is_counted {
                self.counts.add_prefetched_bytes(late_bytes);
            }
        }

        // One that has expired again has still brought its body.
        let used = stored.prefetch.take().filter(|it| is_fresh || it.bytes > 0);
        if let Some(Awaited {
            bytes,
            is_counted: true,
        }) = used
        {
            self.counts.add_used_prefetch(bytes);
        }
        let (outcome, wait) = if is_fresh {
            (
                access_log::Outcome::MemoryHit,
                stored.ready_at.saturating_sub(request.at),
            )
        } else {
            stored.fresh_until = expiry(request.at, request.lifetime());
            (
                access_log::Outcome::Revalidated,
                revalidation_time(request.fetch_ms),
            )
        };
        self.policy.hit(&access);
        // A logged size may include the head, so a new one is no sign of a new version. The policy
        // still needs it.
        if stored.size != request.size {
            stored.size = request.size;
            self.admit(&access, Arrival::Restored);
        }
        Served {
            outcome,
            cost: Cost {
                wait,
                origin_bytes: 0,
            },
            prefetched_bytes: used.map(|it| it.bytes),
            late_bytes,
        }
    }

    /// What the proxy would tell the planner at the end of a request that has just been served.
    fn answer(&mut self, request: &Request, served: &Served) -> Answer<'a> {
        let url = self.trace.url(request);
        let lifetime = request.lifetime();
        let mut age = 0;
        if let Some(lifetime) = lifetime
            && let Some(stored) = self.stored.get(&url.id)
        {
            let remaining = stored.fresh_until.saturating_sub(request.at);
            age = lifetime.saturating_sub(remaining);
        }
        let shareable = Shareable {
            size: request.size,
            lifetime_ms: lifetime.unwrap_or(Millis::MAX),
            age_ms: age,
            id: url.id,
            validator: Some(request.version.into()),
            ..Shareable::default()
        };
        let mut saving = self.shadow.add(&Observation {
            url: url.id,
            outcome: served.outcome,
            status: 200,
            shareable: request.is_cacheable().then_some(shareable),
            bytes: request.size,
            prefetched_bytes: served.prefetched_bytes,
            at: request.at,
        });
        saving.origin_bytes += served.late_bytes;
        Answer {
            client: self.trace.client(request).address,
            url: &url.text,
            destination: request.destination,
            at: request.at + served.cost.wait,
            status: 200,
            is_shareable: request.is_cacheable(),
            size: request.size,
            sent_bytes: request.size,
            origin_bytes: served.cost.origin_bytes,
            lifetime,
            age,
            fetch_ms: request.fetch_ms,
            saving,
        }
    }

    fn store(&mut self, access: &Access, request: &Request) {
        let stored = Stored {
            size: request.size,
            version: request.version,
            ready_at: request.at,
            fresh_until: expiry(request.at, request.lifetime()),
            prefetch: None,
        };
        self.stored.insert(access.id, stored);
        self.admit(access, Arrival::Requested);
    }

    /// The newcomer itself may be among the victims.
    fn admit(&mut self, access: &Access, arrival: Arrival) {
        self.policy.admit(access, arrival, &mut self.victims);
        for victim in self.victims.drain(..) {
            let evicted = self.stored.remove(&victim);
            debug_assert!(evicted.is_some(), "the policy held what was not stored");
        }
    }

    /// Stops at each event and each wake-up of the planner on the way, since any of them may start
    /// a prefetch.
    fn advance_to(&mut self, time: Millis) {
        debug_assert!(time >= self.now, "the trace is out of order");
        while let Some(next) = self.next_stop()
            && next <= time
        {
            self.now = next;
            match self.pop_due_event() {
                Some(Event::Answered(answer)) => self.planner.answered(&answer),
                Some(Event::Prefetched { prefetch, bytes }) => {
                    self.planner
                        .finished(&prefetch, Outcome::Stored { bytes }, next);
                }
                None => {}
            }
            self.start_prefetches();
        }
        self.now = time;
    }

    fn next_stop(&self) -> Option<Millis> {
        let event = self.events.keys().next().map(|due| due.at);
        // The planner has been asked at the present time already, and stopping here again would
        // never end.
        let wake_up = self.planner.wake_at(self.now).filter(|&at| at > self.now);
        event.into_iter().chain(wake_up).min()
    }

    fn pop_due_event(&mut self) -> Option<Event<'a>> {
        let first = self.events.first_entry()?;
        (first.key().at == self.now).then(|| first.remove())
    }

    fn next_prefetch(&mut self) -> Option<Prefetch> {
        let now = self.now;
        self.planner.next(now, |id| match self.stored.get(&id) {
            Some(stored) if stored.is_fresh(now) => Held::Fresh,
            Some(_) => Held::Stale,
            None => Held::Nothing,
        })
    }

    /// A prefetch takes its room in the cache as it starts, and always succeeds.
    fn start_prefetches(&mut self) {
        self.planner
            .drain_expectations(|url, weight| self.policy.expect(url, weight));
        while let Some(prefetch) = self.next_prefetch() {
            let access = Access {
                id: prefetch.id,
                url: prefetch.id,
                place: Place::of(&prefetch.url),
                client: Id::of_client(prefetch.client),
                size: prefetch.size,
                fetch_ms: prefetch.fetch_ms,
                is_page: prefetch.destination.is_page(),
                preferred: self.is_preferred(&prefetch.url),
            };
            let version = self.versions.get(&prefetch.id).copied().unwrap_or(0);
            let unchanged = self
                .stored
                .get(&prefetch.id)
                .filter(|it| it.version == version);
            let (bytes, time) = match unchanged {
                Some(_) => (0, revalidation_time(prefetch.fetch_ms)),
                None => (prefetch.size, fetch_time(prefetch.fetch_ms)),
            };
            let is_news_to_policy = unchanged.is_none_or(|it| it.size != prefetch.size);
            let ready_at = self.now + time;
            let stored = Stored {
                size: prefetch.size,
                version,
                ready_at,
                fresh_until: expiry(ready_at, prefetch.lifetime),
                prefetch: Some(Awaited {
                    bytes,
                    is_counted: true,
                }),
            };
            self.stored.insert(prefetch.id, stored);
            if is_news_to_policy {
                self.admit(&access, Arrival::Prefetched);
            }
            self.counts.add_prefetch(bytes);
            self.schedule(ready_at, Event::Prefetched { prefetch, bytes });
        }
    }

    fn schedule(&mut self, at: Millis, event: Event<'a>) {
        self.scheduled += 1;
        let sequence = self.scheduled;
        self.events.insert(Due { at, sequence }, event);
    }

    fn is_preferred(&self, url: &str) -> bool {
        !self.prefer.is_empty() && any_matches(self.prefer, host_of(url))
    }
}

/// What a request costs when it goes to the origin.
fn miss(request: &Request) -> Cost {
    Cost {
        wait: fetch_time(request.fetch_ms),
        origin_bytes: request.size,
    }
}

/// Never 0, so that only a hit is free of waiting.
fn fetch_time(logged_ms: u32) -> Millis {
    if logged_ms == 0 {
        USUAL_FETCH
    } else {
        logged_ms.into()
    }
}

/// A 304 takes a round trip, which no log tells apart from the time for the body.
fn revalidation_time(logged_ms: u32) -> Millis {
    fetch_time(logged_ms).min(USUAL_FETCH)
}

fn expiry(received: Millis, lifetime: Option<Millis>) -> Millis {
    lifetime.map_or(Millis::MAX, |lifetime| received + lifetime)
}
