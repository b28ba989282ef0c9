//! What to prefetch and when. It has no I/O and no clock, so the proxy and the simulator run the same object.
//!
//! Report each request with [`Planner::requested`] and [`Planner::answered`]. After any report, and at
//! [`Planner::wake_at`], pass on [`Planner::drain_expectations`] and call [`Planner::next`] until it gives `None`.

mod activity;
mod budget;
mod expectations;
mod messages;
mod queue;
mod safe;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::sync::Arc;

use hashlink::LinkedHashMap;
use serde::{Deserialize, Serialize};

use self::activity::Activity;
use self::budget::Budget;
use self::expectations::Expectations;
pub use self::messages::{Answer, Outcome, Prefetch, Reason, Request, Settings};
use self::queue::Queue;
use self::safe::{Safe, names_an_action, without_query};
use crate::base::traffic::{Destination, Id, Millis, split_url};
use crate::learn::Model;
use crate::learn::model::{FormatError, from_versioned_json};
use crate::learn::shareable::{LONGEST_URL, Shareable};
use crate::learn::visits::VISIT_GAP;
use crate::policy;
use crate::predict::hosts::{self, Hosts};
use crate::predict::segments::Segments;
use crate::predict::{self, Candidate, Kind, Predictors, Step};

const STATE_VERSION: u32 = 1;
/// Guesses never take more of `concurrency` than this.
const GUESSES_AT_ONCE: usize = 4;
const REST_AFTER_FAILURE: Millis = 10_000;
/// A prefetch that is never reported finished gives up its place after this long.
const LONGEST_FLIGHT: Millis = 300_000;
const EXPECTATION_LIFE: Millis = 120_000;
const LEAST_EXPECTATION: f32 = 0.05;
/// How many typical objects' worth of bytes may be wasted for each hit that is gained.
const WASTE_PER_HIT: f32 = 2.0;
/// A part this likely goes whatever its size. One that came with three loads out of three is.
const SURE_PART: f32 = 0.8;
/// What the budget sets aside for a preload of unknown size.
const UNSEEN_SIZE: u64 = 64 << 10;

/// What survives a restart. It names no client, and no URL that was not shareable.
#[derive(Debug, Serialize, Deserialize)]
pub struct State {
    version: u32,
    predictors: predict::Saved,
    hosts: hosts::Saved,
    safe: safe::Saved,
}

impl State {
    pub fn from_json(json: &[u8]) -> Result<Self, FormatError> {
        from_versioned_json(json, STATE_VERSION)
    }
}

