//! The logs named on a command line. Paths are compared with their links resolved.

use std::collections::HashSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::progress::Progress;
use crate::config::Config;
use crate::config::values::any_contains;
use crate::telemetry::access_log::read::{self, Log, Template};

/// Clients that are excluded from the proxy's log are left out of anybody else's too.
pub fn read_logs(
    paths: &[PathBuf],
    template: Option<&Template>,
    config: &Config,
) -> anyhow::Result<Log> {
    warn_of_repeats(paths);
    let files = paths.iter().filter_map(|path| path.metadata().ok());
    let progress = Progress::new("reading", files.map(|file| file.len()).sum());
    let is_excluded = |client| any_contains(&config.log.exclude, client);
    let log = read::read(paths, &is_excluded, template, &|bytes| {
        progress.advance(bytes)
    })?;
    Ok(log)
}

/// Whether writing to `file` would overwrite one of `paths`.
pub fn is_among(file: &Path, paths: &[PathBuf]) -> bool {
    let Ok(file) = file.canonicalize() else {
        return false;
    };
    let mut resolved = paths.iter().filter_map(|path| path.canonicalize().ok());
    resolved.any(|path| path == file)
}

fn warn_of_repeats(paths: &[PathBuf]) {
    let mut seen = HashSet::new();
    for path in paths {
        if let Ok(file) = path.canonicalize()
            && !seen.insert(file)
        {
            _ = writeln!(
                io::stderr(),
                "warning: {} is named twice, so its requests will look like hits",
                path.display()
            );
        }
    }
}
