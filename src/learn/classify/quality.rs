//! How good a classifier is on rows that it has not seen.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::example::{Example, FEWEST_OF_A_CLASS};

/// The usual measures of a binary classifier. Each ratio lies between 0 and 1.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quality {
    pub rows: usize,
    pub accuracy: f64,
    /// The chance that a row requested again scores above one that was not.
    pub auc: f64,
    /// The accuracy of always giving the commoner answer.
    pub majority_rate: f64,
}

struct Scored {
    logit: f32,
    label: bool,
}

impl Quality {
    /// Of the classifier `logit` on `examples`. `None` where either class is too rare to tell.
    pub fn of<const N: usize>(
        examples: &[Example<N>],
        logit: impl Fn(&[f32; N]) -> f32,
    ) -> Option<Self> {
        let rows = examples.len();
        let positives = examples.iter().filter(|example| example.label).count();
        let negatives = rows - positives;
        if positives.min(negatives) < FEWEST_OF_A_CLASS {
            return None;
        }
        let score = |example: &Example<N>| Scored {
            logit: logit(&example.features),
            label: example.label,
        };
        let mut scored: Vec<Scored> = examples.iter().map(score).collect();
        let correct = scored
            .iter()
            .filter(|row| (row.logit > 0.0) == row.label)
            .count();
        let quality = Self {
            rows,
            accuracy: correct as f64 / rows as f64,
            auc: ordered_pairs(&mut scored) / (positives as f64 * negatives as f64),
            majority_rate: positives.max(negatives) as f64 / rows as f64,
        };
        debug_assert!(quality.is_sound());
        Some(quality)
    }

    pub fn is_sound(&self) -> bool {
        [self.accuracy, self.auc, self.majority_rate]
            .iter()
            .all(|ratio| (0.0..=1.0).contains(ratio))
    }
}

/// The Mann-Whitney U: the pairs in which a yes scores above a no, with a tie counting half.
fn ordered_pairs(scored: &mut [Scored]) -> f64 {
    scored.sort_unstable_by(|a, b| a.logit.total_cmp(&b.logit));
    let mut negatives_below = 0.0;
    let mut pairs = 0.0;
    for tied in scored.chunk_by(|a, b| a.logit == b.logit) {
        let yes = tied.iter().filter(|row| row.label).count() as f64;
        let no = tied.len() as f64 - yes;
        pairs += yes * (negatives_below + no / 2.0);
        negatives_below += no;
    }
    pairs
}

impl fmt::Display for Quality {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            rows,
            accuracy,
            auc,
            majority_rate,
        } = self;
        let accuracy = accuracy * 100.0;
        let majority = majority_rate * 100.0;
        write!(
            out,
            "on {rows} held-out rows: accuracy {accuracy:.1}% (majority class {majority:.1}%), AUC {auc:.3}"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tie_counts_half_towards_the_auc() {
        let rows = [
            (-1.0, false),
            (-1.0, false),
            (1.0, false),
            (1.0, true),
            (2.0, true),
        ];

        let examples = rows.map(|(logit, label)| Example {
            features: [logit],
            label,
        });
        let quality = Quality::of(&examples.repeat(20), |&[logit]| logit).unwrap();

        assert_eq!(
            quality,
            Quality {
                rows: 100,
                accuracy: 0.8,
                auc: 5.5 / 6.0,
                majority_rate: 0.6
            }
        );
    }
}
