//! The command line.

mod check;
mod inspect;
mod offline;
mod simulate;
mod train;

use clap::{Parser, Subcommand};

/// A forward HTTP caching proxy that learns what to keep and what to fetch ahead
#[derive(Parser)]
#[command(version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Learn a model from access logs
    Train(train::Args),
    /// Replay access logs, to compare policies and predictors
    Simulate(simulate::Args),
    /// Show the clusters in a model
    Inspect(inspect::Args),
    /// Check the settings without starting the proxy
    Check(check::Args),
}

impl Cli {
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Train(args) => args.run(),
            Command::Simulate(args) => args.run(),
            Command::Inspect(args) => args.run(),
            Command::Check(args) => args.run(),
        }
    }
}
