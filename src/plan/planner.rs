//! Passes each event to the parts of the plan, and takes each prefetch through their checks.
//!
//! Every prefetch leaves through [`Planner::next`], which checks it again, since much can change
//! while it waits.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashSet;

use super::activity::Activity;
use super::budget::Budget;
use super::expectations::Expectations;
use super::in_flight::InFlight;
use super::messages::{Answer, Held, Link, Outcome, Prefetch, Reason, Request, Settings};
use super::odds::{self, Odds};
use super::page_loads::PageLoads;
use super::queue::Queue;
use super::safe::{Safe, names_an_action, without_query};
use super::savings::Savings;
use super::state::{self, State};
use crate::base::traffic::{Destination, Id, Millis, split_url};
use crate::learn::Model;
use crate::learn::shareable::{LONGEST_URL, Shareable};
use crate::learn::visits::VISIT_GAP;
use crate::policy;
use crate::predict::hosts::Hosts;
use crate::predict::segments::Segments;
use crate::predict::{Candidate, Kind, Predictors, Step};

/// Guesses never take more of `concurrency` than this.
const GUESSES_AT_ONCE: usize = 4;
const BACK_OFF_AFTER_FAILURE: Millis = 10_000;
/// How long `two-tier` favours an object that a predictor expects, and how likely it must be.
const EXPECTATION_LIFE: Millis = 120_000;
const LEAST_EXPECTATION: f32 = 0.05;
/// What the budget sets aside for a preload of unknown size.
const UNSEEN_SIZE: u64 = 64 << 10;
/// The probability of what is announced or next in sequence, rather than predicted.
const CERTAIN: f32 = 0.95;
/// Parts that are at least this likely cross a link in their page's order.
const LIKELY: f32 = 0.5;

/// Learns from the requests that it is told of, and decides what to fetch ahead of them.
pub struct Planner {
    settings: Settings,
    predictors: Predictors,
    hosts: Hosts,
    segments: Segments,
    safe: Safe,
    activity: Activity,
    budget: Budget,
    savings: Savings,
    queue: Queue,
    expectations: Expectations,
    in_flight: InFlight,
    odds: Odds,
    page_loads: PageLoads,
    /// `None` where there is none to spare, as in the simulator.
    link: Option<Link>,
    /// Prefetches in flight that are to be given up.
    cancelled: HashSet<Id>,
    /// Those of the present request. It is kept only to save an allocation.
    candidates: Vec<Candidate>,
}

impl Planner {
    pub fn new(settings: Settings) -> Self {
        Self {
            predictors: Predictors::new(),
            hosts: Hosts::new(),
            segments: Segments::new(),
            safe: Safe::new(),
            activity: Activity::new(),
            budget: Budget::new(&settings),
            savings: Savings::new(),
            queue: Queue::default(),
            expectations: Expectations::default(),
            in_flight: InFlight::default(),
            odds: Odds::new(),
            page_loads: PageLoads::new(),
            link: None,
            cancelled: HashSet::default(),
            candidates: Vec::new(),
            settings,
        }
    }

    /// Changes the settings and keeps all that was learned.
    pub fn reconfigure(&mut self, settings: Settings) {
        // What waits was chosen under the old settings.
        self.queue = Queue::default();
        self.settings = settings;
    }

    pub fn set_model(&mut self, model: &Arc<Model>) {
        self.predictors.set_model(model);
        // The most requested go in last, so that they are the last to be forgotten.
        for shareable in model.shareable.iter().rev() {
            self.safe.seed(shareable.clone());
        }
    }

    /// Learns from a request, and queues what is likely to follow it.
    pub fn requested(&mut self, request: &Request) {
        if self.is_off() {
            return;
        }
        let client = Id::of_client(request.client);
        let url = Id::of(request.url);
        // The client's own fetch has overtaken any prefetch that still waits.
        self.queue.remove(url);
        self.expectations.expire(request.at);
        if !self.activity.started(client, request.at) {
            return;
        }
        let bare_url = without_query(request.url, url);
        let is_page = request.destination.is_page();
        // Beacons and API calls can never be prefetched, and would crowd out what can. A private
        // page still leads.
        if !is_page && self.safe.is_private(bare_url) && self.safe.get(url).is_none() {
            return;
        }
        let (site, _) = split_url(request.url);
        let step = Step {
            client: request.client,
            url,
            bare_url,
            site: Id::of(site),
            referrer: request
                .referrer
                .map(|referrer| without_query(referrer, Id::of(referrer))),
            is_page,
            at: request.at,
        };
        self.predictors.step(
            self.settings.predictor,
            self.settings.cut_off,
            &step,
            &mut self.candidates,
        );
        self.revise_expectations(client, &step);
        if is_page {
            // The client has moved on, so the guesses made on its last page are out of date.
            self.queue.drop_guesses_for(client);
        }
        self.watch_page_load(client, &step);
        self.enqueue_candidates(&step);
    }

