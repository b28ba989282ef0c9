//! The command line.

mod check;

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
    /// Check the settings without starting the proxy
    Check(check::Args),
}

impl Cli {
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Check(args) => args.run(),
        }
    }
}
