//! Reads access logs, ours and other people's. Compression, encoding and format are known by content.

mod collect;
mod common;
mod entry;
mod input;
mod json;
mod squid;
mod tally;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use self::collect::Collector;
use self::input::Lines;
pub use self::tally::Tally;
use crate::learn::trace::Trace;

pub struct Log {
    pub trace: Trace,
    pub tally: Tally,
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot read {file}")]
    Io { file: String, source: io::Error },
    #[error(
        "{file} is in no known log format (Squid native, common, combined or JSON Lines); it begins {first_line:?}"
    )]
    UnknownFormat { file: String, first_line: String },
}

/// Reads whole logs, named in any order. `-` is standard input. `progress` hears how many more bytes were read.
pub fn read(
    paths: &[PathBuf],
    is_excluded: &dyn Fn(IpAddr) -> bool,
    progress: &dyn Fn(u64),
) -> Result<Log, ReadError> {
    let mut collector = Collector::new(is_excluded);
    for path in paths {
        let (name, inner): (_, Box<dyn Read>) = match path.to_str() {
            Some("-") => ("standard input".to_owned(), Box::new(io::stdin().lock())),
            _ => (
                path.display().to_string(),
                Box::new(File::open(path).map_err(failure(path))?),
            ),
        };
        collector.add(&name, Watched { inner, progress }, 1..=u64::MAX)?;
    }
    Ok(collector.finish())
}

/// Reads the last `most_lines` of a set of rotated logs. One that is missing, or holds nothing readable, is passed
/// over, since it will be rotated away in time and must not stop the learning until then.
pub fn read_newest(
    paths: &[PathBuf],
    most_lines: u64,
    is_excluded: &dyn Fn(IpAddr) -> bool,
) -> Result<Log, ReadError> {
    // All are opened first, so that a rotation meanwhile changes nothing.
    let mut files = Vec::new();
    for path in paths {
        match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            opened => files.push((path, opened.map_err(failure(path))?)),
        }
    }
    files.sort_by_cached_key(|(_, file)| {
        Reverse(
            file.metadata()
                .and_then(|metadata| metadata.modified())
                .ok(),
        )
    });

    let (mut collector, mut room) = (Collector::new(is_excluded), most_lines);
    for (path, mut file) in files {
        let lines = count_lines(&file)
            .and_then(|lines| file.rewind().map(|()| lines))
            .map_err(failure(path))?;
        match collector.add(
            &path.display().to_string(),
            file,
            lines.saturating_sub(room) + 1..=lines,
        ) {
            Ok(()) | Err(ReadError::UnknownFormat { .. }) => room = room.saturating_sub(lines),
            Err(error) => return Err(error),
        }
        if room == 0 {
            break;
        }
    }
    Ok(collector.finish())
}

fn count_lines(file: &File) -> io::Result<u64> {
    let (mut lines, mut count) = (Lines::open(file)?, 0);
    while let Ok(Some(_)) = lines.next() {
        count += 1;
    }
    Ok(count)
}

fn failure(path: &Path) -> impl FnOnce(io::Error) -> ReadError {
    move |source| ReadError::Io {
        file: path.display().to_string(),
        source,
    }
}

struct Watched<'a, R> {
    inner: R,
    progress: &'a dyn Fn(u64),
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner
            .read(buffer)
            .inspect(|&count| (self.progress)(count as u64))
    }
}
