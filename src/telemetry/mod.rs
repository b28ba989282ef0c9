//! What requests tell the rest of the process, and what the process tells its operator.
//!
//! Nothing here makes a request wait. Metrics count every request. The access log and the event
//! queue are bounded, and count what they drop.

pub mod access_log;
pub mod diagnostics;
pub mod events;
pub mod health;
pub mod metrics;
pub mod profile;
pub mod record;
pub mod usage;
