//! Classifiers of "requested again within a window". Each gives the log-odds of a yes.
//!
//! `fit` gives `None` where the examples teach nothing, and `is_sound` checks a classifier that was
//! read from a file.

mod bayes;
mod example;
mod logistic;
mod neuro_fuzzy;
mod quality;
mod svm;

pub use self::bayes::Bayes;
pub use self::example::{Example, sigmoid};
pub use self::neuro_fuzzy::NeuroFuzzy;
pub use self::quality::Quality;
pub use self::svm::Svm;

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
        Quality::of(examples, logit).unwrap().accuracy
    }

    #[test]
    fn every_classifier_learns_a_boundary_whatever_the_scale_of_the_features() {
        let rows = examples(|x| x[0] / 20.0 + x[1] > 1.2);
        let svm = Svm::fit(rows.clone()).unwrap();
        let bayes = Bayes::fit(&rows).unwrap();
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
            Svm::fit(rows.clone()).is_none()
                && Bayes::fit(&rows).is_none()
                && NeuroFuzzy::fit(&rows).is_none()
        );
    }
}
