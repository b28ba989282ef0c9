//! forecache: a forward HTTP caching proxy that learns from its own access logs.
//!
//! docs/architecture.md gives the layers, and follows a request through them.

mod acl;
mod admin;
mod base;
mod cache;
mod cli;
mod config;
mod import;
mod learn;
mod link;
mod plan;
mod policy;
mod predict;
mod prefetch;
mod prefill;
mod proxy;
mod semantics;
mod server;
mod services;
mod simulate;
mod stats;
mod store;
mod telemetry;
mod training;
mod upstream;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match cli::Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("forecache: {error:#}");
            ExitCode::FAILURE
        }
    }
}
