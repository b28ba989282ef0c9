//! The hosts or clients with the most traffic, in bounded memory.
//!
//! When the table is full, its smaller half is dropped. A name that returns starts from nothing.

use std::borrow::Borrow;
use std::hash::Hash;

use foldhash::HashMap;
use serde::Serialize;

use crate::telemetry::events::Ended;

const MAX_NAMES: usize = 1024;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Row {
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
}

pub struct Top<K>(HashMap<K, Row>);

impl<K> Default for Top<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Hash + Eq> Top<K> {
    /// `own` is called only for a new name, so a known one costs no allocation.
    pub fn add<Q: Hash + Eq + ?Sized>(
        &mut self,
        name: &Q,
        own: impl FnOnce(&Q) -> K,
        request: &Ended,
    ) where
        K: Borrow<Q>,
    {
        if !self.0.contains_key(name) {
            if self.0.len() >= MAX_NAMES {
                let larger_half = self.largest(MAX_NAMES / 2);
                let least = larger_half.last().map_or(0, |(_, row)| row.bytes);
                self.0.retain(|_, row| row.bytes > least);
            }
            self.0.insert(own(name), Row::default());
        }
        if let Some(row) = self.0.get_mut(name) {
            row.requests += 1;
            row.bytes += request.bytes;
            if request.outcome.is_hit() {
                row.hits += 1;
                row.hit_bytes += request.bytes;
            }
        }
        debug_assert!(self.0.len() <= MAX_NAMES);
    }

    /// By bytes.
    pub fn largest(&self, count: usize) -> Vec<(&K, Row)> {
        let mut rows: Vec<_> = self.0.iter().map(|(name, row)| (name, *row)).collect();
        rows.sort_unstable_by_key(|(_, row)| std::cmp::Reverse((row.bytes, row.requests)));
        rows.truncate(count);
        rows
    }

    pub fn remove_where(&mut self, doomed: impl Fn(&K) -> bool) {
        self.0.retain(|name, _| !doomed(name));
    }
}
