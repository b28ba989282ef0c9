//! The hosts or clients with the most traffic, in bounded memory.

use std::borrow::Borrow;
use std::hash::Hash;

use foldhash::HashMap;
use serde::Serialize;

use crate::prefetch::Ended;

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
                let least = self
                    .largest(MAX_NAMES / 2)
                    .last()
                    .map_or(0, |(_, row)| row.bytes);
                self.0.retain(|_, row| row.bytes > least);
            }
            self.0.insert(own(name), Row::default());
        }
        if let Some(row) = self.0.get_mut(name) {
            let hit = u64::from(request.outcome.is_hit());
            row.requests += 1;
            row.hits += hit;
            row.bytes += request.bytes;
            row.hit_bytes += hit * request.bytes;
        }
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
