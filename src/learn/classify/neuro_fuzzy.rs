//! A small ANFIS: two Gaussian memberships a feature, and a first-order Sugeno rule for each
//! combination of them.

use serde::{Deserialize, Serialize};

use super::example::{Example, Scaling, are_sound, has_both_classes, sigmoid};
use crate::learn::features::BASIC;

const RULES: usize = 1 << BASIC;
const MOST_STEPS: usize = 30_000;
const MOST_PASSES: usize = 15;
const LEAST_WIDTH: f32 = 0.3;
/// It falls in a straight line to 0 over the training.
const LEARNING_RATE: f32 = 0.2;
/// A membership is shared by half of the rules, so it moves more slowly than they do, and in
/// bounded steps.
const MEMBERSHIP_RATE: f32 = 0.05;
const MAX_MEMBERSHIP_STEP: f32 = 0.01;
/// In widths. An outlier pulls no harder than an example this far from the centre.
const MAX_DISTANCE: f32 = 3.0;
const MIN_DIVISOR: f32 = 0.01;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NeuroFuzzy {
    means: [f32; BASIC],
    spreads: [f32; BASIC],
    /// Of "low" and of "high", for each standardised feature.
    centres: [[f32; 2]; BASIC],
    widths: [[f32; 2]; BASIC],
    /// Bit `i` of a rule's index says whether it asks for feature `i` to be high. The last number
    /// is the constant.
    rules: [[f32; BASIC + 1]; RULES],
}

/// The layers of one forward pass.
struct Activations {
    inputs: [f32; BASIC],
    /// How high each feature is, from 0 to 1.
    highness: [f32; BASIC],
    strengths: [f32; RULES],
    outputs: [f32; RULES],
    logit: f32,
}

impl NeuroFuzzy {
    /// Trains memberships and rules together by gradient descent. `examples` are in random order.
    pub fn fit(examples: &[Example<BASIC>]) -> Option<Self> {
        if !has_both_classes(examples) {
            return None;
        }
        let Scaling { means, spreads } = Scaling::of(examples);
        let mut network = Self {
            means,
            spreads,
            centres: [[-1.0, 1.0]; BASIC],
            widths: [[1.0; 2]; BASIC],
            rules: [[0.0; BASIC + 1]; RULES],
        };
        let steps = MOST_STEPS.min(examples.len() * MOST_PASSES);
        for (step, example) in examples.iter().cycle().take(steps).enumerate() {
            network.descend(example, LEARNING_RATE * (1.0 - step as f32 / steps as f32));
        }
        network.is_sound().then_some(network)
    }

    pub fn logit(&self, features: &[f32; BASIC]) -> f32 {
        self.forward(features).logit
    }

    pub fn is_sound(&self) -> bool {
        let widths = self.widths.as_flattened();
        let parameters = [
            &self.means[..],
            &self.spreads,
            self.centres.as_flattened(),
            widths,
            self.rules.as_flattened(),
        ];
        let mut divisors = self.spreads.iter().chain(widths);
        parameters
            .iter()
            .all(|numbers| are_sound(numbers, numbers.len()))
            && divisors.all(|&divisor| divisor >= MIN_DIVISOR)
    }

    fn forward(&self, features: &[f32; BASIC]) -> Activations {
        let inputs: [f32; BASIC] =
            std::array::from_fn(|i| (features[i] - self.means[i]) / self.spreads[i]);
        // Normalising each pair of memberships equals normalising the rules, and cannot divide by
        // zero.
        let highness: [f32; BASIC] = std::array::from_fn(|i| {
            let distance = |side: usize| {
                ((inputs[i] - self.centres[i][side]) / self.widths[i][side]).powi(2) / 2.0
            };
            sigmoid(distance(0) - distance(1))
        });
        let membership = |rule: usize, i: usize| {
            if rule >> i & 1 == 1 {
                highness[i]
            } else {
                1.0 - highness[i]
            }
        };
        let strengths: [f32; RULES] =
            std::array::from_fn(|rule| (0..BASIC).map(|i| membership(rule, i)).product());
        let outputs = self
            .rules
            .map(|rule| rule[BASIC] + (0..BASIC).map(|i| rule[i] * inputs[i]).sum::<f32>());
        // The strengths add up to 1, so this is a weighted mean of the rules.
        let logit = strengths
            .iter()
            .zip(outputs)
            .map(|(strength, output)| strength * output)
            .sum();
        Activations {
            inputs,
            highness,
            strengths,
            outputs,
            logit,
        }
    }

    /// One step of stochastic gradient descent on the log loss: first the rules, then the
    /// memberships.
    fn descend(&mut self, example: &Example<BASIC>, rate: f32) {
        let Activations {
            inputs,
            highness,
            strengths,
            outputs,
            logit,
        } = self.forward(&example.features);
        let step = rate * (f32::from(example.label) - sigmoid(logit));
        for (rule, strength) in self.rules.iter_mut().zip(strengths) {
            for (weight, x) in rule.iter_mut().zip(inputs.iter().chain(&[1.0])) {
                *weight += step * strength * x;
            }
        }
        for i in 0..BASIC {
            let gradient = |rule: usize| {
                strengths[rule] * outputs[rule] * ((rule >> i & 1) as f32 - highness[i])
            };
            let towards_high = (MEMBERSHIP_RATE * step * (0..RULES).map(gradient).sum::<f32>())
                .clamp(-MAX_MEMBERSHIP_STEP, MAX_MEMBERSHIP_STEP);
            for (side, change) in [-towards_high, towards_high].into_iter().enumerate() {
                let width = self.widths[i][side];
                let distance = ((inputs[i] - self.centres[i][side]) / width)
                    .clamp(-MAX_DISTANCE, MAX_DISTANCE);
                self.centres[i][side] += change * distance / width;
                self.widths[i][side] =
                    (width + change * distance * distance / width).max(LEAST_WIDTH);
            }
        }
    }
}
