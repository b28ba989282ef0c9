//! Reads access logs, ours and other people's. Compression, encoding and format are known by
//! content.
//!
//! `files` opens the logs, and `format` turns a line into an
//! `entry`. `scan` takes one log through those steps, and `collect` gathers the entries of all logs
//! into a trace.
//!
//! A log is untrusted. A damaged line is counted in the [`Tally`] and passed over, and never ends
//! the reading.

mod collect;
mod common;
mod ecs;
mod entry;
mod error;
mod fields;
mod files;
mod format;
mod interner;
mod json;
mod scan;
mod squid;
mod tally;
mod template;
#[cfg(test)]
mod tests;
mod traffic;

pub use self::collect::Log;
pub use self::error::ReadError;
pub use self::files::{read, read_newest};
pub use self::tally::Tally;
pub use self::template::Template;
