//! Tests of the running proxy. Those that need more than Rust are ignored by default, and say what they need.

mod relaying;

#[path = "../support/mod.rs"]
mod support;
