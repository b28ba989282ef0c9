//! What the commands that work on logs and models have in common.

use std::collections::HashSet;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::config::Config;
use crate::config::values::any_contains;
use crate::telemetry::access_log::read::{self, Log};

/// Clients that are excluded from the proxy's log are left out of anybody else's too.
pub fn read_logs(paths: &[PathBuf], config: &Config) -> anyhow::Result<Log> {
    let mut seen = HashSet::new();
    for path in paths
        .iter()
        .filter(|path| path.canonicalize().is_ok_and(|file| !seen.insert(file)))
    {
        _ = writeln!(
            io::stderr(),
            "warning: {} is named twice, so its requests will look like hits",
            path.display()
        );
    }
    let bytes = paths
        .iter()
        .filter_map(|path| path.metadata().ok())
        .map(|metadata| metadata.len())
        .sum();
    let progress = Progress::new("reading", bytes);
    Ok(read::read(
        paths,
        &|client| any_contains(&config.log.exclude, client),
        &|bytes| progress.advance(bytes),
    )?)
}

pub fn is_among(file: &Path, paths: &[PathBuf]) -> bool {
    file.canonicalize().is_ok_and(|file| {
        paths
            .iter()
            .any(|path| path.canonicalize().is_ok_and(|path| path == file))
    })
}

/// A reader that has seen enough, as `head` does, is no error.
pub fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().lock().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// A bar on standard error, or a line every few seconds where that is no terminal.
pub struct Progress {
    bar: ProgressBar,
    /// In seconds from the start.
    next_line: Option<AtomicU64>,
}

impl Progress {
    const SECONDS_A_LINE: u64 = 2;

    /// `total` is 0 where it is not known.
    pub fn new(task: &'static str, total: u64) -> Self {
        let template = if total == 0 {
            "{msg} {bytes}"
        } else {
            "{msg} {wide_bar} {percent}%"
        };
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(total)
            .with_style(style)
            .with_message(task)
            .with_finish(ProgressFinish::AndClear);
        Self {
            bar,
            next_line: (!io::stderr().is_terminal()).then(|| AtomicU64::new(Self::SECONDS_A_LINE)),
        }
    }

    pub fn advance(&self, amount: u64) {
        self.bar.inc(amount);
        let seconds = self.bar.elapsed().as_secs();
        let postpone = |due| (seconds >= due).then_some(seconds + Self::SECONDS_A_LINE);
        if self.next_line.iter().any(|due| {
            due.try_update(Ordering::Relaxed, Ordering::Relaxed, postpone)
                .is_ok()
        }) {
            let done = match (self.bar.position() * 100).checked_div(self.bar.length().unwrap_or(0))
            {
                Some(percent) => format!("{}%", percent.min(100)),
                None => bytesize::ByteSize(self.bar.position()).to_string(),
            };
            _ = writeln!(io::stderr(), "{} {done}", self.bar.message());
        }
    }

    pub fn reach(&self, position: u64) {
        self.advance(position.saturating_sub(self.bar.position()));
    }
}
