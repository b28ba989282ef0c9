//! S3-FIFO: a small queue weeds out objects requested once, and a ghost queue notices those that
//! come back.
//!
//! The main queue gives an object one more round for each hit, as CLOCK does. An object is in at
//! most one of the three queues, and the ghosts hold no bytes.

use super::interface::{Access, Arrival, Policy, Usage};
use super::queue::{Queue, Removed};
use crate::base::traffic::Id;

/// The small queue's target is one part in this many of the capacity.
const SMALL_PARTS: u64 = 10;
/// The method's counter has two bits.
const MOST_HITS: u8 = 3;
/// Ghosts are bounded by the bytes that they stand for, which alone would let tiny objects pile up.
const MOST_GHOSTS: usize = 1 << 17;

pub struct S3Fifo {
    capacity: u64,
    /// In this queue and the next, an object's note is its count of hits.
    small: Queue<u8>,
    main: Queue<u8>,
    ghosts: Queue,
}

impl S3Fifo {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            small: Queue::default(),
            main: Queue::default(),
            ghosts: Queue::default(),
        }
    }

    fn add_ghost(&mut self, id: Id, size: u64) {
        self.ghosts.push(id, size, ());
        let main_capacity = self.capacity - self.capacity.div_ceil(SMALL_PARTS);
        while self.ghosts.bytes() > main_capacity || self.ghosts.len() > MOST_GHOSTS {
            self.ghosts.pop();
        }
    }
}

impl Policy for S3Fifo {
    /// A hit only counts. Objects move at eviction alone.
    fn hit(&mut self, access: &Access) {
        if let Some(hits) = self
            .main
            .note(access.id)
            .or_else(|| self.small.note(access.id))
        {
            *hits = (*hits + 1).min(MOST_HITS);
        }
    }

    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        let Access { id, size, .. } = *access;
        if arrival == Arrival::Requested {
            self.hit(access);
        }
        let in_main = self.main.remove(id);
        let in_small = self.small.remove(id);
        debug_assert!(in_main.is_none() || in_small.is_none());
        if size > self.capacity {
            victims.push(id);
            return;
        }
        // A ghost was evicted too soon, so it skips the small queue this time.
        let is_returning = self.ghosts.remove(id).is_some() || in_main.is_some();
        while self.small.bytes() + self.main.bytes() + size > self.capacity {
            victims.extend(self.evict());
        }
        let hits = in_main.or(in_small).map_or(0, |held| held.note);
        if is_returning {
            self.main.push(id, size, hits);
        } else {
            self.small.push(id, size, hits);
        }
    }

    /// Each turn evicts an object, moves it to the main queue or uses up one of its hits, so the
    /// loop ends.
    fn evict(&mut self) -> Option<Id> {
        loop {
            let is_small_full = self.small.bytes() >= self.capacity / SMALL_PARTS;
            if !self.small.is_empty() && (is_small_full || self.main.is_empty()) {
                let Removed {
                    id,
                    size,
                    note: hits,
                } = self.small.pop()?;
                if hits == 0 {
                    self.add_ghost(id, size);
                    return Some(id);
                }
                self.main.push(id, size, 0);
            } else {
                let Removed {
                    id,
                    size,
                    note: hits,
                } = self.main.pop()?;
                if hits == 0 {
                    return Some(id);
                }
                self.main.push(id, size, hits - 1);
            }
        }
    }

    fn remove(&mut self, id: Id) {
        self.small.remove(id);
        self.main.remove(id);
    }

    fn usage(&self) -> Usage {
        Usage {
            short_term: self.small.bytes(),
            long_term: self.main.bytes(),
        }
    }
}
