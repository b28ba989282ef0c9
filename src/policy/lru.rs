//! Least recently used: the baseline, and the order within the tiers of the published policies.

use super::interface::{Access, Arrival, Policy, Usage};
use super::queue::Queue;
use crate::base::traffic::Id;

pub struct Lru {
    capacity: u64,
    queue: Queue,
}

impl Lru {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            queue: Queue::default(),
        }
    }
}

impl Policy for Lru {
    fn hit(&mut self, access: &Access) {
        self.queue.move_to_back(access.id);
    }

    fn admit(&mut self, access: &Access, _arrival: Arrival, victims: &mut Vec<Id>) {
        // It would flush everything else, and then have to go itself.
        if access.size > self.capacity {
            self.remove(access.id);
            victims.push(access.id);
            return;
        }
        self.queue.push(access.id, access.size, ());
        while self.queue.bytes() > self.capacity {
            victims.extend(self.evict());
        }
    }

    fn evict(&mut self) -> Option<Id> {
        self.queue.pop_id()
    }

    fn remove(&mut self, id: Id) {
        self.queue.remove(id);
    }

    fn usage(&self) -> Usage {
        Usage {
            short_term: self.queue.bytes(),
            long_term: 0,
        }
    }
}
