//! `forecache simulate`

use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::offline::{Progress, is_among, print, read_logs};
use crate::base::units::Size;
use crate::config::{Config, ConfigArgs};
use crate::learn::Thresholds;
use crate::policy::{self, Objective};
use crate::predict;
use crate::simulate::{Eviction, Run, report, simulate, table};
use crate::telemetry::access_log::read::Log;

#[derive(clap::Args)]
pub struct Args {
    /// Access logs in any order, plain or compressed; - is standard input
    #[arg(required = true, value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Policies to compare [default: cache.policy, lru and gdsf]
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = eviction_parser())]
    policy: Vec<Eviction>,
    /// Predictors to try with each policy [default: prefetch.predictor with cache.policy, none with the others]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    prefetch: Vec<predict::Kind>,
    /// What two-tier and oracle aim for [default: cache.objective]
    #[arg(long, value_name = "O", value_delimiter = ',')]
    objective: Vec<Objective>,
    /// Cache sizes, in bytes or as shares of the log's unique bytes
    #[arg(
        long,
        value_name = "2%,64MiB",
        value_delimiter = ',',
        default_value = "0.5%,2%,10%"
    )]
    sizes: Vec<CacheSize>,
    /// Supports to sweep, for clusters and rules [default: learn.support]
    #[arg(long, value_name = "2,4", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..))]
    support: Vec<u32>,
    /// Confidences to sweep, for clusters and rules [default: learn.confidence]
    #[arg(long, value_name = "0.3,0.6", value_delimiter = ',', value_parser = parse_confidence)]
    confidence: Vec<f32>,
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
        let Log { trace, tally } = read_logs(&self.logs, &config)?;
        eprintln!("{tally}");
        ensure!(
            !trace.requests.is_empty(),
            "there is no successful GET request to replay"
        );

        let unique_bytes = trace.unique_bytes();
        let sizes: Vec<u64> = self
            .sizes
            .iter()
            .map(|size| size.bytes(unique_bytes))
            .collect();
        let mut runs = self.runs(&config, &sizes);
        let asked_for = runs.len();
        if self.report.is_some() {
            add_bounds(&mut runs, &sizes);
        }
        let rows = {
            let progress = Progress::new("simulating", (runs.len() * trace.requests.len()) as u64);
            simulate(&trace, &config, &runs, &|requests| {
                progress.advance(requests)
            })
        };

        let subject = format!(
            "{} requests from {} clients for {} of cacheable objects; the last {} are counted",
            trace.requests.len(),
            trace.clients.len(),
            ByteSize(unique_bytes),
            rows[0].requests
        );
        print(&match self.json {
            true => serde_json::to_string_pretty(&rows[..asked_for])? + "\n",
            false => format!("{subject}\n\n{}", table::text(&rows[..asked_for])),
        })?;
        if let Some(file) = &self.report {
            let names: Vec<_> = self
                .logs
                .iter()
                .filter_map(|log| Some(log.file_name()?.to_string_lossy()))
                .collect();
            let page = report::html(&format!("{}: {subject}.", names.join(", ")), &rows)?;
            std::fs::write(file, page)
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        Ok(())
    }

    fn runs(&self, config: &Config, sizes: &[u64]) -> Vec<Run> {
        let configured = Eviction::Policy(config.cache.policy);
        let usual = [
            configured,
            Eviction::Policy(policy::Kind::Lru),
            Eviction::Policy(policy::Kind::Gdsf),
        ];
        let confidences = given_or(&self.confidence, &[config.learn.confidence as f32]);
        let sweep: Vec<Thresholds> = given_or(&self.support, &[config.learn.support])
            .into_iter()
            .flat_map(|support| {
                confidences.iter().map(move |&confidence| Thresholds {
                    support,
                    confidence,
                })
            })
            .collect();

        let mut runs = Vec::new();
        for eviction in given_or(&self.policy, &usual) {
            let usual = if eviction == configured {
                config.prefetch.predictor
            } else {
                predict::Kind::None
            };
            for predictor in given_or(&self.prefetch, &[usual]) {
                for objective in given_or(&self.objective, &[config.cache.objective]) {
                    for &thresholds in &sweep {
                        let run = |&cache_bytes| Run {
                            eviction,
                            predictor,
                            objective,
                            cache_bytes,
                            thresholds,
                        };
                        runs.extend(
                            sizes
                                .iter()
                                .map(run)
                                .filter(|run| thresholds == sweep[0] || run.uses_thresholds()),
                        );
                    }
                }
            }
        }
        runs
    }
}

fn add_bounds(runs: &mut Vec<Run>, sizes: &[u64]) {
    for eviction in [Eviction::Oracle, Eviction::Infinite] {
        for &cache_bytes in sizes {
            let bound = Run {
                eviction,
                predictor: predict::Kind::None,
                cache_bytes,
                ..runs[0]
            };
            if !runs.contains(&bound) {
                runs.push(bound);
            }
        }
    }
}

/// Without repeats.
fn given_or<T: Copy + PartialEq>(given: &[T], usual: &[T]) -> Vec<T> {
    let values = if given.is_empty() { usual } else { given };
    values
        .iter()
        .enumerate()
        .filter(|&(index, value)| !values[..index].contains(value))
        .map(|(_, &it)| it)
        .collect()
}

#[derive(Clone, Copy)]
enum CacheSize {
    Bytes(u64),
    Percent(f64),
}

impl CacheSize {
    fn bytes(self, unique_bytes: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => ((unique_bytes as f64 * percent / 100.0) as u64).min(1 << 60),
        }
    }
}

impl FromStr for CacheSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let size = match text.trim().strip_suffix('%') {
            Some(number) => number
                .parse()
                .ok()
                .filter(|&it: &f64| it > 0.0 && it.is_finite())
                .map(Self::Percent),
            None => text
                .parse()
                .ok()
                .filter(|&Size(bytes)| bytes > 0)
                .map(|Size(bytes)| Self::Bytes(bytes)),
        };
        size.ok_or("write a size above zero, like 2% or 64MiB")
    }
}

fn parse_confidence(text: &str) -> Result<f32, &'static str> {
    text.parse()
        .ok()
        .filter(|confidence| (0.0..=1.0).contains(confidence))
        .ok_or("write a number from 0 to 1")
}

fn eviction_parser() -> impl TypedValueParser<Value = Eviction> {
    PossibleValuesParser::new(Eviction::all().map(Eviction::possible_value)).try_map(|name| {
        Eviction::all()
            .find(|eviction| eviction.name() == name)
            .ok_or("there is no such policy")
    })
}
