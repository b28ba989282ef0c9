//! The prefetches that have started and not yet finished. No URL is among them twice.

use hashlink::LinkedHashMap;

use super::messages::{Prefetch, Reason};
use crate::base::traffic::{Id, Millis};

/// A prefetch that is never reported finished gives up its place after this long.
const TIMEOUT: Millis = 300_000;

struct Fetch {
    started: Millis,
    reason: Reason,
}

/// The oldest first.
#[derive(Default)]
pub struct InFlight(LinkedHashMap<Id, Fetch>);

impl InFlight {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn guesses(&self) -> usize {
        self.0
            .values()
            .filter(|fetch| fetch.reason == Reason::Guess)
            .count()
    }

    pub fn contains(&self, url: Id) -> bool {
        self.0.contains_key(&url)
    }

    pub fn start(&mut self, prefetch: &Prefetch, now: Millis) {
        let fetch = Fetch {
            started: now,
            reason: prefetch.reason,
        };
        let earlier = self.0.insert(prefetch.id, fetch);
        debug_assert!(earlier.is_none());
    }

    /// The prefetch may have timed out already.
    pub fn finish(&mut self, url: Id) {
        self.0.remove(&url);
    }

    /// Time counts in either direction, so a clock that is set back holds no place for ever.
    pub fn expire(&mut self, now: Millis) {
        while let Some((_, oldest)) = self.0.front()
            && now.abs_diff(oldest.started) > TIMEOUT
        {
            self.0.pop_front();
        }
    }
}
