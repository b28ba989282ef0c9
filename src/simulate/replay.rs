//! One replay of a trace through a policy and a planner, in the trace's own time.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use crate::base::pattern::{HostPattern, any_matches};
use crate::base::traffic::{Id, Millis, Place, host_of};
use crate::learn::Model;
use crate::learn::trace::{Request, Trace};
use crate::plan::{self, Answer, Outcome, Planner, Prefetch};
use crate::policy::{Access, Arrival, Policy};

/// For an object whose fetch time the log does not give.
const USUAL_FETCH: Millis = 200;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub requests: u64,
    pub hits: u64,
    pub bytes: u128,
    pub hit_bytes: u128,
    pub origin_bytes: u128,
    /// What clients waited, and what they would have without a cache.
    pub waited: Millis,
    pub uncached_wait: Millis,
    pub prefetches: u64,
    pub used_prefetches: u64,
}

struct Stored {
    size: u64,
    ready_at: Millis,
    fresh_until: Millis,
    /// It was prefetched since counting began, and nobody has asked for it yet.
    is_awaited: bool,
}

enum Event<'a> {
    Answered(Answer<'a>),
    Prefetched(Prefetch),
}

pub struct Replay<'a> {
    trace: &'a Trace,
    prefer: &'a [HostPattern],
    policy: Box<dyn Policy>,
    planner: Planner,
    stored: HashMap<Id, Stored>,
    /// By time, then in the order in which they were scheduled.
    events: BTreeMap<(Millis, u64), Event<'a>>,
    scheduled: u64,
    now: Millis,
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
        self.stored
            .values_mut()
            .for_each(|stored| stored.is_awaited = false);
    }

    pub fn request(&mut self, request: &Request) {
        self.advance_to(request.at);
        let (url, client) = (
            &*self.trace.url(request).text,
            self.trace.client(request).address,
        );
        let Request {
            at,
            size,
            destination,
            fetch_ms,
            ..
        } = *request;
        let referrer = self.trace.referrer(request).map(|referrer| &*referrer.text);
        self.planner.requested(&plan::Request {
            client,
            url,
            destination,
            referrer,
            at,
        });

        let (wait, origin_bytes) = self.serve(request);
        self.counts.requests += 1;
        self.counts.bytes += u128::from(size);
        self.counts.origin_bytes += u128::from(origin_bytes);
        self.counts.waited += wait;
        self.counts.uncached_wait += fetch_time(fetch_ms);
        if wait == 0 {
            self.counts.hits += 1;
            self.counts.hit_bytes += u128::from(size);
        }

        let lifetime = request.lifetime();
        let left = self
            .stored
            .get(&self.trace.url(request).id)
            .map(|stored| stored.fresh_until.saturating_sub(at));
        let answer = Answer {
            client,
            url,
            destination,
            at: at + wait,
            status: 200,
            is_shareable: request.is_cacheable(),
            size,
            sent_bytes: size,
            origin_bytes,
            lifetime,
            age: lifetime
                .zip(left)
                .map_or(0, |(lifetime, left)| lifetime.saturating_sub(left)),
            fetch_ms,
        };
        self.schedule(answer.at, Event::Answered(answer));
        self.start_prefetches();
    }

    #[cfg(test)]
    pub fn held(&self) -> std::collections::BTreeSet<Id> {
        self.stored.keys().copied().collect()
    }

    /// Gives how long the client waits, which is 0 for a hit alone, and the bytes that it draws from the origin.
    fn serve(&mut self, request: &Request) -> (Millis, u64) {
        let miss = (fetch_time(request.fetch_ms), request.size);
        let url = self.trace.url(request);
        if !request.is_cacheable() {
            return miss;
        }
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
        let Some(stored) = self
            .stored
            .get_mut(&url.id)
            .filter(|stored| request.at < stored.fresh_until)
        else {
            self.store(&access, Arrival::Requested, request.at, request.lifetime());
            return miss;
        };
        self.counts.used_prefetches += u64::from(std::mem::take(&mut stored.is_awaited));
        let wait = stored.ready_at.saturating_sub(request.at);
        self.policy.hit(&access);
        if std::mem::replace(&mut stored.size, request.size) != request.size {
            self.admit(&access, Arrival::Restored);
        }
        (wait, 0)
    }

    fn store(
        &mut self,
        access: &Access,
        arrival: Arrival,
        ready_at: Millis,
        lifetime: Option<Millis>,
    ) {
        let fresh_until = lifetime.map_or(Millis::MAX, |lifetime| ready_at + lifetime);
        let is_awaited = arrival == Arrival::Prefetched;
        self.stored.insert(
            access.id,
            Stored {
                size: access.size,
                ready_at,
                fresh_until,
                is_awaited,
            },
        );
        self.admit(access, arrival);
    }

    fn admit(&mut self, access: &Access, arrival: Arrival) {
        self.policy.admit(access, arrival, &mut self.victims);
        self.victims
            .drain(..)
            .for_each(|victim| _ = self.stored.remove(&victim));
    }

    fn advance_to(&mut self, time: Millis) {
        loop {
            let next_event = self.events.first_key_value().map(|(&(at, _), _)| at);
            let wake = self.planner.wake_at().filter(|&at| at > self.now);
            let Some(next) = next_event
                .into_iter()
                .chain(wake)
                .min()
                .filter(|&at| at <= time)
            else {
                break;
            };
            self.now = next;
            match self
                .events
                .first_entry()
                .filter(|entry| entry.key().0 == next)
                .map(|entry| entry.remove())
            {
                Some(Event::Answered(answer)) => self.planner.answered(&answer),
                Some(Event::Prefetched(done)) => {
                    self.planner
                        .finished(&done, Outcome::Stored { bytes: done.size }, next)
                }
                None => {}
            }
            self.start_prefetches();
        }
        self.now = time;
    }

    fn start_prefetches(&mut self) {
        let now = self.now;
        self.planner
            .drain_expectations(|url, weight| self.policy.expect(url, weight));
        while let Some(prefetch) = self.planner.next(now, |id| {
            self.stored.get(&id).is_some_and(|it| now < it.fresh_until)
        }) {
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
            let ready_at = now + fetch_time(prefetch.fetch_ms);
            self.counts.prefetches += 1;
            self.counts.origin_bytes += u128::from(prefetch.size);
            self.store(&access, Arrival::Prefetched, ready_at, prefetch.lifetime);
            self.schedule(ready_at, Event::Prefetched(prefetch));
        }
    }

    fn schedule(&mut self, at: Millis, event: Event<'a>) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), event);
    }

    fn is_preferred(&self, url: &str) -> bool {
        !self.prefer.is_empty() && any_matches(self.prefer, host_of(url))
    }
}

fn fetch_time(logged_ms: u32) -> Millis {
    if logged_ms == 0 {
        USUAL_FETCH
    } else {
        logged_ms.into()
    }
}
