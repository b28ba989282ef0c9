//! forecache: a forward HTTP caching proxy that learns from its own access logs.

mod access_log;
mod cli;
mod config;
mod learn;
mod pattern;
mod policy;
mod predict;
mod prefetch;
mod semantics;
mod simulate;
mod traffic;
mod training;
mod units;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match cli::Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("forecache: {error:#}");
            ExitCode::FAILURE
        }
    }
}
