//! The hits that an object promises for the time that it takes up room: its Gittins index.
//!
//! An object need not be kept until its next request, but only for as long as one is likely. So a
//! newcomer that will come back at once or never can be worth more than a steady one.

use crate::learn::classify::Svm;
use crate::learn::horizons::Horizons;

/// As shares of the cache's window.
const STAYS: [f32; 3] = [0.125, 0.5, 2.0];
/// It keeps products clear of subnormal numbers, which are slow.
const MAX_LOGIT: f32 = 30.0;

pub struct HitDensity {
    /// The shortest first.
    stays: Vec<Stay>,
}

/// One length of time for which an object might be kept.
struct Stay {
    requests: f32,
    /// Of a request within it.
    ranker: Svm,
}

impl HitDensity {
    /// `None` without a classifier.
    pub fn new(horizons: &Horizons, window: f32) -> Option<Self> {
        let fitted = |requests: f32| {
            requests.clamp(
                horizons.shortest_window() as f32,
                horizons.longest_window() as f32,
            )
        };
        let mut lengths = STAYS.map(|share| fitted(window * share)).to_vec();
        lengths.dedup();
        let stay = |requests| {
            Some(Stay {
                requests,
                ranker: horizons.ranker(requests)?,
            })
        };
        let stays = lengths.into_iter().map(stay).collect::<Option<_>>()?;
        Some(Self { stays })
    }

    /// In hits for each request that passes, under the best of the stays.
    pub fn of(&self, features: &[f32]) -> f32 {
        let mut best = 0_f32;
        let mut time_held = 0.0;
        let mut start = 0.0;
        let mut odds = 0_f32;
        let mut unrequested_before = 1.0;
        for Stay { requests, ranker } in &self.stays {
            // Each machine is fitted by itself, and a longer stay cannot make a request less likely.
            odds = odds.max(ranker.logit(features).clamp(-MAX_LOGIT, MAX_LOGIT).exp());
            let unrequested = 1.0 / (1.0 + odds);
            time_held += (requests - start) * mean_of_decay(unrequested_before, unrequested);
            best = best.max(odds * unrequested / time_held);
            start = *requests;
            unrequested_before = unrequested;
        }
        best
    }
}

/// Of an exponential curve between these two ends, by Simpson's rule.
fn mean_of_decay(first: f32, last: f32) -> f32 {
    (first + 4.0 * (first * last).sqrt() + last) / 6.0
}