    /// Learns whether a URL may be prefetched, and earns budget.
    pub fn answered(&mut self, answer: &Answer) {
        if self.is_off() {
            return;
        }
        let client = Id::of_client(answer.client);
        let id = Id::of(answer.url);
        self.activity.ended(client, answer.at, answer.origin_bytes);
        self.page_loads.answered(client, id, answer.at);
        self.budget.earn(answer.sent_bytes, &self.settings);
        self.savings.earn(id, answer, &self.settings);
        if answer.shows_shareable() {
            self.odds.observe(answer.size);
            self.safe
                .confirm(id, answer.url, |url| answer.describe(url));
            if let Some(stale_at) = answer.stale_at() {
                self.predictors.expires(client, id, stale_at);
            }
            self.enqueue_next_segment(client, answer);
        } else if answer.is_conclusive() {
            self.safe.withdraw(id, answer.url);
            self.segments.interrupt(client, answer.url);
            self.queue.remove(id);
        }
    }

    /// `bytes` have come from origins for clients since the last report, in tunnels and unfinished
    /// transfers too. Whoever reports this gives answers no `origin_bytes`.
    pub fn observe_link(&mut self, link: Option<Link>, bytes: u64, at: Millis) {
        self.link = link;
        self.activity.carried(bytes, at);
    }

    /// Offers a part that `page` has announced with `Link: rel=preload`. An origin's word is taken
    /// for its own URLs, so those need not have been seen before.
    pub fn suggest(
        &mut self,
        client: IpAddr,
        page: &str,
        url: &str,
        destination: Destination,
        at: Millis,
    ) {
        if self.settings.predictor == Kind::None {
            return;
        }
        let id = Id::of(url);
        let is_own = split_url(url).0 == split_url(page).0;
        let prefetch = match self.safe.get(id) {
            Some(known) => Prefetch::of(id, known, client, Reason::Part, CERTAIN),
            None if is_own && url.len() <= LONGEST_URL => {
                let unseen = Shareable {
                    url: url.into(),
                    size: UNSEEN_SIZE,
                    fetch_ms: 0,
                    lifetime: None,
                    destination,
                };
                Prefetch::of(id, &unseen, client, Reason::Preload, CERTAIN)
            }
            None => return,
        };
        self.queue.push(prefetch, CERTAIN, at);
    }

    /// Learns from a CONNECT to `host:port`, and gives a few targets that this client is likely to
    /// want next.
    pub fn tunnel_opened(&mut self, client: IpAddr, target: &str, at: Millis) -> Vec<Arc<str>> {
        self.hosts.connected(Id::of_client(client), target, at)
    }

    /// The next fetch to start. `held` says what the cache has of a URL.
    pub fn next(&mut self, now: Millis, held: impl Fn(Id) -> Held) -> Option<Prefetch> {
        self.in_flight.expire(now);
        self.queue.drop_old_guesses(now);
        while let Some(client) = self.page_loads.pop_silent(now) {
            self.cancel_parts_for(client);
        }
        while self.has_room(now) {
            let mut prefetch = self.pop_urgent(now).or_else(|| self.pop_guess(now))?;
            let held = held(prefetch.id);
            if held != Held::Fresh
                && !self.in_flight.contains(prefetch.id)
                && self.is_allowed(&prefetch, now)
                && let Some(charge) = self.savings.price(&prefetch, held, &self.settings, now)
                && self.budget.reserve(prefetch.size)
            {
                prefetch.charge = charge;
                self.savings.start(&prefetch, now);
                self.in_flight.start(&prefetch, now);
                return Some(prefetch);
            }
        }
        None
    }

    /// When [`Self::next`], having given `None`, may give more although nothing has been reported
    /// since.
    pub fn wake_at(&self, now: Millis) -> Option<Millis> {
        self.link
            .and(self.page_loads.next_deadline())
            .into_iter()
            .chain(self.next_guess_at(now))
            .min()
    }

    /// Gives the prefetches in flight whose clients have gone elsewhere. Each must still be
    /// reported as finished.
    pub fn drain_cancelled(&mut self) -> impl Iterator<Item = Id> {
        self.cancelled.drain()
    }

