//! The `[prefetch]` and `[learn]` sections.

use serde::{Deserialize, Serialize};

use super::{Config, Invalid, require};
use crate::units::Span;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Prefetch {}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Learn {
    /// How often the proxy retrains from its own log. Zero turns that off.
    pub interval: Span,
}

impl Default for Learn {
    fn default() -> Self {
        Self { interval: Span::hours(1) }
    }
}

pub(super) fn validate(config: &Config) -> Result<(), Invalid> {
    require(config.cache.promote_after > 0, "cache.promote_after", "must be more than zero")
}
