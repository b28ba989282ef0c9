//! Writes our access log. Requests add lines to a bounded buffer, and a thread of its own takes them to the file.

use std::cell::RefCell;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;

use super::Line;
use crate::config::sections::{Log, LogFormat, LogOutput};

const MAX_BUFFERED: usize = 8 << 20;
/// Lines wait this long for company, so that a busy proxy writes seldom.
const BATCH_WAIT: Duration = Duration::from_millis(20);

pub struct AccessLog {
    waiting: Mutex<Waiting>,
    changed: Condvar,
    dropped: Counter,
}

struct Waiting {
    lines: Vec<u8>,
    settings: Log,
    is_writing: bool,
}

/// The log's files that exist, oldest first.
pub fn files(data_dir: &Path) -> Vec<PathBuf> {
    let rotated = (1..)
        .map(|number| numbered(data_dir, number))
        .take_while(|path| path.is_file());
    let mut paths: Vec<_> = [numbered(data_dir, 0)]
        .into_iter()
        .filter(|path| path.is_file())
        .chain(rotated)
        .collect();
    paths.reverse();
    paths
}

fn numbered(data_dir: &Path, number: u32) -> PathBuf {
    data_dir.join(if number == 0 {
        "access.log".to_owned()
    } else {
        format!("access.log.{number}")
    })
}

impl AccessLog {
    pub fn start(settings: &Log, data_dir: &Path, dropped: Counter) -> anyhow::Result<Arc<Self>> {
        let mut file = LogFile {
            data_dir: data_dir.to_owned(),
            open: None,
        };
        if matches!(settings.output, LogOutput::File | LogOutput::Both) {
            // As when it breaks later, a log that cannot be written is no reason not to serve.
            drop(
                file.current()
                    .inspect_err(|error| warn_unwritable(data_dir, error)),
            );
        }
        let waiting = Mutex::new(Waiting {
            lines: Vec::new(),
            settings: settings.clone(),
            is_writing: false,
        });
        let log = Arc::new(Self {
            waiting,
            changed: Condvar::new(),
            dropped,
        });
        let writer = log.clone();
        let thread = std::thread::Builder::new().name("access-log".into());
        thread
            .spawn(move || writer.run(file))
            .context("cannot start the log's thread")?;
        Ok(log)
    }

    pub fn reconfigure(&self, settings: &Log) {
        self.waiting.lock().settings = settings.clone();
    }

