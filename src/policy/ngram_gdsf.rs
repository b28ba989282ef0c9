//! GDSF that adds the requests which the n-gram rules expect to those that it has counted.

use foldhash::HashMap;

use super::keyed::Keyed;
use super::queue::Queue;
use super::{Access, Arrival, Policy, Settings, Usage, gdsf};
use crate::base::traffic::Id;

/// How many URLs with variants an expectation can be traced to.
const MOST_VARIANTS: usize = 16_384;

pub struct NgramGdsf {
    cache: Keyed,
    /// Prefetched objects wait here until someone asks for them.
    buffer: Queue,
    buffer_capacity: u64,
    expected: HashMap<Id, f32>,
    /// By URL, the variant last stored.
    variants: hashlink::LruCache<Id, Id>,
}

impl NgramGdsf {
    pub fn new(settings: &Settings) -> Self {
        let buffer_capacity = if settings.prefetching {
            settings.capacity / 5
        } else {
            0
        };
        Self {
            cache: Keyed::new(settings.capacity - buffer_capacity, gdsf::key),
            buffer: Queue::default(),
            buffer_capacity,
            expected: HashMap::default(),
            variants: hashlink::LruCache::new(MOST_VARIANTS),
        }
    }

    fn expected(&self, url: Id) -> f32 {
        self.expected.get(&url).copied().unwrap_or(0.0)
    }
}

impl Policy for NgramGdsf {
    fn hit(&mut self, access: &Access) {
        match self.buffer.remove(access.id) {
            // The bytes only change sides. The next admission makes up for them.
            Some((size, ())) => self
                .cache
                .insert(access.id, size, 1, self.expected(access.url)),
            None => self.cache.rekey(access.id, 1, self.expected(access.url)),
        }
    }

    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        if access.id != access.url {
            self.variants.insert(access.url, access.id);
        }
        self.buffer.remove(access.id);
        let count = self.cache.take(access.id);
        let is_waiting = arrival == Arrival::Prefetched && count == 0;
        if access.size
            > if is_waiting {
                self.buffer_capacity
            } else {
                self.cache.capacity()
            }
        {
            victims.push(access.id);
        } else if is_waiting {
            self.cache.make_room(0, victims);
            self.buffer.push(access.id, access.size, ());
            while self.buffer.bytes() > self.buffer_capacity {
                victims.extend(self.buffer.pop().map(|(id, ..)| id));
            }
        } else {
            self.cache.make_room(access.size, victims);
            let count = count
                .saturating_add(u32::from(arrival == Arrival::Requested))
                .max(1);
            self.cache
                .insert(access.id, access.size, count, self.expected(access.url));
        }
    }

    fn evict(&mut self) -> Option<Id> {
        self.cache
            .evict()
            .or_else(|| self.buffer.pop().map(|(id, ..)| id))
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
        super::note_expectation(&mut self.expected, url, weight);
        let id = self.variants.peek(&url).copied().unwrap_or(url);
        self.cache.rekey(id, 0, self.expected(url));
    }
}
