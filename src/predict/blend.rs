//! `blend`: a weighted mean of the predictors' log-odds. Each prediction is checked later against
//! what the client asked for, and the weights move towards the predictors that were right.
//!
//! This is online logistic regression. Every weight stays within `MAX_WEIGHT`, even one read from a
//! file, so no run of bad luck takes long to undo.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::asked::Asked;
use super::follow;
use super::interface::{Opinion, Source, Step};
use crate::base::traffic::{Id, Millis};
use crate::learn::classify::sigmoid;
use crate::learn::history::log2;

/// That a source spoke, its log-odds, and how little it had to go on.
const PER_SOURCE: usize = 3;
const LOGIT_OFFSET: usize = 1;
/// A constant, that the request was for a page, and two for a copy that the client holds.
const SHARED: usize = 4;
const FEATURES: usize = Source::COUNT * PER_SOURCE + SHARED;
const HELD_AND_UNCOUNTED: usize = FEATURES - 1;
const MOST_PENDING: usize = 8192;
const LEARNING_RATE: f32 = 0.003;
const MAX_WEIGHT: f32 = 8.0;
/// Until more is known, a client is unlikely to ask for what it holds.
const HELD_PRIOR: f32 = -2.0;
/// No source may claim certainty, whose log-odds are infinite.
const MIN_PROBABILITY: f32 = 0.01;
const MAX_PROBABILITY: f32 = 0.99;

type Features = [f32; FEATURES];

/// For guesses at later pages, then for parts of the present one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Weights([Features; 2]);

/// A prediction that has not been checked yet.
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
        for source in 0..Source::COUNT {
            weights[source * PER_SOURCE + LOGIT_OFFSET] = 1.0;
        }
        weights[HELD_AND_UNCOUNTED] = HELD_PRIOR;
        Self {
            weights: Weights([weights; 2]),
            pending: VecDeque::new(),
        }
    }

    /// The probability of one URL after `step`. `opinions` are those of distinct sources on it.
    pub fn combine(&mut self, opinions: &[Opinion], visit: Id, asked: &Asked, step: &Step) -> f32 {
        debug_assert!((1..=Source::COUNT).contains(&opinions.len()));
        let url = opinions[0].estimate.id;
        let is_part = opinions.iter().any(|opinion| opinion.estimate.is_part);
        let mut features = source_features(opinions);
        // The sources that learn as they go have already allowed for the client's own copy.
        let is_counted = opinions
            .iter()
            .any(|opinion| matches!(opinion.source, Source::Follow | Source::Parts));
        let is_held = asked.holds(visit, url, step.at);
        let shared: [bool; SHARED] = [
            true,
            step.is_page,
            is_held && is_counted,
            is_held && !is_counted,
        ];
        features[FEATURES - SHARED..].copy_from_slice(&shared.map(f32::from));

        // Under load only some predictions are checked, which bounds the memory.
        if self.pending.len() < MOST_PENDING {
            self.pending.push_back(Pending {
                visit,
                url,
                after_request: asked.requests(),
                at: step.at,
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
            let step = LEARNING_RATE * (f32::from(came_true) - probability(weights, &due.features));
            for (weight, feature) in weights.iter_mut().zip(due.features) {
                *weight = (*weight + step * feature).clamp(-MAX_WEIGHT, MAX_WEIGHT);
            }
        }
    }

    pub fn save(&self) -> Weights {
        self.weights.clone()
    }

    pub fn restore(&mut self, weights: Weights) {
        self.weights = weights;
        for weight in self.weights.0.as_flattened_mut() {
            *weight = weight.clamp(-MAX_WEIGHT, MAX_WEIGHT);
        }
    }
}

/// The features of a source that did not speak, and the shared ones, are left at 0.
fn source_features(opinions: &[Opinion]) -> Features {
    let mut features = [0.0; FEATURES];
    // Dividing by the number of sources gives a mean. A sum would count the same evidence several
    // times.
    let share = 1.0 / opinions.len() as f32;
    for Opinion { source, estimate } in opinions {
        debug_assert!((*source as usize) < Source::COUNT);
        let probability = estimate.probability.clamp(MIN_PROBABILITY, MAX_PROBABILITY);
        let logit = log2(probability / (1.0 - probability)) * std::f32::consts::LN_2;
        let doubt = share / (estimate.trials as f32).max(1.0);
        let own = &mut features[*source as usize * PER_SOURCE..][..PER_SOURCE];
        own.copy_from_slice(&[1.0, logit * share, doubt]);
    }
    features
}

fn probability(weights: &Features, features: &Features) -> f32 {
    let terms = weights.iter().zip(features);
    sigmoid(terms.map(|(weight, feature)| weight * feature).sum())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::predict::interface::Estimate;

    fn page_at(at: Millis) -> Step {
        Step {
            client: [10, 0, 0, 1].into(),
            url: Id(0),
            bare_url: Id(0),
            site: Id(0),
            referrer: None,
            is_page: true,
            at,
        }
    }

    #[test]
    fn a_predictor_that_is_always_wrong_loses_its_say() {
        let mut blend = Blend::new();
        let mut asked = Asked::new();
        let opinion = |source, id| {
            let estimate = Estimate {
                id: Id(id),
                probability: 0.7,
                trials: 5,
                is_part: false,
            };
            [Opinion { source, estimate }]
        };
        let mut right = 0.0;
        let mut wrong = 0.0;
        for round in 1..2000 {
            let visit = Id(round << 8);
            let at = round * 2 * follow::WINDOW;
            blend.settle(&asked, at);
            right = blend.combine(&opinion(Source::Markov, 1), visit, &asked, &page_at(at));
            wrong = blend.combine(&opinion(Source::Clusters, 2), visit, &asked, &page_at(at));
            asked.record(visit, Id(1));
        }

        assert!(right > 0.85 && wrong < 0.15, "{right} {wrong}");
    }
}
