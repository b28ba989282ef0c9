//! forecache: a forward HTTP caching proxy that learns from its own access logs.

mod access_log;
mod admin;
mod cli;
mod clock;
mod config;
#[cfg(test)]
mod fuzz;
mod header_case;
mod heap;
mod html;
mod insight;
mod learn;
mod metrics;
mod pattern;
mod policy;
mod predict;
mod prefetch;
mod private_file;
mod proxy;
mod semantics;
mod simulate;
mod store;
mod str_enum;
mod traffic;
mod training;
mod units;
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