    pub fn add(&self, line: &Line, format: LogFormat) {
        thread_local!(static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        SCRATCH.with_borrow_mut(|text| {
            text.clear();
            match format {
                LogFormat::Squid => line.write_squid(text),
                LogFormat::Json => line.write_json(text),
            }
            let lines = &mut self.waiting.lock().lines;
            if lines.len() >= MAX_BUFFERED {
                self.dropped.inc();
                return;
            }
            if lines.is_empty() {
                self.changed.notify_all();
            }
            lines.extend_from_slice(text);
        });
    }

    /// Blocks until the lines added so far are written, or `limit` has passed.
    pub fn flush(&self, limit: Duration) {
        let is_behind = |waiting: &mut Waiting| waiting.is_writing || !waiting.lines.is_empty();
        self.changed
            .wait_while_for(&mut self.waiting.lock(), is_behind, limit);
    }

    fn run(&self, mut file: LogFile) {
        let (mut batch, mut was_failing) = (Vec::new(), false);
        loop {
            self.changed
                .wait_while(&mut self.waiting.lock(), |waiting| waiting.lines.is_empty());
            std::thread::sleep(BATCH_WAIT);
            let Log {
                output,
                rotate_size,
                keep,
                ..
            } = {
                let mut waiting = self.waiting.lock();
                std::mem::swap(&mut waiting.lines, &mut batch);
                waiting.is_writing = true;
                waiting.settings.clone()
            };
            let to_file = matches!(output, LogOutput::File | LogOutput::Both)
                .then(|| file.append(&batch, rotate_size.0, keep));
            let to_stdout = matches!(output, LogOutput::Stdout | LogOutput::Both)
                .then(|| io::stdout().write_all(&batch));
            let failure = to_file.into_iter().chain(to_stdout).find_map(Result::err);
            if let Some(error) = &failure {
                self.dropped
                    .inc_by(memchr::memchr_iter(b'\n', &batch).count() as u64);
                if !was_failing {
                    warn_unwritable(&file.data_dir, error);
                }
            }
            was_failing = failure.is_some();
            batch.clear();
            batch.shrink_to(1 << 20);
            self.waiting.lock().is_writing = false;
            self.changed.notify_all();
        }
    }
}

fn warn_unwritable(data_dir: &Path, error: &io::Error) {
    tracing::warn!(
        "cannot write the access log in {}, so lines are being lost: {error}",
        data_dir.display()
    );
}

struct LogFile {
    data_dir: PathBuf,
    /// With its inode.
    open: Option<(File, u64)>,
}

impl LogFile {
    /// The file now at the log's path, and its length. Looking before each batch follows any rename or deletion.
    fn current(&mut self) -> io::Result<(&File, u64)> {
        let path = numbered(&self.data_dir, 0);
        let found = fs::metadata(&path).ok();
        let unchanged = self
            .open
            .take()
            .filter(|(_, inode)| found.as_ref().is_some_and(|found| found.ino() == *inode));
        let (file, _) = match unchanged {
            Some(open) => self.open.insert(open),
            None => self.open.insert(open_for_lines(&path)?),
        };
        Ok((file, file.metadata()?.len()))
    }

    fn append(&mut self, mut lines: &[u8], rotate_size: u64, keep: u32) -> io::Result<()> {
        while !lines.is_empty() {
            let (mut file, length) = self.current()?;
            let room = rotate_size.saturating_sub(length).min(lines.len() as u64) as usize;
            let first_line = || memchr::memchr(b'\n', lines).filter(|_| length == 0);
            match memchr::memrchr(b'\n', &lines[..room]).or_else(first_line) {
                Some(end) => {
                    let written = file.write_all(&lines[..=end]);
                    written.inspect_err(|_| self.open = None)?;
                    lines = &lines[end + 1..];
                }
                None => self.rotate(keep)?,
            }
        }
        Ok(())
    }

    fn rotate(&mut self, keep: u32) -> io::Result<()> {
        let path = |number| numbered(&self.data_dir, number);
        (keep.max(1)..)
            .map(path)
            .take_while(|old| fs::remove_file(old).is_ok())
            .for_each(drop);
        (1..keep)
            .rev()
            .for_each(|number| drop(fs::rename(path(number), path(number + 1))));
        if keep == 0 {
            fs::remove_file(path(0))
        } else {
            fs::rename(path(0), path(1))
        }
    }
}

/// Ends a line that a crash or a full disk left torn, so that it does not spoil the next.
fn open_for_lines(path: &Path) -> io::Result<(File, u64)> {
    let mut file = OpenOptions::new()
        .read(true)
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)?;
    let (found, mut last) = (file.metadata()?, [b'\n']);
    if found.len() > 0 && file.read_exact_at(&mut last, found.len() - 1).is_ok() && last != [b'\n']
    {
        file.write_all(b"\n")?;
    }
    Ok((file, found.ino()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rotation_keeps_whole_lines_and_only_so_many_files() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("access.log"), "torn").unwrap();
        let mut file = LogFile {
            data_dir: dir.path().to_owned(),
            open: None,
        };

        file.append(b"aaaa\nbbbb\ncccc\na line above the limit\ndddd\n", 10, 2)
            .unwrap();

        let kept: Vec<_> = files(dir.path())
            .iter()
            .map(|path| fs::read_to_string(path).unwrap())
            .collect();
        assert_eq!(kept, ["bbbb\ncccc\n", "a line above the limit\n", "dddd\n"]);
    }
}