    fn next_guess_at(&self, now: Millis) -> Option<Millis> {
        if !self.can_start_a_guess(now) {
            return None;
        }
        let idle_at = self
            .queue
            .guessed_clients()
            .map(|client| self.activity.idle_at(client, &self.settings))
            .min()?;
        Some(idle_at.max(self.activity.quiet_at(&self.settings, self.link)))
    }

    /// Frees a prefetch's place, charges what it really moved, and learns from a refusal.
    pub fn finished(&mut self, prefetch: &Prefetch, outcome: Outcome, at: Millis) {
        self.in_flight.finish(prefetch.id);
        self.cancelled.remove(&prefetch.id);
        self.budget.settle(prefetch.size, outcome.origin_bytes());
        let is_stored = matches!(outcome, Outcome::Stored { .. });
        self.savings
            .settle(prefetch, outcome.origin_bytes(), is_stored);
        match outcome {
            // A live stream's next segment often does not exist yet.
            Outcome::Unshareable { .. } if prefetch.reason == Reason::Segment => {
                self.segments
                    .interrupt(Id::of_client(prefetch.client), &prefetch.url);
            }
            Outcome::Unshareable { .. } => self.safe.withdraw(prefetch.id, &prefetch.url),
            Outcome::Refused => self
                .safe
                .back_off(&prefetch.url, at.saturating_add(self.settings.back_off)),
            Outcome::Failed { .. } => self
                .safe
                .back_off(&prefetch.url, at + BACK_OFF_AFTER_FAILURE),
            Outcome::Stored { .. } | Outcome::Cancelled { .. } | Outcome::Skipped => {}
        }
    }

    /// Gives each URL whose expectation has changed, with its new weight, for
    /// [`policy::Policy::expect`].
    pub fn drain_expectations(&mut self, apply: impl FnMut(Id, f32)) {
        self.expectations.drain_changes(apply);
    }

    /// Drops all that is tied to a client. Counts over all clients cannot be traced to one, and
    /// stay.
    pub fn forget(&mut self, client: IpAddr) {
        let id = Id::of_client(client);
        self.predictors.forget(client);
        self.hosts.forget(id);
        self.activity.forget(id);
        self.page_loads.forget(id);
        self.expectations.clear(id);
        self.queue.forget(client);
    }

    /// A copy that another thread can write out.
    pub fn save(&self) -> State {
        State {
            version: state::VERSION,
            predictors: self.predictors.save(),
            hosts: self.hosts.save(),
            safe: self.safe.save(),
        }
    }

    pub fn restore(&mut self, state: State) {
        self.predictors.restore(state.predictors);
        self.hosts.restore(state.hosts);
        self.safe.restore(state.safe);
    }

    /// With no use for predictions, nothing is learned either.
    fn is_off(&self) -> bool {
        self.settings.predictor == Kind::None && self.settings.policy != policy::Kind::NgramGdsf
    }

    /// Keeps the weights that the eviction policy hears, and by which `ngram` ranks its prefetches.
    fn revise_expectations(&mut self, client: Id, step: &Step) {
        let Settings {
            policy, predictor, ..
        } = self.settings;
        if !step.is_page {
            self.expectations.fulfil(client, step.url);
        } else if policy == policy::Kind::NgramGdsf || predictor == Kind::Ngram {
            self.expectations.set(
                client,
                self.predictors.ngram_expectations(client),
                step.at + VISIT_GAP,
            );
        } else if policy == policy::Kind::TwoTier && predictor != Kind::Clusters {
            let is_likely = |candidate: &Candidate| candidate.probability >= LEAST_EXPECTATION;
            let expected = self.candidates.iter().copied().filter(is_likely).collect();
            self.expectations
                .set(client, expected, step.at + EXPECTATION_LIFE);
        }
    }

