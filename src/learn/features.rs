//! What the classifiers see of an object. Changing any of it needs a new model version.
//!
//! Training and the policies call the same functions, so a model is scored on what it was fitted
//! to.

use super::history::{History, REUSE_SCALE, Record, log2};

/// How many features [`rich`] gives.
pub const RICH: usize = 19;
/// How many of them a model of version 1 has. They come first.
pub const RICH_OF_VERSION_1: usize = 13;
/// How many features [`basic`] gives.
pub const BASIC: usize = 4;

/// Most rows are of smaller objects. A slope fitted to those would misjudge the few that hold most
/// of the bytes.
const LARGEST_TELLING_SIZE: u64 = 32 << 10;

/// It keeps the logarithm of a count that has decayed to nothing finite.
const LEAST_COUNT: f32 = 0.01;

/// What is known of an object apart from its requests.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traits {
    pub size: u64,
    pub fetch_ms: u32,
    pub is_page: bool,
}

/// For `two-tier`, which scores an object at its present age. The products let a linear machine
/// learn that age tells more of some objects than of others.
pub fn rich(record: &Record, traits: &Traits, history: &History) -> [f32; RICH] {
    let now = history.now();
    let [recent, medium, lasting] = record.decayed_at(now);
    let age = scaled(record.age(now) as f32);
    let size = scaled(traits.size as f32);
    let is_new = f32::from(record.count <= 1);
    let warmth = history.warmth();
    [
        age,
        scaled(f32::from(record.count)),
        scaled(traits.size.min(LARGEST_TELLING_SIZE) as f32),
        scaled(traits.fetch_ms as f32),
        scaled(recent),
        scaled(medium),
        scaled(lasting),
        scaled(record.clients.count_ones() as f32),
        is_new,
        scaled(record.gap as f32),
        f32::from(traits.is_page),
        f32::from(record.host_reuse) / REUSE_SCALE,
        f32::from(record.directory_reuse) / REUSE_SCALE,
        size,
        log2(lasting / warmth + LEAST_COUNT),
        log2(warmth),
        age * is_new,
        age * scaled(lasting),
        age * size,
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
