//! How good a classifier is on rows that it has not seen.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::FEWEST_OF_A_CLASS;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Quality {
    pub rows: usize,
    pub accuracy: f64,
    /// The chance that a row requested again scores above one that was not.
    pub auc: f64,
    /// The accuracy of always giving the commoner answer.
    pub majority_rate: f64,
}

impl Quality {
    /// From log-odds and labels. `None` where either class is too rare to tell.
    pub fn of(scored: impl Iterator<Item = (f32, bool)>) -> Option<Self> {
        let mut scored: Vec<_> = scored.collect();
        let rows = scored.len();
        let positives = scored.iter().filter(|(_, label)| *label).count();
        let negatives = rows - positives;
        if positives.min(negatives) < FEWEST_OF_A_CLASS {
            return None;
        }
        scored.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let (mut negatives_below, mut ordered_pairs) = (0.0, 0.0);
        for tied in scored.chunk_by(|a, b| a.0 == b.0) {
            let yes = tied.iter().filter(|(_, label)| *label).count() as f64;
            let no = tied.len() as f64 - yes;
            ordered_pairs += yes * (negatives_below + no / 2.0);
            negatives_below += no;
        }
        Some(Self {
            rows,
            accuracy: scored
                .iter()
                .filter(|(logit, label)| (*logit > 0.0) == *label)
                .count() as f64
                / rows as f64,
            auc: ordered_pairs / (positives as f64 * negatives as f64),
            majority_rate: positives.max(negatives) as f64 / rows as f64,
        })
    }

    pub fn is_sound(&self) -> bool {
        [self.accuracy, self.auc, self.majority_rate]
            .iter()
            .all(|ratio| (0.0..=1.0).contains(ratio))
    }
}

impl fmt::Display for Quality {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            rows,
            accuracy,
            auc,
            majority_rate,
        } = self;
        let (accuracy, majority) = (accuracy * 100.0, majority_rate * 100.0);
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

        let quality = Quality::of(rows.into_iter().cycle().take(100)).unwrap();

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
