//! The time, for the parts that may read it.
//!
//! The wall clock can be set back. So ages and deadlines use [`now`], which runs on as if it had
//! not been, and only what people and other programs read uses [`wall`]. A step forward counts as
//! time that has passed, since a machine that slept looks the same. Ages are thus never too low.

mod ledger;
mod local;
mod steady;

pub use self::ledger::{Ledger, Mark, distrust_earlier_times, restore, stamp};
pub use self::local::LocalTime;
pub use self::steady::{Reading, millis};
use crate::base::traffic::Millis;

/// The wall clock, plus all that it has been set back by in this run. Steps too small to notice
/// remain, so subtract two readings with saturation.
pub fn now() -> Millis {
    steady::read().now
}

/// Both [`now`] and [`wall`] at the cost of one.
pub fn read() -> Reading {
    steady::read()
}

pub fn wall() -> Millis {
    steady::read().wall()
}

/// A reading of [`now`], by the wall clock as it is now set.
pub fn to_wall(time: Millis) -> Millis {
    time.saturating_sub(steady::read().set_back)
}
