//! The command line.

mod check;
mod explain;
mod import;
mod inspect;
mod offline;
mod process;
mod remote;
mod serve;
mod services;
mod simulate;
mod train;
mod wiring;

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
    /// Run the proxy
    Serve(serve::Args),
    /// Learn a model from access logs
    Train(train::Args),
    /// Replay access logs, to compare policies and predictors
    Simulate(simulate::Args),
    /// Show the clusters in a model
    Inspect(inspect::Args),
    /// Check the settings without starting the proxy
    Check(check::Args),
    /// Say whether a client would reach a URL, and by which rule
    Explain(explain::Args),
    /// Make a config from a squid.conf
    Import(import::Args),
    /// Show the built-in download services, as the config would state them
    Services,
    /// Have a running proxy fetch URLs and images ahead
    Prefill(remote::Prefill),
    /// Show the images, models and other downloads that a running proxy holds
    List(remote::List),
    /// Remove objects from a running proxy's cache
    Purge(remote::Purge),
    /// Ask a running proxy whether it is well, and say so in the exit status
    Health(remote::Health),
}

impl Cli {
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Serve(args) => args.run(),
            Command::Train(args) => args.run(),
            Command::Simulate(args) => args.run(),
            Command::Inspect(args) => args.run(),
            Command::Check(args) => args.run(),
            Command::Explain(args) => args.run(),
            Command::Import(args) => args.run(),
            Command::Services => services::run(),
            Command::Prefill(args) => args.run(),
            Command::List(args) => args.run(),
            Command::Purge(args) => args.run(),
            Command::Health(args) => args.run(),
        }
    }
}
