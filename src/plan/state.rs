//! The planner's state as it is saved.

use serde::{Deserialize, Serialize};

use super::safe;
use crate::learn::model::{FormatError, from_versioned_json};
use crate::predict::{self, hosts};

/// Raise it when a field changes its shape or its meaning.
pub(super) const VERSION: u32 = 1;

/// What survives a restart. It names no client, and no URL that was not shareable.
#[derive(Debug, Serialize, Deserialize)]
pub struct State {
    pub(super) version: u32,
    pub(super) predictors: predict::Saved,
    pub(super) hosts: hosts::Saved,
    pub(super) safe: safe::Saved,
}

impl State {
    pub fn from_json(json: &[u8]) -> Result<Self, FormatError> {
        from_versioned_json(json, VERSION)
    }
}