pub struct Planner {
    settings: Settings,
    predictors: Predictors,
    hosts: Hosts,
    segments: Segments,
    safe: Safe,
    activity: Activity,
    budget: Budget,
    queue: Queue,
    expectations: Expectations,
    /// When each started and why, the oldest first.
    in_flight: LinkedHashMap<Id, (Millis, Reason)>,
    /// The running mean of the sizes that clients ask for.
    typical_size: f32,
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
            queue: Queue::default(),
            expectations: Expectations::default(),
            in_flight: LinkedHashMap::new(),
            // Generous, so that after a cold start nothing counts as large until real sizes are known.
            typical_size: (1 << 20) as f32,
            candidates: Vec::new(),
            settings,
        }
    }

    /// Changes the settings and keeps all that was learned.
    pub fn reconfigure(&mut self, settings: Settings) {
        self.queue = Queue::default();
        self.settings = settings;
    }

    pub fn set_model(&mut self, model: &Arc<Model>) {
        self.predictors.set_model(model);
        model
            .shareable
            .iter()
            .rev()
            .for_each(|shareable| self.safe.seed(shareable.clone()));
    }

    pub fn requested(&mut self, request: &Request) {
        if self.is_off() {
            return;
        }
        let (client, url) = (Id::of_client(request.client), Id::of(request.url));
        self.queue.remove(url);
        self.expectations.expire(request.at);
        if !self.activity.started(client, request.at) {
            return;
        }
        let (bare_url, is_page) = (
            without_query(request.url, url),
            request.destination.is_page(),
        );
        if !is_page && self.safe.is_private(bare_url) && self.safe.get(url).is_none() {
            return;
        }
        let step = Step {
            client: request.client,
            url,
            bare_url,
            site: Id::of(split_url(request.url).0),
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
            self.queue.drop_guesses_for(client);
        }
        self.enqueue_candidates(&step);
    }

    pub fn answered(&mut self, answer: &Answer) {
        if self.is_off() {
            return;
        }
        let Answer {
            url,
            size,
            fetch_ms,
            lifetime,
            destination,
            at,
            ..
        } = *answer;
        let (client, id) = (Id::of_client(answer.client), Id::of(url));
        self.activity.ended(client, at, answer.origin_bytes);
        self.budget.earn(answer.sent_bytes, &self.settings);
        if answer.is_shareable && matches!(answer.status, 200 | 206 | 304) {
            self.typical_size += (size as f32 - self.typical_size) / 256.0;
            self.safe.confirm(id, url, |url| Shareable {
                url,
                size,
                fetch_ms,
                lifetime,
                destination,
            });
            if let Some(lifetime) = lifetime {
                self.predictors.expires(
                    client,
                    id,
                    at.saturating_add(lifetime.saturating_sub(answer.age)),
                );
            }
            self.enqueue_next_segment(client, answer);
        } else if (1..500).contains(&answer.status) {
            self.safe.withdraw(id, url);
            self.segments.interrupt(client, url);
            self.queue.remove(id);
        }
    }

    /// Offers a part that `page` has announced with `Link: rel=preload`. An origin's word is taken for its own URLs,
    /// so those need not have been seen before.
    pub fn suggest(
        &mut self,
        client: IpAddr,
        page: &str,
        url: &str,
        destination: Destination,
        at: Millis,
    ) {
        let (id, is_own) = (Id::of(url), split_url(url).0 == split_url(page).0);
        let prefetch = match self.safe.get(id) {
            _ if self.settings.predictor == Kind::None => return,
            Some(known) => prefetch_of(id, known, client, Reason::Part),
            None if is_own && url.len() <= LONGEST_URL => {
                let unseen = Shareable {
                    url: url.into(),
                    size: UNSEEN_SIZE,
                    fetch_ms: 0,
                    lifetime: None,
                    destination,
                };
                prefetch_of(id, &unseen, client, Reason::Preload)
            }
            None => return,
        };
        self.queue.push(prefetch, 1.0, at);
    }

    /// Learns from a CONNECT to `host:port`, and gives a few targets that this client is likely to want next.
    pub fn tunnel_opened(&mut self, client: IpAddr, target: &str, at: Millis) -> Vec<Arc<str>> {
        self.hosts.connected(Id::of_client(client), target, at)
    }

    /// The next fetch to start. `is_at_hand` says whether a fresh copy of a URL is stored or on its way.
    pub fn next(&mut self, now: Millis, is_at_hand: impl Fn(Id) -> bool) -> Option<Prefetch> {
        while self
            .in_flight
            .front()
            .is_some_and(|(_, &(started, _))| now.abs_diff(started) > LONGEST_FLIGHT)
        {
            self.in_flight.pop_front();
        }
        self.queue.drop_old_guesses(now);
        while self.in_flight.len() < self.settings.concurrency {
            let prefetch = self.queue.pop_urgent(now).or_else(|| self.pop_guess(now))?;
            let is_wanted = !self.in_flight.contains_key(&prefetch.id) && !is_at_hand(prefetch.id);
            if is_wanted && self.is_allowed(&prefetch, now) && self.budget.reserve(prefetch.size) {
                self.in_flight.insert(prefetch.id, (now, prefetch.reason));
                return Some(prefetch);
            }
        }
        None
    }

    /// When [`Self::next`], having given `None`, may give more although nothing has been reported since.
    pub fn wake_at(&self) -> Option<Millis> {
        if !self.can_start_a_guess() {
            return None;
        }
        let idle_at = self
            .queue
            .guessed_clients()
            .map(|client| self.activity.idle_at(client, &self.settings))
            .min()?;
        Some(idle_at.max(self.activity.quiet_at(&self.settings)))
    }

    pub fn finished(&mut self, prefetch: &Prefetch, outcome: Outcome, at: Millis) {
        self.in_flight.remove(&prefetch.id);
        let moved = match outcome {
            Outcome::Stored { bytes }
            | Outcome::Unshareable { bytes }
            | Outcome::Failed { bytes } => bytes,
            Outcome::Refused | Outcome::Skipped => 0,
        };
        self.budget.settle(prefetch.size, moved);
        match outcome {
            // A live stream's next segment often does not exist yet.
            Outcome::Unshareable { .. } if prefetch.reason == Reason::Segment => {
                self.segments
                    .interrupt(Id::of_client(prefetch.client), &prefetch.url);
            }
            Outcome::Unshareable { .. } => self.safe.withdraw(prefetch.id, &prefetch.url),
            Outcome::Refused => self
                .safe
                .rest(&prefetch.url, at.saturating_add(self.settings.back_off)),
            Outcome::Failed { .. } => self.safe.rest(&prefetch.url, at + REST_AFTER_FAILURE),
            Outcome::Stored { .. } | Outcome::Skipped => {}
        }
    }

    /// Gives each URL whose expectation has changed, with its new weight, for [`policy::Policy::expect`].
    pub fn drain_expectations(&mut self, apply: impl FnMut(Id, f32)) {
        self.expectations.drain_changes(apply);
    }

    /// Drops all that is tied to a client. Counts over all clients cannot be traced to one, and stay.
    pub fn forget(&mut self, client: IpAddr) {
        let id = Id::of_client(client);
        self.predictors.forget(client);
        self.hosts.forget(id);
        self.activity.forget(id);
        self.expectations.clear(id);
        self.queue.forget(client);
    }

    /// A copy that another thread can write out.
    pub fn save(&self) -> State {
        let (predictors, hosts, safe) =
            (self.predictors.save(), self.hosts.save(), self.safe.save());
        State {
            version: STATE_VERSION,
            predictors,
            hosts,
            safe,
        }
    }

    pub fn restore(&mut self, state: State) {
        self.predictors.restore(state.predictors);
        self.hosts.restore(state.hosts);
        self.safe.restore(state.safe);
    }

    fn is_off(&self) -> bool {
        self.settings.predictor == Kind::None && self.settings.policy != policy::Kind::NgramGdsf
    }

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
            let likely = self
                .candidates
                .iter()
                .filter(|candidate| candidate.probability >= LEAST_EXPECTATION);
            let expected = likely
                .map(|candidate| (candidate.url, candidate.probability))
                .collect();
            self.expectations
                .set(client, expected, step.at + EXPECTATION_LIFE);
        }
    }

    fn enqueue_candidates(&mut self, step: &Step) {
        let mut candidates = std::mem::take(&mut self.candidates);
        candidates.retain(|candidate| candidate.probability >= self.least_probability());
        candidates.sort_by(|a, b| b.probability.total_cmp(&a.probability));
        let mut room = self.settings.cache_bytes;
        for candidate in &candidates {
            let Some(known) = self.safe.get(candidate.url) else {
                continue;
            };
            if known.size <= room && self.is_worth_its_size(candidate, known.size) {
                room -= known.size;
                let reason = if candidate.is_part {
                    Reason::Part
                } else {
                    Reason::Guess
                };
                let priority = match self.settings.predictor {
                    Kind::Ngram => self.expectations.weight(candidate.url),
                    _ => candidate.probability,
                };
                self.queue.push(
                    prefetch_of(candidate.url, known, step.client, reason),
                    priority,
                    step.at,
                );
            }
        }
        self.candidates = candidates;
    }

    /// The published predictors have applied their own thresholds in training.
    fn least_probability(&self) -> f32 {
        match self.settings.predictor {
            Kind::Follow => 0.4,
            Kind::Blend => 0.1,
            Kind::None | Kind::Clusters | Kind::Markov | Kind::Ngram => 0.0,
        }
    }

    /// A prefetch gains a hit if it is right and wastes its size if it is wrong, so a larger one needs better odds.
    fn is_worth_its_size(&self, candidate: &Candidate, size: u64) -> bool {
        let Candidate {
            probability,
            is_part,
            ..
        } = *candidate;
        !matches!(self.settings.predictor, Kind::Follow | Kind::Blend)
            || (is_part && probability >= SURE_PART)
            || (1.0 - probability) * size as f32 <= probability * WASTE_PER_HIT * self.typical_size
    }

    fn enqueue_next_segment(&mut self, client: Id, answer: &Answer) {
        if self.settings.media_segments
            && matches!(self.settings.predictor, Kind::Follow | Kind::Blend)
            && let Some(url) = self.segments.advance(client, answer.url)
        {
            let Answer {
                size,
                fetch_ms,
                lifetime,
                destination,
                ..
            } = *answer;
            let (id, like_the_last) = (
                Id::of(&url),
                Shareable {
                    url: url.into(),
                    size,
                    fetch_ms,
                    lifetime,
                    destination,
                },
            );
            self.queue.push(
                prefetch_of(id, &like_the_last, answer.client, Reason::Segment),
                1.0,
                answer.at,
            );
        }
    }

    fn can_start_a_guess(&self) -> bool {
        let guesses = || {
            self.in_flight
                .values()
                .filter(|(_, reason)| *reason == Reason::Guess)
                .count()
        };
        self.queue.has_guesses()
            && self.in_flight.len() < self.settings.concurrency
            && guesses() < GUESSES_AT_ONCE
    }

    fn pop_guess(&mut self, now: Millis) -> Option<Prefetch> {
        if !self.can_start_a_guess() || self.activity.quiet_at(&self.settings) > now {
            return None;
        }
        self.queue
            .pop_guess(now, |client| self.activity.idle_at(client, &self.settings))
    }

    fn is_allowed(&self, prefetch: &Prefetch, now: Millis) -> bool {
        let is_shareable = match prefetch.reason {
            Reason::Segment | Reason::Preload => !self.safe.is_denied(prefetch.id, &prefetch.url),
            Reason::Part | Reason::Guess => self.safe.get(prefetch.id).is_some(),
        };
        // A copy without any lifetime would be stale before anyone could use it.
        is_shareable
            && prefetch.lifetime != Some(0)
            && !self.safe.is_resting(&prefetch.url, now)
            && !names_an_action(&prefetch.url, &self.settings.never_words)
    }
}

fn prefetch_of(id: Id, known: &Shareable, client: IpAddr, reason: Reason) -> Prefetch {
    let Shareable {
        size,
        fetch_ms,
        lifetime,
        destination,
        ..
    } = *known;
    Prefetch {
        id,
        url: known.url.clone(),
        client,
        destination,
        reason,
        size,
        fetch_ms,
        lifetime,
    }
}
