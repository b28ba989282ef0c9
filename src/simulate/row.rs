//! The result of one run. Its field names are those of `simulate --json`, so scripts depend on
//! them.

use clap::ValueEnum;
use serde::Serialize;

use super::counts::Counts;
use super::run::Run;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Row {
    pub policy: String,
    pub prefetch: String,
    pub objective: String,
    pub support: u32,
    pub confidence: f32,
    pub cache_bytes: u64,
    /// Those after the warm-up. The figures below cover only these.
    pub requests: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    /// Origin bytes, prefetches included, over requested bytes.
    pub traffic_ratio: f64,
    /// The time that clients waited, over what they would have without a cache.
    pub latency_ratio: f64,
    pub prefetches: u64,
    /// The share of the prefetches that a client then asked for.
    pub prefetch_precision: f64,
    /// Prefetched bytes that nobody used, over requested bytes.
    pub waste_ratio: f64,
}

impl Row {
    pub fn new(run: &Run, counts: &Counts) -> Self {
        Self {
            policy: run.eviction.name(),
            prefetch: name_of(&run.predictor),
            objective: name_of(&run.objective),
            support: run.thresholds.support,
            confidence: run.thresholds.confidence,
            cache_bytes: run.cache_bytes,
            requests: counts.requests,
            hit_ratio: ratio(counts.hits, counts.requests),
            byte_hit_ratio: ratio(counts.hit_bytes, counts.bytes),
            traffic_ratio: ratio(counts.origin_bytes, counts.bytes),
            latency_ratio: ratio(counts.waited, counts.uncached_wait),
            prefetches: counts.prefetches,
            prefetch_precision: ratio(counts.used_prefetches, counts.prefetches),
            waste_ratio: ratio(counts.wasted_bytes, counts.bytes),
        }
    }
}

/// Whether the rows try more than one support or confidence.
pub fn is_sweep(rows: &[Row]) -> bool {
    rows.array_windows()
        .any(|[a, b]| a.support != b.support || a.confidence != b.confidence)
}

/// 0 for an empty whole, since JSON has no NaN.
fn ratio<N: Into<u128>>(part: N, whole: N) -> f64 {
    match whole.into() {
        0 => 0.0,
        whole => part.into() as f64 / whole as f64,
    }
}

/// As on the command line.
fn name_of(value: &impl ValueEnum) -> String {
    let value = value.to_possible_value().unwrap_or_default();
    value.get_name().to_owned()
}
