//! Several nodes that share Redis.

mod journal;
mod losing;
mod refusing;
pub mod servers;
mod sharing;
mod slow;
