//! An LRU map with a budget in bytes, which bounds every table that clients can make grow.
//!
//! `bytes` is the summed weight of the entries, and is within the budget whenever a call returns.
//! So a value can be changed only through a closure, after which it is weighed again.

use std::sync::Arc;

use hashlink::LinkedHashMap;

use crate::base::traffic::Id;

/// A key, two links and a slot of the table with its slack.
const OVERHEAD: usize = 40;

pub trait Weigh {
    /// What the value owns beyond its own size.
    fn heap_bytes(&self) -> usize {
        0
    }
}

impl Weigh for () {}
impl Weigh for u64 {}

impl Weigh for Arc<str> {
    fn heap_bytes(&self) -> usize {
        let reference_counts = 2 * size_of::<usize>();
        self.len() + reference_counts
    }
}

pub struct Bounded<V> {
    entries: LinkedHashMap<Id, V>,
    bytes: usize,
    budget: usize,
}

impl<V: Weigh> Bounded<V> {
    pub fn new(budget: usize) -> Self {
        Self {
            entries: LinkedHashMap::new(),
            bytes: 0,
            budget,
        }
    }

    /// Does not count as a use.
    pub fn peek(&self, id: Id) -> Option<&V> {
        self.entries.get(&id)
    }

    pub fn insert(&mut self, id: Id, value: V) {
        self.bytes += weight(&value);
        if let Some(replaced) = self.entries.insert(id, value) {
            self.bytes -= weight(&replaced);
        }
        self.trim();
    }

    /// Counts as a use. `None` if there is no such entry.
    pub fn update<R>(&mut self, id: Id, change: impl FnOnce(&mut V) -> R) -> Option<R> {
        let value = self.entries.to_back(&id)?;
        self.bytes -= value.heap_bytes();
        let result = change(value);
        self.bytes += value.heap_bytes();
        self.trim();
        Some(result)
    }

    pub fn update_or_default<R>(&mut self, id: Id, change: impl FnOnce(&mut V) -> R) -> R
    where
        V: Default,
    {
        if self.entries.contains_key(&id) {
            return self.update(id, change).expect("the entry was just found");
        }
        let mut value = V::default();
        let result = change(&mut value);
        self.insert(id, value);
        result
    }

    pub fn remove(&mut self, id: Id) -> Option<V> {
        self.entries
            .remove(&id)
            .inspect(|value| self.bytes -= weight(value))
    }

    /// The least recently used first, so that inserting them again restores the order.
    pub fn iter(&self) -> impl Iterator<Item = (Id, &V)> {
        self.entries.iter().map(|(&id, value)| (id, value))
    }

    fn trim(&mut self) {
        while self.bytes > self.budget {
            let Some((_, oldest)) = self.entries.pop_front() else {
                break;
            };
            self.bytes -= weight(&oldest);
        }
        debug_assert_eq!(self.bytes == 0, self.entries.is_empty());
    }
}

fn weight<V: Weigh>(value: &V) -> usize {
    OVERHEAD + size_of::<V>() + value.heap_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_grows_pushes_out_the_least_recently_used() {
        let mut map: Bounded<Arc<str>> = Bounded::new(1000);
        for number in 1..=3 {
            map.insert(Id(number), "x".repeat(200).into());
        }

        map.update(Id(1), |text| *text = "x".repeat(500).into());

        assert_eq!(map.iter().map(|(id, _)| id.0).collect::<Vec<_>>(), [3, 1]);
    }
}
