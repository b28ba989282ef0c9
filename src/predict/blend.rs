//! `blend`: a weighted mean of the predictors' log-odds. Each prediction is checked later against what the client
//! asked for, and the weights move towards the predictors that were right.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::asked::Asked;
use super::followers::Estimate;
use super::{Source, follow};
use crate::base::traffic::{Id, Millis};
use crate::learn::classify::sigmoid;
use crate::learn::history::log2;

const SOURCES: usize = 5;
/// That a source spoke, its log-odds, and how little it had to go on.
const PER_SOURCE: usize = 3;
const FEATURES: usize = SOURCES * PER_SOURCE + 4;
const HELD_AND_UNCOUNTED: usize = FEATURES - 1;
const MOST_PENDING: usize = 8192;
const LEARNING_RATE: f32 = 0.003;
const HEAVIEST: f32 = 8.0;

type Features = [f32; FEATURES];

/// For guesses at later pages, then for parts of the present one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Weights([Features; 2]);

struct Pending {
    visit: Id,
    url: Id,
    after_request: u64,
    at: Millis,
    is_part: bool,
    features: Features,
}

pub struct Blend {
    weights: Weights,
    pending: VecDeque<Pending>,
}

impl Blend {
    /// At first every predictor is taken at its word.
    pub fn new() -> Self {
        let mut weights = [0.0; FEATURES];
        (0..SOURCES).for_each(|source| weights[source * PER_SOURCE + 1] = 1.0);
        weights[HELD_AND_UNCOUNTED] = -2.0;
        Self {
            weights: Weights([weights; 2]),
            pending: VecDeque::new(),
        }
    }

    /// `opinions` are those of distinct sources on one URL.
    pub fn combine(
        &mut self,
        opinions: &[(Source, Estimate)],
        visit: Id,
        asked: &Asked,
        at: Millis,
        after_page: bool,
    ) -> f32 {
        let url = opinions[0].1.id;
        let is_part = opinions.iter().any(|(_, estimate)| estimate.is_part);
        let mut features = [0.0; FEATURES];
        for (
            source,
            Estimate {
                probability,
                trials,
                ..
            },
        ) in opinions
        {
            let probability = probability.clamp(0.01, 0.99);
            let logit = log2(probability / (1.0 - probability)) * std::f32::consts::LN_2;
            let share = 1.0 / opinions.len() as f32;
            let doubt = share / (*trials as f32).max(1.0);
            features[*source as usize * PER_SOURCE..][..PER_SOURCE].copy_from_slice(&[
                1.0,
                logit * share,
                doubt,
            ]);
        }
        // The sources that learn as they go have already allowed for the client's own copy.
        let is_counted = opinions
            .iter()
            .any(|(source, _)| matches!(source, Source::Follow | Source::Parts));
        let is_held = asked.holds(visit, url, at);
        let shared = [
            true,
            after_page,
            is_held && is_counted,
            is_held && !is_counted,
        ];
        features[SOURCES * PER_SOURCE..].copy_from_slice(&shared.map(f32::from));

        if self.pending.len() < MOST_PENDING {
            self.pending.push_back(Pending {
                visit,
                url,
                after_request: asked.requests(),
                at,
                is_part,
                features,
            });
        }
        probability(&self.weights.0[usize::from(is_part)], &features)
    }

    /// Learns from the predictions whose time is up.
    pub fn settle(&mut self, asked: &Asked, now: Millis) {
        while let Some(due) = self
            .pending
            .pop_front_if(|pending| now.abs_diff(pending.at) > follow::WINDOW)
        {
            let weights = &mut self.weights.0[usize::from(due.is_part)];
            let came_true = asked.was_asked_after(due.visit, due.url, due.after_request);
            let push = LEARNING_RATE * (f32::from(came_true) - probability(weights, &due.features));
            for (weight, feature) in weights.iter_mut().zip(due.features) {
                *weight = (*weight + push * feature).clamp(-HEAVIEST, HEAVIEST);
            }
        }
    }

    pub fn save(&self) -> Weights {
        self.weights.clone()
    }

    pub fn restore(&mut self, weights: Weights) {
        self.weights = Weights(
            weights
                .0
                .map(|set| set.map(|weight| weight.clamp(-HEAVIEST, HEAVIEST))),
        );
    }
}

fn probability(weights: &Features, features: &Features) -> f32 {
    sigmoid(
        weights
            .iter()
            .zip(features)
            .map(|(weight, feature)| weight * feature)
            .sum(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_predictor_that_is_always_wrong_loses_its_say() {
        let (mut blend, mut asked) = (Blend::new(), Asked::new());
        let opinion = |source, id| {
            [(
                source,
                Estimate {
                    id: Id(id),
                    probability: 0.7,
                    trials: 5,
                    is_part: false,
                },
            )]
        };
        let (mut right, mut wrong) = (0.0, 0.0);
        for round in 1..2000 {
            let (visit, at) = (Id(round << 8), round * 2 * follow::WINDOW);
            blend.settle(&asked, at);
            right = blend.combine(&opinion(Source::Markov, 1), visit, &asked, at, true);
            wrong = blend.combine(&opinion(Source::Clusters, 2), visit, &asked, at, true);
            asked.record(visit, Id(1));
        }

        assert!(right > 0.85 && wrong < 0.15, "{right} {wrong}");
    }
}
