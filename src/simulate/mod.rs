//! Replays a log through the policies, predictors and prefetch decisions that the proxy runs.
//!
//! A [`Run`] names what to try. `runner` replays each one, with a model from `models`, through the
//! cache in `replay`. What that counts becomes a [`Row`], which `table` and `report` show.
//!
//! No decision may depend on a later request, except the oracle's. The same log and settings give
//! the same rows.

mod counts;
#[cfg(test)]
mod model_tests;
mod models;
mod oracle;
mod plot;
mod replay;
pub mod report;
mod row;
mod run;
mod runner;
mod series;
pub mod table;
#[cfg(test)]
mod tests;

pub use self::row::Row;
pub use self::run::{Eviction, Run};
pub use self::runner::simulate;
