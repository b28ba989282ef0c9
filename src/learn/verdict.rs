//! Whether a new model may replace the one in use.

use std::fmt;

use super::model::Model;
use super::rows::Rows;

/// How a candidate model compares with the one in use, by AUC on the same held-out rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Verdict {
    /// `None` where the rows are too few to tell, or the model has no classifier.
    pub candidate_auc: Option<f64>,
    pub current_auc: Option<f64>,
}

impl Verdict {
    pub fn of(rows: &Rows, candidate: &Model, current: Option<&Model>) -> Self {
        let auc = |model: &Model| model.horizons.quality(rows).map(|quality| quality.auc);
        Self {
            candidate_auc: auc(candidate),
            current_auc: current.and_then(auc),
        }
    }

    /// A small loss is noise, and no reason to stay with old clusters. No classifier at all counts
    /// as chance.
    pub fn is_worse(&self) -> bool {
        const NOISE: f64 = 0.02;
        const CHANCE: f64 = 0.5;
        self.current_auc
            .is_some_and(|current| self.candidate_auc.unwrap_or(CHANCE) < current - NOISE)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |auc: Option<f64>| auc.map_or("unknown".to_owned(), |auc| format!("{auc:.3}"));
        write!(
            out,
            "AUC {} against {} for the model in use",
            show(self.candidate_auc),
            show(self.current_auc)
        )
    }
}
