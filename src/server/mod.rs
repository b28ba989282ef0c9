//! Connections from clients.

pub mod batch;
pub mod gate;
pub mod gauge;
pub mod timeouts;
