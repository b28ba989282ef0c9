//! The totals of one replay. Hits are among the requests, and used prefetches among the prefetches.

use crate::base::traffic::Millis;

/// Bytes have 128 bits, since a damaged log's sizes can add up to more than 64 hold.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub requests: u64,
    /// Requests that did not wait at all. One that joins an unfinished prefetch is no hit.
    pub hits: u64,
    pub bytes: u128,
    pub hit_bytes: u128,
    /// Prefetches included.
    pub origin_bytes: u128,
    /// What clients waited.
    pub waited: Millis,
    /// What they would have waited without a cache.
    pub uncached_wait: Millis,
    pub prefetches: u64,
    /// Those that a client asked for while they were held, and was spared a wait or a fetch by.
    pub used_prefetches: u64,
    /// Of the others.
    pub wasted_bytes: u128,
}

/// What it takes to serve one request.
#[derive(Clone, Copy)]
pub struct Cost {
    pub wait: Millis,
    pub origin_bytes: u64,
}

impl Counts {
    /// `uncached` is what the request would have cost without a cache.
    pub fn add_request(&mut self, cost: Cost, uncached: Cost) {
        let size = u128::from(uncached.origin_bytes);
        self.requests += 1;
        self.bytes += size;
        self.origin_bytes += u128::from(cost.origin_bytes);
        self.waited += cost.wait;
        self.uncached_wait += uncached.wait;
        if cost.wait == 0 {
            debug_assert_eq!(cost.origin_bytes, 0, "every fetch takes time");
            self.hits += 1;
            self.hit_bytes += size;
        }
    }

    pub fn add_prefetch(&mut self, size: u64) {
        self.prefetches += 1;
        self.add_prefetched_bytes(size);
    }

    pub fn add_prefetched_bytes(&mut self, size: u64) {
        self.origin_bytes += u128::from(size);
        self.wasted_bytes += u128::from(size);
    }

    pub fn add_used_prefetch(&mut self, size: u64) {
        self.wasted_bytes -= u128::from(size);
        self.used_prefetches += 1;
        debug_assert!(self.used_prefetches <= self.prefetches);
    }
}
