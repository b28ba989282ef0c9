//! How far ahead a cache of a given size should look.
//!
//! The answer is in requests, and picks among the model's horizons: a larger cache can wait longer
//! for a hit.

/// The window, in cachefuls of requests.
const MULTIPLE: f32 = 4.0;
/// In requests.
const REVIEW_EVERY: u32 = 1024;
/// What is left of the sums after each review, so that the mean size follows the traffic.
const DECAY: f64 = 0.98;
const PRIOR_SIZE: f64 = 16_384.0;

/// A multiple of the number of mean-sized requests that the cache holds.
pub struct Window {
    capacity: f32,
    bytes: f64,
    requests: f64,
    since_review: u32,
}

impl Window {
    pub fn new(capacity: u64) -> Self {
        // One imagined request stands in until real ones come.
        Self {
            capacity: capacity as f32,
            bytes: PRIOR_SIZE,
            requests: 1.0,
            since_review: 0,
        }
    }

    /// Counts a request, and says whether it is time to look at [`Self::requests`] again.
    pub fn count(&mut self, size: u64) -> bool {
        self.bytes += size as f64;
        self.requests += 1.0;
        self.since_review = (self.since_review + 1) % REVIEW_EVERY;
        if self.since_review == 0 {
            self.bytes *= DECAY;
            self.requests *= DECAY;
        }
        self.since_review == 0
    }

    pub fn requests(&self) -> f32 {
        (MULTIPLE * self.capacity / self.mean_size()).max(1.0)
    }

    pub fn mean_size(&self) -> f32 {
        (self.bytes / self.requests).max(1.0) as f32
    }
}
