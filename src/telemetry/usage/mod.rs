//! Exact usage by client, user, host and day, and what has been spent of each quota.
//!
//! A request adds to counters in memory, in `tally.rs` and `spent.rs`, and never waits. A thread
//! moves them to SQLite every few seconds, and a report does so first. Nothing is dropped under
//! load, and what cannot be written stays in memory.

mod database;
mod recorder;
mod report;
mod spent;
mod tally;

pub use self::recorder::{Settings, Usage};
pub use self::report::{Dimension, Query, Row};
pub use self::spent::Spent;
pub use self::tally::{Count, Payer, Tally};
