//! Figures for the dashboard that a counter cannot give.
//!
//! The history is taken from the counters, and is exact. The insights come from the learner's
//! events, so under heavy load they rest on a sample of the requests.

mod history;
mod insights;
mod prefetches;
mod shadow;
mod top;

pub use self::insights::{Insights, Stats};
pub use self::shadow::{Observation, Shadow};
pub use self::top::Row;
