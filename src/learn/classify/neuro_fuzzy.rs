//! A small ANFIS: two Gaussian memberships a feature, and a first-order Sugeno rule for each combination of them.

use serde::{Deserialize, Serialize};

use super::{Example, Scaling, are_sound, has_both_classes, sigmoid};
use crate::learn::features::BASIC;

const RULES: usize = 1 << BASIC;
const MOST_STEPS: usize = 30_000;
const MOST_PASSES: usize = 15;
const LEAST_WIDTH: f32 = 0.3;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NeuroFuzzy {
    means: [f32; BASIC],
    spreads: [f32; BASIC],
    /// Of "low" and of "high", for each standardised feature.
    centres: [[f32; 2]; BASIC],
    widths: [[f32; 2]; BASIC],
    /// Bit `i` of a rule's index says whether it asks for feature `i` to be high. The last number is the constant.
    rules: [[f32; BASIC + 1]; RULES],
}

/// The layers of one forward pass.
struct Firing {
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
            network.descend(example, 0.2 * (1.0 - step as f32 / steps as f32));
        }
        Some(network).filter(Self::is_sound)
    }

    pub fn logit(&self, features: &[f32; BASIC]) -> f32 {
        self.fire(features).logit
    }

    pub fn is_sound(&self) -> bool {
        let divisors = || self.spreads.iter().chain(self.widths.as_flattened());
        [
            &self.means[..],
            &self.spreads,
            self.centres.as_flattened(),
            self.widths.as_flattened(),
        ]
        .into_iter()
        .chain([self.rules.as_flattened()])
        .all(|numbers| are_sound(numbers, numbers.len()))
            && divisors().all(|&divisor| divisor >= 0.01)
    }

    fn fire(&self, features: &[f32; BASIC]) -> Firing {
        let inputs: [f32; BASIC] =
            std::array::from_fn(|i| (features[i] - self.means[i]) / self.spreads[i]);
        // Normalising each pair of memberships equals normalising the rules, and cannot divide by zero.
        let highness: [f32; BASIC] = std::array::from_fn(|i| {
            let distance = |side: usize| {
                ((inputs[i] - self.centres[i][side]) / self.widths[i][side]).powi(2) / 2.0
            };
            sigmoid(distance(0) - distance(1))
        });
        let strengths: [f32; RULES] = std::array::from_fn(|rule| {
            (0..BASIC)
                .map(|i| {
                    if rule >> i & 1 == 1 {
                        highness[i]
                    } else {
                        1.0 - highness[i]
                    }
                })
                .product()
        });
        let outputs = self
            .rules
            .map(|rule| rule[BASIC] + (0..BASIC).map(|i| rule[i] * inputs[i]).sum::<f32>());
        let logit = strengths
            .iter()
            .zip(outputs)
            .map(|(strength, output)| strength * output)
            .sum();
        Firing {
            inputs,
            highness,
            strengths,
            outputs,
            logit,
        }
    }

    fn descend(&mut self, example: &Example<BASIC>, rate: f32) {
        let Firing {
            inputs,
            highness,
            strengths,
            outputs,
            logit,
        } = self.fire(&example.features);
        let push = rate * (f32::from(example.label) - sigmoid(logit));
        for (rule, strength) in self.rules.iter_mut().zip(strengths) {
            rule.iter_mut()
                .zip(inputs.iter().chain(&[1.0]))
                .for_each(|(weight, x)| *weight += push * strength * x);
        }
        for i in 0..BASIC {
            let pull = |rule: usize| {
                strengths[rule] * outputs[rule] * ((rule >> i & 1) as f32 - highness[i])
            };
            let towards_high = (0.05 * push * (0..RULES).map(pull).sum::<f32>()).clamp(-0.01, 0.01);
            for (side, change) in [-towards_high, towards_high].into_iter().enumerate() {
                let width = self.widths[i][side];
                let distance = ((inputs[i] - self.centres[i][side]) / width).clamp(-3.0, 3.0);
                self.centres[i][side] += change * distance / width;
                self.widths[i][side] =
                    (width + change * distance * distance / width).max(LEAST_WIDTH);
            }
        }
    }
}
