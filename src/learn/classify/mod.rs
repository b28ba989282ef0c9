//! Classifiers of "requested again within a window". Each gives the log-odds of a yes.

mod bayes;
mod logistic;
mod neuro_fuzzy;
mod quality;
mod svm;

pub use bayes::Bayes;
pub use neuro_fuzzy::NeuroFuzzy;
pub use quality::Quality;
pub use svm::Svm;

/// Fewer examples of either class than this teach nothing.
const FEWEST_OF_A_CLASS: usize = 20;

#[derive(Clone, Copy, Debug)]
pub struct Example<const N: usize> {
    pub features: [f32; N],
    pub label: bool,
}

pub fn sigmoid(logit: f32) -> f32 {
    1.0 / (1.0 + (-logit).exp())
}

fn has_both_classes<const N: usize>(examples: &[Example<N>]) -> bool {
    let positives = examples.iter().filter(|example| example.label).count();
    positives.min(examples.len() - positives) >= FEWEST_OF_A_CLASS
}

/// Whether numbers read from a file are as many as expected, and too small for any score to overflow.
fn are_sound(numbers: &[f32], expected: usize) -> bool {
    numbers.len() == expected && numbers.iter().all(|number| number.abs() <= 1e6)
}

/// The mean and spread of each feature.
struct Scaling<const N: usize> {
    means: [f32; N],
    spreads: [f32; N],
}

impl<const N: usize> Scaling<N> {
    fn of(examples: &[Example<N>]) -> Self {
        let mean = |of: &dyn Fn(&[f32; N]) -> f32| {
            (examples
                .iter()
                .map(|example| f64::from(of(&example.features)))
                .sum::<f64>()
                / examples.len() as f64) as f32
        };
        let means: [f32; N] = std::array::from_fn(|i| mean(&|x| x[i]));
        // The floor keeps a feature that hardly varied in training from ruling the score once it does.
        let spreads = std::array::from_fn(|i| mean(&|x| (x[i] - means[i]).powi(2)).sqrt().max(0.1));
        Self { means, spreads }
    }

    fn standardise(&self, example: &Example<N>) -> Example<N> {
        let features =
            std::array::from_fn(|i| (example.features[i] - self.means[i]) / self.spreads[i]);
        Example {
            features,
            label: example.label,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn examples(rule: impl Fn(&[f32; 4]) -> bool) -> Vec<Example<4>> {
        let mut random = fastrand::Rng::with_seed(1);
        let rows = std::iter::repeat_with(|| {
            [
                random.f32() * 20.0,
                random.f32(),
                1000.0 + random.f32(),
                7.0,
            ]
        });
        rows.take(600)
            .map(|features| Example {
                features,
                label: rule(&features),
            })
            .collect()
    }

    fn accuracy(examples: &[Example<4>], logit: impl Fn(&[f32; 4]) -> f32) -> f64 {
        Quality::of(
            examples
                .iter()
                .map(|example| (logit(&example.features), example.label)),
        )
        .unwrap()
        .accuracy
    }

    #[test]
    fn every_classifier_learns_a_boundary_whatever_the_scale_of_the_features() {
        let rows = examples(|x| x[0] / 20.0 + x[1] > 1.2);
        let (svm, bayes) = (Svm::fit(&rows).unwrap(), Bayes::fit(&rows).unwrap());
        let neuro_fuzzy = NeuroFuzzy::fit(&rows).unwrap();

        assert!(accuracy(&rows, |x| svm.logit(x)) > 0.95);
        assert!(accuracy(&rows, |x| bayes.logit(x)) > 0.9);
        assert!(accuracy(&rows, |x| neuro_fuzzy.logit(x)) > 0.95);
    }

    #[test]
    fn fuzzy_rules_learn_what_no_line_can_separate() {
        let rows = examples(|x| (x[0] > 10.0) != (x[1] > 0.5));
        let neuro_fuzzy = NeuroFuzzy::fit(&rows).unwrap();

        assert!(accuracy(&rows, |x| neuro_fuzzy.logit(x)) > 0.9);
    }

    #[test]
    fn one_class_alone_gives_no_classifier() {
        let rows = examples(|_| true);

        assert!(
            Svm::fit(&rows).is_none()
                && Bayes::fit(&rows).is_none()
                && NeuroFuzzy::fit(&rows).is_none()
        );
    }
}
