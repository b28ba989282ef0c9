//! Tests of the running proxy. Those that need more than Rust are ignored by default, and say what
//! they need.

mod access;
mod admin;
mod ahead;
mod browser;
mod caching;
mod certificates;
mod clients;
mod clock;
mod cluster;
mod collapsing;
mod compression;
mod dashboard;
mod diagnostics;
mod disk;
mod downloads;
mod figures;
mod framing;
mod gateway;
mod http2;
mod https;
mod joining;
mod lan;
mod learning;
mod limits;
mod link;
mod logging;
mod machine;
mod names;
mod operating;
mod passwords;
mod personal;
mod programs;
mod ranges;
mod relaying;
mod replay;
mod rules;
mod settings;
mod soak;
mod sparing;
mod starting;
mod tunnelled;
mod warm;

#[path = "../support/mod.rs"]
mod support;
