//! GDSF that adds the requests which the n-gram rules expect to those that it has counted.
//!
//! After Yang, Zhang and Li (KDD 2001), the key is L + (W + F) / S: the last victim's key, the
//! expected requests, the count and the size. An object is in the prefetch buffer or in the cache
//! proper, never in both.

use super::expected::Expected;
use super::gdsf;
use super::interface::{Access, Arrival, Policy, Usage};
use super::keyed::Keyed;
use super::queue::Queue;
use super::settings::Settings;
use crate::base::traffic::Id;

/// How many URLs with variants an expectation can be traced to.
const MOST_VARIANTS: usize = 16_384;
/// The prefetch buffer is one part in this many of the capacity, as published.
const BUFFER_PARTS: u64 = 5;

pub struct NgramGdsf {
    cache: Keyed,
    /// Prefetched objects wait here until someone asks for them.
    buffer: Queue,
    buffer_capacity: u64,
    expected: Expected,
    /// By URL, the variant last stored.
    variants: hashlink::LruCache<Id, Id>,
}

impl NgramGdsf {
    pub fn new(settings: &Settings) -> Self {
        let buffer_capacity = if settings.prefetching {
            settings.capacity / BUFFER_PARTS
        } else {
            0
        };
        Self {
            cache: Keyed::new(settings.capacity - buffer_capacity, gdsf::key),
            buffer: Queue::default(),
            buffer_capacity,
            expected: Expected::default(),
            variants: hashlink::LruCache::new(MOST_VARIANTS),
        }
    }

    fn admit_to_buffer(&mut self, access: &Access, victims: &mut Vec<Id>) {
        if access.size > self.buffer_capacity {
            victims.push(access.id);
            return;
        }
        // Hits in the buffer may have left the cache proper over its share.
        self.cache.make_room(0, victims);
        self.buffer.push(access.id, access.size, ());
        while self.buffer.bytes() > self.buffer_capacity {
            victims.extend(self.buffer.pop_id());
        }
    }

    fn admit_to_cache(&mut self, access: &Access, count: u32, victims: &mut Vec<Id>) {
        if access.size > self.cache.capacity() {
            victims.push(access.id);
            return;
        }
        self.cache.make_room(access.size, victims);
        let expected = self.expected.weight(access.url);
        self.cache.insert(access.id, access.size, count, expected);
    }
}

impl Policy for NgramGdsf {
    fn hit(&mut self, access: &Access) {
        let expected = self.expected.weight(access.url);
        match self.buffer.remove(access.id) {
            // The bytes only change sides. The next admission makes up for them.
            Some(prefetched) => self.cache.insert(access.id, prefetched.size, 1, expected),
            None => self.cache.rekey(access.id, 1, expected),
        }
    }

    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        // An expectation names a URL, but an object with `Vary` is held under another id.
        if access.id != access.url {
            self.variants.insert(access.url, access.id);
        }
        self.buffer.remove(access.id);
        let count = self.cache.take(access.id);
        // A prefetch that only refreshes a requested object leaves it in the cache proper, with its
        // count.
        if arrival == Arrival::Prefetched && count == 0 {
            self.admit_to_buffer(access, victims);
        } else {
            let count = count.saturating_add(u32::from(arrival == Arrival::Requested));
            self.admit_to_cache(access, count.max(1), victims);
        }
    }

    fn evict(&mut self) -> Option<Id> {
        self.cache.evict().or_else(|| self.buffer.pop_id())
    }

    fn remove(&mut self, id: Id) {
        self.buffer.remove(id);
        self.cache.remove(id);
    }

    fn usage(&self) -> Usage {
        Usage {
            short_term: self.buffer.bytes(),
            long_term: self.cache.usage().short_term,
        }
    }

    fn expect(&mut self, url: Id, weight: f32) {
        self.expected.set(url, weight);
        let id = self.variants.peek(&url).copied().unwrap_or(url);
        self.cache.rekey(id, 0, self.expected.weight(url));
    }
}
