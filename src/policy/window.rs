//! How far ahead a cache of a given size should look.

const MULTIPLE: f32 = 4.0;
const REVIEW_EVERY: u32 = 1024;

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
            bytes: 16_384.0,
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
            self.bytes *= 0.98;
            self.requests *= 0.98;
        }
        self.since_review == 0
    }

    pub fn requests(&self) -> f32 {
        (MULTIPLE * self.capacity / (self.bytes / self.requests).max(1.0) as f32).max(1.0)
    }
}
