//! Tests of the running proxy. Those that need more than Rust are ignored by default, and say what they need.

mod access;
mod caching;
mod clients;
mod collapsing;
mod disk;
mod learning;
mod limits;
mod ranges;
mod relaying;
mod replay;
mod rules;
mod soak;
mod starting;

#[path = "../support/mod.rs"]
mod support;
