//! What each visit has asked for, and how long the client's own copy stays fresh.
//!
//! It is a direct-mapped table of fixed size, so it may forget a request but takes no more memory
//! under load.

use crate::base::traffic::{Id, Millis};

const SLOTS: usize = 1 << 16;

#[derive(Clone, Copy, Default)]
struct Slot {
    key: u64,
    /// The number of the latest such request among those of all clients.
    number: u64,
    fresh_until: Millis,
}

/// A newer request may overwrite any other, which costs at worst a needless prefetch.
pub struct Asked {
    slots: Vec<Slot>,
    requests: u64,
}

impl Asked {
    pub fn new() -> Self {
        Self {
            slots: vec![Slot::default(); SLOTS],
            requests: 0,
        }
    }

    /// How many have been recorded, which is also the number of the latest.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// The client's copy counts as fresh until [`Self::expires`] says otherwise.
    pub fn record(&mut self, visit: Id, url: Id) {
        self.requests += 1;
        let key = visit.0 ^ url.0;
        self.slots[key as usize % SLOTS] = Slot {
            key,
            number: self.requests,
            fresh_until: Millis::MAX,
        };
    }

    pub fn expires(&mut self, visit: Id, url: Id, at: Millis) {
        if let Some(index) = self.find(visit, url) {
            self.slots[index].fresh_until = at;
        }
    }

    /// Whether the client has a fresh copy of its own.
    pub fn holds(&self, visit: Id, url: Id, now: Millis) -> bool {
        self.find(visit, url)
            .is_some_and(|index| now < self.slots[index].fresh_until)
    }

    pub fn was_asked_after(&self, visit: Id, url: Id, number: u64) -> bool {
        self.find(visit, url)
            .is_some_and(|index| self.slots[index].number > number)
    }

    fn find(&self, visit: Id, url: Id) -> Option<usize> {
        let key = visit.0 ^ url.0;
        let index = key as usize % SLOTS;
        (self.slots[index].key == key).then_some(index)
    }
}
