//! `forecache simulate`: replays logs under several settings, and prints a row for each.

mod cache_size;
mod sweep;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use bytesize::ByteSize;

use self::sweep::{Sweep, add_bounds};
use super::offline::{Progress, is_among, print, print_json, read_logs};
use crate::base::units::Span;
use crate::base::units::counted;
use crate::config::ConfigArgs;
use crate::simulate::{Row, report, simulate, table};
use crate::telemetry::access_log::read::{Log, Template};

#[derive(clap::Args)]
pub struct Args {
    /// Access logs in any order, plain or compressed; - is standard input
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Their Squid logformat string, for a format that is not known by itself
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<Template>,
    /// The lifetime of objects for which the log gives none, as in 1h [default: they never expire]
    #[arg(long, value_name = "TIME")]
    lifetime: Option<Span>,
    #[command(flatten)]
    sweep: Sweep,
    /// Print the rows as JSON
    #[arg(long)]
    json: bool,
    /// Also write a page of plots, with the oracle and infinite bounds
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    #[command(flatten)]
    settings: ConfigArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.settings.load()?;
        ensure!(
            !self.report.iter().any(|file| is_among(file, &self.logs)),
            "--report would overwrite a log"
        );
        let Log { mut trace, tally } = read_logs(&self.logs, self.log_format.as_ref(), &config)?;
        eprintln!("{tally}");
        if self.json {
            eprint!("{}", tally.traffic);
        } else {
            print(&format!("{}\n", tally.traffic))?;
        }
        if let Some(Span(lifetime)) = self.lifetime {
            trace.assume_lifetime(lifetime.as_secs().try_into().unwrap_or(u32::MAX));
        }
        ensure!(
            !trace.requests.is_empty(),
            "there is no successful GET request to replay"
        );

        let unique_bytes = trace.unique_bytes();
        let sizes = self.sweep.sizes(&config, unique_bytes);
        let mut runs = self.sweep.runs(&config, &sizes);
        // The bounds are for the plots alone, and are not printed.
        let asked_for = runs.len();
        if self.report.is_some() {
            add_bounds(&mut runs, &sizes);
        }
        let progress = Progress::new("simulating", (runs.len() * trace.requests.len()) as u64);
        let rows = simulate(&trace, &config, &runs, &|count| progress.advance(count));
        drop(progress);

        let subject = format!(
            "{} from {} for {} of cacheable objects; the last {} are counted",
            counted(trace.requests.len(), "request"),
            counted(trace.clients.len(), "client"),
            ByteSize(unique_bytes),
            rows[0].requests
        );
        // The rows go out first, so that a report that cannot be written does not lose them.
        let printed = &rows[..asked_for];
        if self.json {
            print_json(printed)?;
        } else {
            print(&format!("{subject}\n\n{}", table::text(printed)))?;
        }
        if let Some(file) = &self.report {
            self.write_report(file, &format!("{subject}.\n{}", tally.traffic), &rows)?;
        }
        Ok(())
    }

    fn write_report(&self, file: &Path, subject: &str, rows: &[Row]) -> anyhow::Result<()> {
        // A report gets passed around, so it names the logs without their folders.
        let names = self.logs.iter().filter_map(|log| log.file_name());
        let names: Vec<_> = names.map(|name| name.to_string_lossy()).collect();
        let page = report::html(&format!("{}: {subject}", names.join(", ")), rows)?;
        std::fs::write(file, page).with_context(|| format!("cannot write {}", file.display()))
    }
}
