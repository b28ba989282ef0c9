//! The wall clock, for the parts that may read one.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::base::traffic::Millis;

pub fn now() -> Millis {
    millis(SystemTime::now())
}

pub fn millis(time: SystemTime) -> Millis {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as Millis)
}
