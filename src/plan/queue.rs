//! Prefetches that wait their turn. It is bounded and holds no URL twice.
//!
//! Parts, segments and preloads are urgent, and leave in order of arrival. Guesses leave by
//! priority.

use std::net::IpAddr;

use hashlink::LinkedHashMap;
use indexmap::IndexMap;

use super::messages::{Prefetch, Reason};
use crate::base::traffic::{Id, Millis};

const MOST_URGENT: usize = 1024;
const MOST_GUESSES: usize = 256;
/// By then the client has moved on.
const MAX_WAIT: Millis = 30_000;

struct Waiting {
    prefetch: Prefetch,
    client: Id,
    priority: f32,
    since: Millis,
}

impl Waiting {
    /// Time counts in either direction, so a clock that is set back keeps nothing waiting for ever.
    fn is_current(&self, now: Millis) -> bool {
        now.abs_diff(self.since) <= MAX_WAIT
    }
}

#[derive(Default)]
pub struct Queue {
    /// First come, first served.
    urgent: LinkedHashMap<Id, Waiting>,
    guesses: IndexMap<Id, Waiting, foldhash::fast::RandomState>,
}

impl Queue {
    /// An urgent prefetch replaces a guess at the same URL, and never the other way round.
    pub fn push(&mut self, prefetch: Prefetch, priority: f32, now: Millis) {
        let id = prefetch.id;
        if self.urgent.contains_key(&id) {
            return;
        }
        let waiting = Waiting {
            client: Id::of_client(prefetch.client),
            prefetch,
            priority,
            since: now,
        };
        if waiting.prefetch.reason == Reason::Guess {
            self.guesses.insert(id, waiting);
            if self.guesses.len() > MOST_GUESSES {
                self.drop_weakest_guess();
            }
        } else {
            self.guesses.swap_remove(&id);
            self.urgent.insert(id, waiting);
            if self.urgent.len() > MOST_URGENT {
                self.urgent.pop_front();
            }
        }
        debug_assert!(self.urgent.len() <= MOST_URGENT && self.guesses.len() <= MOST_GUESSES);
        debug_assert!(!(self.urgent.contains_key(&id) && self.guesses.contains_key(&id)));
    }

    /// The oldest, but for the parts of clients that `must_wait`, which keep their place.
    pub fn pop_urgent(&mut self, now: Millis, must_wait: impl Fn(Id) -> bool) -> Option<Prefetch> {
        let is_due = |waiting: &&Waiting| {
            waiting.prefetch.reason == Reason::Segment || !must_wait(waiting.client)
        };
        loop {
            let id = self.urgent.values().find(is_due)?.prefetch.id;
            let waiting = self.urgent.remove(&id)?;
            if waiting.is_current(now) {
                return Some(waiting.prefetch);
            }
        }
    }

    /// The best guess whose client is idle. `idle_at` says when a client will be.
    pub fn pop_guess(&mut self, now: Millis, idle_at: impl Fn(Id) -> Millis) -> Option<Prefetch> {
        // Each client becomes idle at its own time, so no heap would help, and the guesses are few.
        let mut best: Option<&Waiting> = None;
        for waiting in self.guesses.values() {
            if best.is_none_or(|best| waiting.priority > best.priority)
                && idle_at(waiting.client) <= now
            {
                best = Some(waiting);
            }
        }
        let id = best?.prefetch.id;
        Some(self.guesses.swap_remove(&id)?.prefetch)
    }

    pub fn drop_old_guesses(&mut self, now: Millis) {
        self.guesses.retain(|_, waiting| waiting.is_current(now));
    }

    pub fn has_guesses(&self) -> bool {
        !self.guesses.is_empty()
    }

    /// The clients that guesses are waiting for.
    pub fn guessed_clients(&self) -> impl Iterator<Item = Id> {
        self.guesses.values().map(|waiting| waiting.client)
    }

    pub fn remove(&mut self, url: Id) {
        self.urgent.remove(&url);
        self.guesses.swap_remove(&url);
    }

    pub fn drop_guesses_for(&mut self, client: Id) {
        self.guesses.retain(|_, waiting| waiting.client != client);
    }

    pub fn drop_parts_for(&mut self, client: Id) {
        self.urgent.retain(|_, waiting| {
            waiting.client != client || waiting.prefetch.reason == Reason::Segment
        });
    }

    pub fn forget(&mut self, client: IpAddr) {
        let client = Id::of_client(client);
        self.drop_guesses_for(client);
        self.urgent.retain(|_, waiting| waiting.client != client);
    }

    fn drop_weakest_guess(&mut self) {
        let guesses = self.guesses.values().enumerate();
        if let Some((weakest, _)) =
            guesses.min_by(|(_, a), (_, b)| a.priority.total_cmp(&b.priority))
        {
            self.guesses.swap_remove_index(weakest);
        }
    }
}
