//! The admin port: dashboard, metrics, health, listing, prefilling and purging.
//!
//! Every request passes `guard.rs` first. Routes and JSON fields that have been released never
//! change.

mod dashboard;
mod guard;
mod link;
mod listen;
mod metrics;
mod object;
mod page;
mod prefill;
mod purge;
mod routes;
mod state;
mod stats;
mod usage;

pub use self::listen::accept;
pub use self::state::{Admin, Settings};