    /// The likeliest first, for as long as they would fit in the cache together.
    fn enqueue_candidates(&mut self, step: &Step) {
        let predictor = self.settings.predictor;
        let threshold = odds::min_probability(predictor);
        self.candidates.retain(|it| it.probability >= threshold);
        self.candidates
            .sort_by(|a, b| b.probability.total_cmp(&a.probability));
        if self.link.is_some() {
            // They will arrive in turn, and a browser's connections each wait for their first.
            let likely = self
                .candidates
                .partition_point(|it| it.probability >= LIKELY);
            self.candidates[..likely].sort_by_cached_key(|it| {
                let position = self.predictors.position_in_page(it.url);
                position.unwrap_or(usize::MAX)
            });
        }
        let mut room = self.settings.cache_bytes;
        for candidate in &self.candidates {
            let Some(known) = self.safe.get(candidate.url) else {
                continue;
            };
            if known.size > room || !self.odds.justify(predictor, candidate, known.size) {
                continue;
            }
            room -= known.size;
            let reason = if candidate.is_part {
                Reason::Part
            } else {
                Reason::Guess
            };
            let priority = match predictor {
                // As published: by the sum over all live visits.
                Kind::Ngram => self.expectations.weight(candidate.url),
                _ => candidate.probability,
            };
            let prefetch = Prefetch::of(
                candidate.url,
                known,
                step.client,
                reason,
                candidate.probability,
            );
            self.queue.push(prefetch, priority, step.at);
        }
    }

    /// The next segment has not been seen, so it is taken to be like this one.
    fn enqueue_next_segment(&mut self, client: Id, answer: &Answer) {
        if self.settings.media_segments
            && self.settings.predictor.learns_online()
            && let Some(url) = self.segments.advance(client, answer.url)
        {
            let id = Id::of(&url);
            let like_the_last = answer.describe(url.into());
            let prefetch =
                Prefetch::of(id, &like_the_last, answer.client, Reason::Segment, CERTAIN);
            self.queue.push(prefetch, CERTAIN, answer.at);
        }
    }

    fn watch_page_load(&mut self, client: Id, step: &Step) {
        if !step.is_page {
            if !self.page_loads.part_requested(client, step) {
                self.cancel_parts_for(client);
            }
        } else if !self.page_loads.is_frame(client, step) {
            // What was started for the client's last page is given up, unless the new one needs it.
            let is_predicted = |url: &Id| {
                self.candidates
                    .iter()
                    .any(|candidate| candidate.url == *url)
            };
            let started = self.in_flight.for_client(client);
            self.cancelled
                .extend(started.filter(|url| *url != step.url && !is_predicted(url)));
            if self.link.is_some() {
                self.queue.drop_parts_for(client);
            }
            let parts = self.candidates.iter().filter(|candidate| candidate.is_part);
            self.page_loads
                .page_requested(client, step, parts.map(|part| part.url));
        }
    }

    /// Without a link to spare, the parts may as well be at hand for the next client.
    fn cancel_parts_for(&mut self, client: Id) {
        if self.link.is_some() {
            self.queue.drop_parts_for(client);
            self.cancelled.extend(self.in_flight.parts_for(client));
        }
    }

    fn has_room(&self, now: Millis) -> bool {
        let fits = |link| {
            self.in_flight
                .leaves_room(&link, self.page_loads.is_any_coming(now))
        };
        self.in_flight.len() < self.settings.concurrency && self.link.is_none_or(fits)
    }

    fn can_start_a_guess(&self, now: Millis) -> bool {
        self.queue.has_guesses() && self.has_room(now) && self.in_flight.guesses() < GUESSES_AT_ONCE
    }

    /// A client that has its page asks for a part at once, or has left. A fast link would carry
    /// megabytes for it before its deadline tells which.
    fn pop_urgent(&mut self, now: Millis) -> Option<Prefetch> {
        let must_wait = |client| self.link.is_some() && self.page_loads.is_silent(client);
        self.queue.pop_urgent(now, must_wait)
    }

    /// A guess may be wrong, so it takes only bandwidth that nobody is waiting for.
    fn pop_guess(&mut self, now: Millis) -> Option<Prefetch> {
        if !self.can_start_a_guess(now) || self.activity.quiet_at(&self.settings, self.link) > now {
            return None;
        }
        self.queue
            .pop_guess(now, |client| self.activity.idle_at(client, &self.settings))
    }

    /// A URL that was never seen passes unless it is known to be bad. Any other must still be known
    /// to be good.
    fn is_allowed(&self, prefetch: &Prefetch, now: Millis) -> bool {
        let is_shareable = match prefetch.reason {
            Reason::Segment | Reason::Preload => !self.safe.is_denied(prefetch.id, &prefetch.url),
            Reason::Part | Reason::Guess => self.safe.get(prefetch.id).is_some(),
        };
        // A copy without any lifetime would be stale before anyone could use it.
        is_shareable
            && prefetch.lifetime != Some(0)
            && !self.safe.is_backing_off(&prefetch.url, now)
            && !names_an_action(&prefetch.url, &self.settings.never_words)
    }
}
