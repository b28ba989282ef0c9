//! Prefetches that wait their turn. It is bounded and holds no URL twice.

use std::net::IpAddr;

use hashlink::LinkedHashMap;
use indexmap::IndexMap;

use super::{Prefetch, Reason};
use crate::base::traffic::{Id, Millis};

const MOST_URGENT: usize = 1024;
const MOST_GUESSES: usize = 256;
/// By then the client has moved on.
const SHELF_LIFE: Millis = 30_000;

struct Waiting {
    prefetch: Prefetch,
    client: Id,
    priority: f32,
    since: Millis,
}

#[derive(Default)]
pub struct Queue {
    /// First come, first served.
    urgent: LinkedHashMap<Id, Waiting>,
    guesses: IndexMap<Id, Waiting, foldhash::fast::RandomState>,
}

impl Queue {
    pub fn push(&mut self, prefetch: Prefetch, priority: f32, now: Millis) {
        let (id, is_guess) = (prefetch.id, prefetch.reason == Reason::Guess);
        if self.urgent.contains_key(&id) {
            return;
        }
        let waiting = Waiting {
            client: Id::of_client(prefetch.client),
            prefetch,
            priority,
            since: now,
        };
        if !is_guess {
            self.guesses.swap_remove(&id);
            self.urgent.insert(id, waiting);
            if self.urgent.len() > MOST_URGENT {
                self.urgent.pop_front();
            }
            return;
        }
        self.guesses.insert(id, waiting);
        if self.guesses.len() > MOST_GUESSES {
            let weakest = self
                .guesses
                .values()
                .enumerate()
                .min_by(|a, b| a.1.priority.total_cmp(&b.1.priority));
            self.guesses
                .swap_remove_index(weakest.map_or(0, |(index, _)| index));
        }
    }

    pub fn pop_urgent(&mut self, now: Millis) -> Option<Prefetch> {
        std::iter::from_fn(|| self.urgent.pop_front())
            .find(|(_, waiting)| now.abs_diff(waiting.since) <= SHELF_LIFE)
            .map(|(_, waiting)| waiting.prefetch)
    }

    /// The best guess whose client is idle. `idle_at` says when a client will be.
    pub fn pop_guess(&mut self, now: Millis, idle_at: impl Fn(Id) -> Millis) -> Option<Prefetch> {
        let mut best: Option<(usize, f32)> = None;
        for (index, waiting) in self.guesses.values().enumerate() {
            if best.is_none_or(|(_, priority)| waiting.priority > priority)
                && idle_at(waiting.client) <= now
            {
                best = Some((index, waiting.priority));
            }
        }
        self.guesses
            .swap_remove_index(best?.0)
            .map(|(_, waiting)| waiting.prefetch)
    }

    pub fn drop_old_guesses(&mut self, now: Millis) {
        self.guesses
            .retain(|_, waiting| now.abs_diff(waiting.since) <= SHELF_LIFE);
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

    pub fn forget(&mut self, client: IpAddr) {
        let client = Id::of_client(client);
        self.drop_guesses_for(client);
        self.urgent.retain(|_, waiting| waiting.client != client);
    }
}
