//! `forecache prefill`: orders one item after another, and shows how each is going.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytesize::ByteSize;
use http::Method;
use serde::Deserialize;
use serde_json::json;

use super::port::{AdminPort, Remote};
use crate::cli::offline::{Progress, print};
use crate::config::read_text;
use crate::prefill::MAX_FINISHED;
use crate::services::{Item, Platforms, Wanted};
use crate::telemetry::diagnostics::Redacted;

const TIMEOUT: Duration = Duration::from_secs(30);
const LARGEST_LIST: u64 = 16 << 20;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("what").required(true).multiple(true)))]
pub struct Prefill {
    /// URLs, and images such as alpine:3 or ghcr.io/org/app:1
    #[arg(group = "what", value_name = "URL|IMAGE")]
    items: Vec<Item>,
    /// A file with one on each line, where platforms may follow an image. - is standard input
    #[arg(long, group = "what", value_name = "FILE")]
    from: Option<PathBuf>,
    /// As in linux/arm64, or all. May be repeated [default: prefill.platforms, or else the proxy's own]
    #[arg(long, value_name = "OS/ARCH", value_delimiter = ',')]
    platform: Vec<Platforms>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Deserialize)]
struct Report {
    id: u32,
    is_over: bool,
    error: Option<String>,
    total_bytes: u64,
    held_bytes: u64,
    fetched_bytes: u64,
}

impl Prefill {
    pub fn run(self) -> anyhow::Result<()> {
        let without_platforms = |item| {
            Ok(Wanted {
                item,
                platforms: Vec::new(),
            })
        };
        let mut listed: Vec<_> = self.items.into_iter().map(without_platforms).collect();
        if let Some(path) = &self.from {
            listed.extend(read_list(path)?);
        }
        let port = self.remote.admin_port()?;
        let count = listed.len();
        let mut failed = Vec::new();
        let mut succeeded = Vec::new();
        for entry in listed {
            let mut wanted = match entry {
                Ok(wanted) => wanted,
                Err(Malformed { place, problem }) => {
                    eprintln!("{place}: {problem}");
                    failed.push(place);
                    continue;
                }
            };
            if wanted.platforms.is_empty() && matches!(wanted.item, Item::Image(_)) {
                wanted.platforms = self.platform.clone();
            }
            let name = match &wanted.item {
                Item::Url(url) => Redacted(url.as_str()).to_string(),
                Item::Image(_) => wanted.to_string(),
            };
            let report = fetch(&port, &wanted, &name).with_context(|| format!("at {name}"))?;
            match report.error {
                None => {
                    let [held, fetched] = [report.held_bytes, report.fetched_bytes].map(ByteSize);
                    print(&format!("{name}: {held} held, {fetched} fetched now\n"))?;
                    succeeded.push((report.id, name));
                }
                Some(error) => {
                    eprintln!("{name}: {error}");
                    failed.push(name);
                }
            }
        }
        // A later item may have taken the room of an earlier one.
        for (id, name) in succeeded.split_off(succeeded.len().saturating_sub(MAX_FINISHED)) {
            if let Some(error) = report_on(&port, id)
                .with_context(|| format!("at {name}"))?
                .error
            {
                eprintln!("{name}: {error}");
                failed.push(name);
            }
        }
        ensure!(
            failed.is_empty(),
            "{} of {count} failed: {}",
            failed.len(),
            failed.join(", ")
        );
        Ok(())
    }
}

struct Malformed {
    place: String,
    problem: String,
}

/// A bad line fails by itself, so that a night's list is not lost to one slip.
fn read_list(path: &Path) -> anyhow::Result<Vec<Result<Wanted, Malformed>>> {
    let mut text = String::new();
    if path == Path::new("-") {
        let mut input = std::io::stdin().take(LARGEST_LIST + 1);
        input
            .read_to_string(&mut text)
            .context("cannot read standard input")?;
        ensure!(
            text.len() as u64 <= LARGEST_LIST,
            "standard input is larger than 16 MiB"
        );
    } else {
        text = read_text(path)?;
    }
    let mut listed = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let words = line
            .split_whitespace()
            .take_while(|word| !word.starts_with('#'));
        let entry = words.collect::<Vec<_>>().join(" ");
        if !entry.is_empty() {
            let place = format!("{}:{number}", path.display());
            listed.push(
                entry
                    .parse()
                    .map_err(|problem| Malformed { place, problem }),
            );
        }
    }
    Ok(listed)
}

/// The last report.
fn fetch(port: &AdminPort, wanted: &Wanted, name: &str) -> anyhow::Result<Report> {
    let progress = Progress::new(name.to_owned(), 0);
    let order = json!({ "item": wanted }).to_string();
    let mut report = ask(port, Method::POST, "/api/prefill", order)?;
    while !report.is_over {
        progress.set_total(report.total_bytes);
        progress.reach(report.held_bytes);
        report = report_on(port, report.id)?;
    }
    Ok(report)
}

fn report_on(port: &AdminPort, id: u32) -> anyhow::Result<Report> {
    ask(
        port,
        Method::GET,
        &format!("/api/prefill?id={id}"),
        String::new(),
    )
}

fn ask(port: &AdminPort, method: Method, path: &str, body: String) -> anyhow::Result<Report> {
    let reply = port.call(method, path, body, TIMEOUT)?;
    Report::deserialize(&reply).map_err(|_| anyhow!("that is not forecache's admin port"))
}
