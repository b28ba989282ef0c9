//! Opens logs by path, and chooses which of their lines to read.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::collect::{Collector, Log};
use super::error::ReadError;
use super::scan::{ALL_LINES, scan};
use super::template::Template;
use crate::base::lines::Lines;

/// Reads whole logs, named in any order. `-` is standard input. `progress` hears how many more
/// bytes were read.
pub fn read(
    paths: &[PathBuf],
    is_excluded: &dyn Fn(IpAddr) -> bool,
    template: Option<&Template>,
    progress: &dyn Fn(u64),
) -> Result<Log, ReadError> {
    let mut collector = Collector::new(is_excluded);
    collector.template = template;
    let mut add = |name: &str, inner: &mut dyn Read| {
        scan(name, Watched { inner, progress }, ALL_LINES, &mut collector)
    };
    for path in paths {
        if path.as_os_str() == "-" {
            add("standard input", &mut io::stdin().lock())?;
        } else {
            let name = path.display().to_string();
            let mut file = File::open(path).map_err(|error| ReadError::io(&name, error))?;
            add(&name, &mut file)?;
        }
    }
    Ok(collector.finish())
}

/// Reads the last `most_lines` of a set of rotated logs. One that is missing, or holds nothing
/// readable, is passed over, since it will be rotated away in time and must not stop the learning
/// until then.
pub fn read_newest(
    paths: &[PathBuf],
    most_lines: u64,
    is_excluded: &dyn Fn(IpAddr) -> bool,
) -> Result<Log, ReadError> {
    let mut collector = Collector::new(is_excluded);
    let mut room = most_lines;
    for OpenLog { path, mut file } in open_newest_first(paths)? {
        let name = path.display().to_string();
        // A compressed log cannot be read from its end, so a first pass finds where its last lines
        // begin.
        let lines = count_lines(&mut file).map_err(|error| ReadError::io(&name, error))?;
        let first_wanted = lines.saturating_sub(room) + 1;
        match scan(&name, file, first_wanted..=lines, &mut collector) {
            Ok(()) | Err(ReadError::UnknownFormat { .. }) => room = room.saturating_sub(lines),
            Err(error) => return Err(error),
        }
        if room == 0 {
            break;
        }
    }
    Ok(collector.finish())
}

struct OpenLog<'a> {
    path: &'a Path,
    file: File,
}

/// All are opened before any is read, so that a rotation meanwhile changes nothing.
fn open_newest_first(paths: &[PathBuf]) -> Result<Vec<OpenLog<'_>>, ReadError> {
    let mut logs = Vec::new();
    for path in paths {
        match File::open(path) {
            Ok(file) => logs.push(OpenLog { path, file }),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(ReadError::io(path.display(), error)),
        }
    }
    logs.sort_by_cached_key(|log| Reverse(modified(&log.file)));
    Ok(logs)
}

fn modified(file: &File) -> Option<SystemTime> {
    file.metadata().ok()?.modified().ok()
}

/// Counts as far as the file can be read, and leaves it at its start.
fn count_lines(file: &mut File) -> io::Result<u64> {
    let mut lines = Lines::open(&*file)?;
    let mut count = 0;
    while let Ok(Some(_)) = lines.next() {
        count += 1;
    }
    drop(lines);
    file.rewind()?;
    Ok(count)
}

/// Reports the bytes before they are unpacked, so that they add up to the sizes of the files.
struct Watched<'a, R> {
    inner: R,
    progress: &'a dyn Fn(u64),
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        (self.progress)(count as u64);
        Ok(count)
    }
}
