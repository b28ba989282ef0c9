//! The wall clock, for the parts that may read one.
//!
//! It can be set back, so a later reading may be the smaller. Subtract two of them with saturation.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::base::traffic::Millis;

pub fn now() -> Millis {
    millis(SystemTime::now())
}

/// 0 for a time before the epoch.
pub fn millis(time: SystemTime) -> Millis {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as Millis)
}
