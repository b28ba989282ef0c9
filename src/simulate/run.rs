//! What one replay tries: a policy, a predictor and their settings.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use crate::config::Config;
use crate::learn::Thresholds;
use crate::policy::{self, Objective};
use crate::predict;

/// A policy of the proxy, or a bound that only a simulation can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    Policy(policy::Kind),
    /// Knows the future.
    Oracle,
    /// Never evicts.
    Infinite,
}

impl Eviction {
    pub const BOUNDS: [Self; 2] = [Self::Oracle, Self::Infinite];

    pub fn all() -> impl Iterator<Item = Self> {
        let kinds = policy::Kind::value_variants().iter().copied();
        kinds.map(Self::Policy).chain(Self::BOUNDS)
    }

    /// Its name and its help, for `--policy`.
    pub fn possible_value(self) -> PossibleValue {
        match self {
            Self::Policy(kind) => kind.to_possible_value().unwrap_or_default(),
            Self::Oracle => PossibleValue::new("oracle"),
            Self::Infinite => PossibleValue::new("infinite"),
        }
    }

    pub fn name(self) -> String {
        self.possible_value().get_name().to_owned()
    }
}

/// One replay to make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub eviction: Eviction,
    pub predictor: predict::Kind,
    pub objective: Objective,
    /// For `infinite` this only places the row among the others.
    pub cache_bytes: u64,
    pub thresholds: Thresholds,
}

impl Run {
    /// Whether support and confidence can change the result.
    pub fn uses_thresholds(&self) -> bool {
        self.predictor.uses_model() || self.policy() == policy::Kind::NgramGdsf
    }

    /// A bound asks as little of the planner and the model as LRU does.
    pub(super) fn policy(&self) -> policy::Kind {
        match self.eviction {
            Eviction::Policy(kind) => kind,
            Eviction::Oracle | Eviction::Infinite => policy::Kind::Lru,
        }
    }

    pub(super) fn capacity(&self) -> u64 {
        match self.eviction {
            Eviction::Infinite => u64::MAX,
            Eviction::Policy(_) | Eviction::Oracle => self.cache_bytes,
        }
    }

    /// The config of a proxy that had made this run's choices, so that both derive their settings
    /// in one way.
    pub(super) fn applied_to(&self, config: &Config) -> Config {
        let mut config = config.clone();
        config.cache.policy = self.policy();
        config.cache.objective = self.objective;
        config.prefetch.predictor = self.predictor;
        config.learn.confidence = self.thresholds.confidence.into();
        config
    }
}
