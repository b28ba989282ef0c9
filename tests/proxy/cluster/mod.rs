//! Several nodes that share Redis.

mod journal;
mod losing;
mod refusing;
mod servers;
mod sharing;
mod slow;
