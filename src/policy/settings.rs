//! The policies by name, and what each is built from.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// How many objects a learning policy remembers in its history, at 32 bytes each.
pub(super) const HISTORY_RECORDS: usize = 1 << 17;
/// Under `balanced`, a hit is worth its own bytes and those of this many mean requests.
const BALANCED_HIT_BONUS: f32 = 1.5;

/// The values of `cache.policy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    #[default]
    TwoTier,
    SvmLru,
    SvmLfu,
    BayesLru,
    NeuroFuzzyLru,
    NgramGdsf,
    Lru,
    Lfu,
    GdSize,
    Gdsf,
    GdsfSelective,
    Lfuda,
    S3Fifo,
}

/// Whether to raise the hit ratio, the byte hit ratio, or something of both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Objective {
    Hits,
    #[default]
    Balanced,
    Bytes,
}

impl Objective {
    /// What holding `size` bytes costs, for each request that they answer.
    pub fn cost(self, size: u64, mean_size: f32) -> f32 {
        let size = size.max(1) as f32;
        match self {
            Self::Hits => size,
            Self::Balanced => size / (size + BALANCED_HIT_BONUS * mean_size),
            Self::Bytes => 1.0,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub kind: Kind,
    pub objective: Objective,
    /// In bytes.
    pub capacity: u64,
    /// Whether prefetched objects will arrive, which need room to wait in.
    pub prefetching: bool,
    /// The published two-tier policies classify an object once its count passes this.
    pub promote_after: u32,
}

impl Kind {
    /// The bookkeeping for each held object, with the usual slack of its tables.
    pub fn bytes_per_entry(self) -> u64 {
        match self {
            Self::Lru => 56,
            Self::S3Fifo => 80,
            Self::TwoTier
            | Self::Lfu
            | Self::GdSize
            | Self::Gdsf
            | Self::GdsfSelective
            | Self::Lfuda
            | Self::NgramGdsf => 104,
            Self::SvmLru | Self::BayesLru | Self::NeuroFuzzyLru => 112,
            Self::SvmLfu => 152,
        }
    }

    /// Whether a model changes what the policy does.
    pub fn uses_classifier(self) -> bool {
        matches!(
            self,
            Self::TwoTier | Self::SvmLru | Self::SvmLfu | Self::BayesLru | Self::NeuroFuzzyLru
        )
    }
}
