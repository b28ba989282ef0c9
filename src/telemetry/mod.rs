//! What requests tell the rest of the process.

pub mod access_log;
pub mod metrics;
