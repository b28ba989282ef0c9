//! Whether a candidate is likely enough to be worth its bytes.
//!
//! The published predictors have applied their own thresholds in training, so all their candidates
//! pass.

use crate::predict::{Candidate, Kind};

const MIN_FOLLOW_PROBABILITY: f32 = 0.4;
const MIN_BLEND_PROBABILITY: f32 = 0.1;
/// How many typical objects' worth of bytes may be wasted for each hit that is gained.
const WASTE_PER_HIT: f32 = 2.0;
/// A part this likely goes whatever its size. One that came with three loads out of three is.
const SURE_PART: f32 = 0.8;
/// Generous, so that after a cold start nothing counts as large until real sizes are known.
const INITIAL_SIZE: f32 = (1 << 20) as f32;
/// About how many answers the typical size is a mean of.
const SIZE_MEMORY: f32 = 256.0;

pub fn min_probability(predictor: Kind) -> f32 {
    match predictor {
        Kind::Follow => MIN_FOLLOW_PROBABILITY,
        Kind::Blend => MIN_BLEND_PROBABILITY,
        Kind::None | Kind::Clusters | Kind::Markov | Kind::Ngram => 0.0,
    }
}

pub struct Odds {
    /// The moving average of the sizes that clients ask for.
    typical_size: f32,
}

impl Odds {
    pub fn new() -> Self {
        Self {
            typical_size: INITIAL_SIZE,
        }
    }

    pub fn observe(&mut self, size: u64) {
        self.typical_size += (size as f32 - self.typical_size) / SIZE_MEMORY;
    }

    /// A prefetch gains a hit if it is right and wastes its size if it is wrong, so a larger one
    /// needs better odds.
    pub fn justify(&self, predictor: Kind, candidate: &Candidate, size: u64) -> bool {
        let probability = candidate.probability;
        if !predictor.learns_online() || (candidate.is_part && probability >= SURE_PART) {
            return true;
        }
        let expected_waste = (1.0 - probability) * size as f32;
        expected_waste <= probability * WASTE_PER_HIT * self.typical_size
    }
}
