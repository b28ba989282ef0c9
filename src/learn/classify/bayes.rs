//! Gaussian naive Bayes, fitted by smartcore.

use serde::{Deserialize, Serialize};
use smartcore::linalg::basic::matrix::DenseMatrix;
use smartcore::naive_bayes::gaussian::GaussianNB;

use super::example::{Example, are_sound, has_both_classes};
use crate::learn::features::BASIC;

/// A feature that never varied, such as the fetch time in a web server's log, must not divide by
/// zero.
const LEAST_VARIANCE: f32 = 0.01;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bayes {
    prior_logit: f32,
    /// For a no, then for a yes.
    means: [[f32; BASIC]; 2],
    variances: [[f32; BASIC]; 2],
}

impl Bayes {
    pub fn fit(examples: &[Example<BASIC>]) -> Option<Self> {
        if !has_both_classes(examples) {
            return None;
        }
        let rows: Vec<Vec<f64>> = examples
            .iter()
            .map(|example| example.features.map(f64::from).to_vec())
            .collect();
        let labels: Vec<u32> = examples
            .iter()
            .map(|example| u32::from(example.label))
            .collect();
        let rows = DenseMatrix::from_2d_vec(&rows).ok()?;
        let fitted = GaussianNB::fit(&rows, &labels, Default::default()).ok()?;

        // smartcore's tables go by its own order of the classes.
        let no = fitted.classes().iter().position(|&class| class == 0)?;
        let yes = 1 - no;
        let prior_odds = fitted.class_priors()[yes] / fitted.class_priors()[no];
        let by_class = |table: &[Vec<f64>]| {
            [no, yes].map(|class| std::array::from_fn(|i| table[class][i] as f32))
        };
        let variances: [[f32; BASIC]; 2] = by_class(fitted.var());
        Some(Self {
            prior_logit: prior_odds.ln() as f32,
            means: by_class(fitted.theta()),
            variances: variances.map(|class| class.map(|variance| variance.max(LEAST_VARIANCE))),
        })
    }

    /// The prior log-odds, plus for each feature the log of the ratio of its two Gaussian
    /// densities.
    pub fn logit(&self, features: &[f32; BASIC]) -> f32 {
        let evidence = |i: usize| {
            let surprise = |class: usize| {
                (features[i] - self.means[class][i]).powi(2) / self.variances[class][i]
            };
            (surprise(0) - surprise(1) + (self.variances[0][i] / self.variances[1][i]).ln()) / 2.0
        };
        self.prior_logit + (0..BASIC).map(evidence).sum::<f32>()
    }

    pub fn is_sound(&self) -> bool {
        let variances = self.variances.as_flattened();
        are_sound(&[self.prior_logit], 1)
            && are_sound(self.means.as_flattened(), 2 * BASIC)
            && are_sound(variances, 2 * BASIC)
            && variances.iter().all(|&variance| variance >= LEAST_VARIANCE)
    }
}
