//! `forecache list`

use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use http::Method;
use serde::Deserialize;

use super::port::Remote;
use crate::cli::offline::{print, print_json};
use crate::telemetry::access_log::printable;

/// Just after a start, it waits for the disk's index.
const TIMEOUT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct List {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Deserialize)]
struct Held {
    images: Vec<Row>,
    models: Vec<Row>,
    services: Vec<Row>,
}

#[derive(Deserialize)]
struct Row {
    name: String,
    bytes: u64,
    saved_bytes: u64,
    kind: Option<String>,
    #[serde(default)]
    platforms: Vec<String>,
    is_public: Option<bool>,
    is_complete: Option<bool>,
}

impl List {
    pub fn run(self) -> anyhow::Result<()> {
        let port = self.remote.admin_port()?;
        let reply = port.call(Method::GET, "/api/list", String::new(), TIMEOUT)?;
        let held = Held::deserialize(&reply).context("that is not forecache's admin port")?;
        if self.json {
            return print_json(&reply);
        }
        let tables = [
            ("IMAGE", held.images),
            ("MODEL OR RELEASE", held.models),
            ("SERVICE", held.services),
        ];
        let tables: Vec<_> = (tables.iter())
            .filter(|(_, rows)| !rows.is_empty())
            .map(|(heading, rows)| table(heading, rows))
            .collect();
        if tables.is_empty() {
            return print("no image, model or other download is held\n");
        }
        print(&tables.join("\n"))
    }
}

fn table(heading: &str, rows: &[Row]) -> String {
    let names = rows.iter().map(|row| printable(&row.name).len());
    let width = names.fold(heading.len(), usize::max);
    let line = |name: &str, size: &str, saved: &str, remarks: &str| {
        let line = format!("{name:width$}  {size:>10}  {saved:>10}  {remarks}");
        format!("{}\n", line.trim_end())
    };
    let mut text = line(heading, "SIZE", "SAVED", "");
    for row in rows {
        let [size, saved] = [row.bytes, row.saved_bytes].map(|bytes| ByteSize(bytes).to_string());
        text += &line(&printable(&row.name), &size, &saved, &row.remarks());
    }
    text
}

impl Row {
    fn remarks(&self) -> String {
        let named = self.kind.iter().chain(&self.platforms);
        let mut words: Vec<_> = named.map(|word| printable(word)).collect();
        words.extend((self.is_public == Some(false)).then_some("private".into()));
        words.extend((self.is_complete == Some(false)).then_some("in part".into()));
        words.join(", ")
    }
}
