//! The frame of every policy that evicts the smallest key, and among equal keys the least recently
//! used.
//!
//! Each held object has one live item in the heap, with a rank no higher than the object's own.
//! Other items are stale, and are skipped. So a hit costs O(1), and the first live item that is up
//! to date is the true minimum.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use indexmap::IndexMap;

use super::interface::{Access, Arrival, Policy, Usage};
use crate::base::traffic::Id;

/// Stale items that the heap may hold beyond half the number of objects, so that a small one is
/// seldom swept.
const HEAP_SLACK: usize = 64;

/// Gives a key of at least 0. `clock` is the key of the last victim: GreedyDual's L, and Squid's
/// cache age.
pub type Formula = fn(clock: f64, count: f64, size: f64) -> f64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// The bits of a float that is not negative order as the float does.
    key_bits: u64,
    /// When the key was set, which breaks ties.
    tick: u64,
}

impl Rank {
    /// Above every real rank, so that an object's first key counts as a fall and puts it in the
    /// heap.
    const UNRANKED: Self = Self {
        key_bits: u64::MAX,
        tick: 0,
    };
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HeapItem {
    rank: Rank,
    id: Id,
}

struct Entry {
    rank: Rank,
    size: u64,
    count: u32,
    /// The low bits of the tick of this entry's live item.
    queued_at: u32,
}

impl Entry {
    fn owns(&self, item: &HeapItem) -> bool {
        self.queued_at == item.rank.tick as u32
    }

    /// Makes an item of the present rank the live one.
    fn requeue(&mut self, id: Id) -> HeapItem {
        self.queued_at = self.rank.tick as u32;
        HeapItem {
            rank: self.rank,
            id,
        }
    }
}

/// A hit only raises the entry's rank. The heap catches up when the old rank comes to the top.
pub struct Keyed {
    formula: Formula,
    is_selective: bool,
    capacity: u64,
    used: u64,
    clock: f64,
    tick: u64,
    entries: IndexMap<Id, Entry, foldhash::fast::RandomState>,
    heap: BinaryHeap<Reverse<HeapItem>>,
}

impl Keyed {
    pub fn new(capacity: u64, formula: Formula) -> Self {
        Self {
            formula,
            is_selective: false,
            capacity,
            used: 0,
            clock: 0.0,
            tick: 0,
            entries: IndexMap::default(),
            heap: BinaryHeap::new(),
        }
    }

    /// It then refuses a newcomer whose key would be below that of one of its victims.
    pub fn selective(self) -> Self {
        Self {
            is_selective: true,
            ..self
        }
    }

    /// Adds `requests` to a held object's count and keys it again, as if the count were higher by
    /// `bonus`.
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
        debug_assert!(key >= 0.0, "a negative key would sort last");
        let rank = Rank {
            key_bits: key.to_bits(),
            tick: self.tick,
        };
        let has_fallen = rank < entry.rank;
        entry.rank = rank;
        if has_fallen {
            self.heap.push(Reverse(entry.requeue(id)));
            self.sweep_stale_items();
        }
    }

    /// Takes in an object that is not held, without making room.
    pub fn insert(&mut self, id: Id, size: u64, count: u32, bonus: f32) {
        self.used += size;
        let entry = Entry {
            rank: Rank::UNRANKED,
            size,
            count,
            queued_at: 0,
        };
        let replaced = self.entries.insert(id, entry);
        debug_assert!(replaced.is_none(), "its bytes would count twice");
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

    /// Evicts until `size` more bytes would fit.
    pub fn make_room(&mut self, size: u64, victims: &mut Vec<Id>) {
        while self.used + size > self.capacity {
            let Some(victim) = self.evict() else { break };
            victims.push(victim);
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Whether `size` more bytes would fit without the objects whose keys are at most `worth`.
    fn has_room_below(&mut self, worth: f64, size: u64) -> bool {
        let mut free = self.capacity - self.used;
        let mut looked_at = Vec::new();
        while free < size
            && let Some(item) = self.pop_lowest()
        {
            let is_worth_more = f64::from_bits(item.rank.key_bits) > worth;
            let room = self.entries[&item.id].size;
            looked_at.push(Reverse(item));
            if is_worth_more {
                break;
            }
            free += room;
        }
        self.heap.extend(looked_at);
        free >= size
    }

    /// Takes the live item of the true minimum out of the heap. Its object stays.
    fn pop_lowest(&mut self) -> Option<HeapItem> {
        while let Some(Reverse(item)) = self.heap.pop() {
            let Some(entry) = self
                .entries
                .get_mut(&item.id)
                .filter(|entry| entry.owns(&item))
            else {
                continue;
            };
            if entry.rank == item.rank {
                return Some(item);
            }
            self.heap.push(Reverse(entry.requeue(item.id)));
        }
        None
    }

    fn sweep_stale_items(&mut self) {
        if self.heap.len() > self.entries.len() * 3 / 2 + HEAP_SLACK {
            let entries = &self.entries;
            self.heap.retain(|Reverse(item)| {
                entries.get(&item.id).is_some_and(|entry| entry.owns(item))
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
        let worth = (self.formula)(self.clock, count.max(1).into(), access.size.max(1) as f64);
        if access.size > self.capacity
            || self.is_selective && !self.has_room_below(worth, access.size)
        {
            victims.push(access.id);
            return;
        }
        self.make_room(access.size, victims);
        self.insert(access.id, access.size, count.max(1), 0.0);
        debug_assert!(self.used <= self.capacity);
    }

    fn evict(&mut self) -> Option<Id> {
        let lowest = self.pop_lowest()?;
        self.clock = f64::from_bits(lowest.rank.key_bits);
        self.take(lowest.id);
        Some(lowest.id)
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
