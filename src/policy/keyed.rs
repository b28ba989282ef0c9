//! The frame of every policy that evicts the smallest key, and among equal keys the least recently used.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use indexmap::IndexMap;

use super::{Access, Arrival, Policy, Usage};
use crate::base::traffic::Id;

/// Gives a key of at least 0. `clock` is the key of the last victim.
pub type Formula = fn(clock: f64, count: f64, size: f64) -> f64;

/// The bits of a key, which order as the key does, and when it was set.
type Rank = (u64, u64);

struct Entry {
    rank: Rank,
    size: u64,
    count: u32,
    /// Tells this entry's place in the heap from the places that it has left behind.
    queued_at: u32,
}

/// A hit only raises the entry's rank. The heap catches up when the old rank comes to the top.
pub struct Keyed {
    formula: Formula,
    capacity: u64,
    used: u64,
    clock: f64,
    tick: u64,
    entries: IndexMap<Id, Entry, foldhash::fast::RandomState>,
    heap: BinaryHeap<Reverse<(Rank, Id)>>,
}

impl Keyed {
    pub fn new(capacity: u64, formula: Formula) -> Self {
        Self {
            formula,
            capacity,
            used: 0,
            clock: 0.0,
            tick: 0,
            entries: IndexMap::default(),
            heap: BinaryHeap::new(),
        }
    }

    /// Adds `requests` to a held object's count and keys it again, as if the count were higher by `bonus`.
    pub fn rekey(&mut self, id: Id, requests: u32, bonus: f32) {
        let Some(entry) = self.entries.get_mut(&id) else {
            return;
        };
        self.tick += 1;
        entry.count = entry.count.saturating_add(requests);
        let key = (self.formula)(
            self.clock,
            f64::from(entry.count) + f64::from(bonus),
            entry.size.max(1) as f64,
        );
        let rank = (key.to_bits(), self.tick);
        if rank < std::mem::replace(&mut entry.rank, rank) {
            entry.queued_at = self.tick as u32;
            self.heap.push(Reverse((rank, id)));
            self.drop_abandoned_places();
        }
    }

    /// Takes an object in without making room.
    pub fn insert(&mut self, id: Id, size: u64, count: u32, bonus: f32) {
        self.used += size;
        self.entries.insert(
            id,
            Entry {
                rank: (u64::MAX, 0),
                size,
                count,
                queued_at: 0,
            },
        );
        self.rekey(id, 0, bonus);
    }

    /// Removes an object and gives its count, which is 0 if it was not held.
    pub fn take(&mut self, id: Id) -> u32 {
        let Some(entry) = self.entries.swap_remove(&id) else {
            return 0;
        };
        self.used -= entry.size;
        entry.count
    }

    pub fn make_room(&mut self, size: u64, victims: &mut Vec<Id>) {
        while self.used + size > self.capacity {
            let Some(victim) = self.evict() else { break };
            victims.push(victim);
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    fn drop_abandoned_places(&mut self) {
        if self.heap.len() > self.entries.len() * 3 / 2 + 64 {
            let entries = &self.entries;
            self.heap.retain(|Reverse((rank, id))| {
                entries
                    .get(id)
                    .is_some_and(|e| e.queued_at == rank.1 as u32)
            });
        }
    }
}

impl Policy for Keyed {
    fn hit(&mut self, access: &Access) {
        self.rekey(access.id, 1, 0.0);
    }

    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        let count = self
            .take(access.id)
            .saturating_add(u32::from(arrival == Arrival::Requested));
        if access.size > self.capacity {
            return victims.push(access.id);
        }
        self.make_room(access.size, victims);
        self.insert(access.id, access.size, count.max(1), 0.0);
    }

    fn evict(&mut self) -> Option<Id> {
        loop {
            let Reverse((rank, id)) = self.heap.pop()?;
            let Some(entry) = self
                .entries
                .get_mut(&id)
                .filter(|entry| entry.queued_at == rank.1 as u32)
            else {
                continue;
            };
            if entry.rank == rank {
                self.clock = f64::from_bits(rank.0);
                self.take(id);
                return Some(id);
            }
            entry.queued_at = entry.rank.1 as u32;
            self.heap.push(Reverse((entry.rank, id)));
        }
    }

    fn remove(&mut self, id: Id) {
        self.take(id);
    }

    fn usage(&self) -> Usage {
        Usage {
            short_term: self.used,
            long_term: 0,
        }
    }
}
