//! What the classifiers see of an object. Changing any of it needs a new model version.
//!
//! Training and the policies call the same functions, so a model is scored on what it was fitted
//! to.

use super::history::{REUSE_SCALE, Record, log2};

/// How many features [`rich`] gives.
pub const RICH: usize = 13;
/// How many features [`basic`] gives.
pub const BASIC: usize = 4;

/// Most rows are of smaller objects. A slope fitted to those would misjudge the few that hold most
/// of the bytes.
const LARGEST_TELLING_SIZE: u64 = 32 << 10;

/// What is known of an object apart from its requests.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    pub size: u64,
    pub fetch_ms: u32,
    pub is_page: bool,
}

/// For `two-tier`, which scores an object at its present age.
pub fn rich(record: &Record, traits: &Traits, now: u32) -> [f32; RICH] {
    let [recent, medium, lasting] = record.decayed_at(now);
    [
        scaled(record.age(now) as f32),
        scaled(f32::from(record.count)),
        scaled(traits.size.min(LARGEST_TELLING_SIZE) as f32),
        scaled(traits.fetch_ms as f32),
        scaled(recent),
        scaled(medium),
        scaled(lasting),
        scaled(record.clients.count_ones() as f32),
        f32::from(record.count <= 1),
        scaled(record.gap as f32),
        f32::from(traits.is_page),
        f32::from(record.host_reuse) / REUSE_SCALE,
        f32::from(record.directory_reuse) / REUSE_SCALE,
    ]
}

/// For the published policies, which classify an object as it is requested: recency, frequency,
/// size and retrieval time.
pub fn basic(record: &Record, traits: &Traits) -> [f32; BASIC] {
    [
        record.gap as f32,
        f32::from(record.count),
        traits.size as f32,
        traits.fetch_ms as f32,
    ]
    .map(scaled)
}

/// Counts, ages and sizes are heavy-tailed, so a linear model sees their logarithms.
fn scaled(amount: f32) -> f32 {
    log2(1.0 + amount)
}
