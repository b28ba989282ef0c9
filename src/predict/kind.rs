//! The predictors by name.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// The values of `prefetch.predictor`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    #[default]
    Blend,
    None,
    Clusters,
    Markov,
    Ngram,
    Follow,
}

impl Kind {
    /// Whether a model changes what it predicts.
    pub fn uses_model(self) -> bool {
        !matches!(self, Self::None | Self::Follow)
    }

    /// Whether it learns from live requests, so that its probabilities are measured rather than
    /// mined.
    pub fn learns_online(self) -> bool {
        matches!(self, Self::Follow | Self::Blend)
    }

    /// Whether choosing this kind runs the predictor `other`.
    pub(super) fn includes(self, other: Self) -> bool {
        self == other || self == Self::Blend
    }
}
