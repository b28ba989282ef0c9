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
use crate::plan::{self, Answer, Outcome, Planner, Prefetch};
use crate::policy::{Access, Arrival, Policy};

/// For an object whose fetch time the log does not give.
const USUAL_FETCH: Millis = 200;

struct Stored {
    size: u64,
    /// When a prefetch will have arrived. A client that comes earlier waits for the rest.
    ready_at: Millis,
    fresh_until: Millis,
    /// It was prefetched since counting began, and nobody has asked for it yet.
    is_awaited: bool,
}

impl Stored {
    fn is_fresh(&self, now: Millis) -> bool {
        now < self.fresh_until
    }
}

/// The end of a transfer, of which the planner hears only when its time has come.
enum Event<'a> {
    Answered(Answer<'a>),
    Prefetched(Prefetch),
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
    stored: HashMap<Id, Stored>,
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
        for stored in self.stored.values_mut() {
            stored.is_awaited = false;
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
        let cost = self.serve(request);
        self.counts.add_request(cost, miss(request));

        let answer = self.answer(request, cost);
        self.schedule(answer.at, Event::Answered(answer));
        self.start_prefetches();
    }

    #[cfg(test)]
    pub fn held(&self) -> std::collections::BTreeSet<Id> {
        self.stored.keys().copied().collect()
    }

    fn serve(&mut self, request: &Request) -> Cost {
        if !request.is_cacheable() {
            return miss(request);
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
        let stored = self.stored.get_mut(&url.id);
        let Some(stored) = stored.filter(|stored| stored.is_fresh(request.at)) else {
            self.store(&access, Arrival::Requested, request.at, request.lifetime());
            return miss(request);
        };
        if std::mem::take(&mut stored.is_awaited) {
            self.counts.add_used_prefetch();
        }
        let wait = stored.ready_at.saturating_sub(request.at);
        self.policy.hit(&access);
        // A logged size may include the head, so a new one is no sign of a new version. The policy
        // still needs it.
        if stored.size != request.size {
            stored.size = request.size;
            self.admit(&access, Arrival::Restored);
        }
        Cost {
            wait,
            origin_bytes: 0,
        }
    }

    /// What the proxy would tell the planner at the end of a request that has just been served.
    fn answer(&self, request: &Request, cost: Cost) -> Answer<'a> {
        let url = self.trace.url(request);
        let lifetime = request.lifetime();
        let mut age = 0;
        if let Some(lifetime) = lifetime
            && let Some(stored) = self.stored.get(&url.id)
        {
            let remaining = stored.fresh_until.saturating_sub(request.at);
            age = lifetime.saturating_sub(remaining);
        }
        Answer {
            client: self.trace.client(request).address,
            url: &url.text,
            destination: request.destination,
            at: request.at + cost.wait,
            status: 200,
            is_shareable: request.is_cacheable(),
            size: request.size,
            sent_bytes: request.size,
            origin_bytes: cost.origin_bytes,
            lifetime,
            age,
            fetch_ms: request.fetch_ms,
        }
    }

    fn store(
        &mut self,
        access: &Access,
        arrival: Arrival,
        ready_at: Millis,
        lifetime: Option<Millis>,
    ) {
        let stored = Stored {
            size: access.size,
            ready_at,
            fresh_until: lifetime.map_or(Millis::MAX, |lifetime| ready_at + lifetime),
            is_awaited: arrival == Arrival::Prefetched,
        };
        self.stored.insert(access.id, stored);
        self.admit(access, arrival);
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
                Some(Event::Prefetched(done)) => {
                    let outcome = Outcome::Stored { bytes: done.size };
                    self.planner.finished(&done, outcome, next);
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
        let is_at_hand = |id| self.stored.get(&id).is_some_and(|it| it.is_fresh(now));
        self.planner.next(now, is_at_hand)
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
            let ready_at = self.now + fetch_time(prefetch.fetch_ms);
            self.counts.add_prefetch(prefetch.size);
            self.store(&access, Arrival::Prefetched, ready_at, prefetch.lifetime);
            self.schedule(ready_at, Event::Prefetched(prefetch));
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
