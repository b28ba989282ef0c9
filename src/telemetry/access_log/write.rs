//! Writes our access log. Requests add lines to a bounded buffer, and a thread of its own takes
//! them to the file.

use std::cell::RefCell;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;

use super::file::LogFile;
use super::line::Line;
use crate::base::cpu_cache;
use crate::config::sections::{Log, LogFormat, LogOutput};
use crate::telemetry::health::Health;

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
    /// The thread has taken a batch and not finished it, which a flush must wait for too.
    is_writing: bool,
}

impl AccessLog {
    pub fn start(
        settings: &Log,
        data_dir: &Path,
        dropped: Counter,
        health: &Health,
    ) -> anyhow::Result<Arc<Self>> {
        let mut file = LogFile::new(data_dir);
        // As when it breaks later, a log that cannot be written is no reason not to serve.
        if matches!(settings.output, LogOutput::File | LogOutput::Both)
            && let Err(error) = file.current()
        {
            warn_unwritable(data_dir, &error);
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
        health
            .spawn("access-log", move || writer.run(file))
            .context("cannot start the log's thread")?;
        Ok(log)
    }

    pub fn reconfigure(&self, settings: &Log) {
        self.waiting.lock().settings = settings.clone();
    }

    pub fn add(&self, line: &Line, format: LogFormat) {
        // The line is formatted before the lock is taken.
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
            // The lock cannot be given up until the next line's bytes have reached this memory.
            let spare = lines.spare_capacity_mut();
            cpu_cache::warm(&spare[..spare.len().min(2 * text.len())]);
        });
    }

    /// Blocks until the lines added so far are written, or `limit` has passed.
    pub fn flush(&self, limit: Duration) {
        let is_behind = |waiting: &mut Waiting| waiting.is_writing || !waiting.lines.is_empty();
        self.changed
            .wait_while_for(&mut self.waiting.lock(), is_behind, limit);
    }

    fn run(&self, mut file: LogFile) {
        let mut batch = Vec::new();
        let mut was_failing = false;
        loop {
            let settings = self.take_batch(&mut batch);
            let written = write_batch(&batch, &mut file, &settings);
            if let Err(error) = &written {
                self.dropped
                    .inc_by(memchr::memchr_iter(b'\n', &batch).count() as u64);
                if !was_failing {
                    warn_unwritable(&file.data_dir, error);
                }
            }
            was_failing = written.is_err();
            batch.clear();
            batch.shrink_to(1 << 20);
            self.waiting.lock().is_writing = false;
            self.changed.notify_all();
        }
    }

    /// Waits for lines, and swaps them for the empty `batch`.
    fn take_batch(&self, batch: &mut Vec<u8>) -> Log {
        debug_assert!(batch.is_empty());
        self.changed
            .wait_while(&mut self.waiting.lock(), |waiting| waiting.lines.is_empty());
        std::thread::sleep(BATCH_WAIT);
        let mut waiting = self.waiting.lock();
        std::mem::swap(&mut waiting.lines, batch);
        waiting.is_writing = true;
        waiting.settings.clone()
    }
}

fn write_batch(batch: &[u8], file: &mut LogFile, settings: &Log) -> io::Result<()> {
    let mut to_file = || file.append(batch, settings.rotate_size.0, settings.keep);
    let to_stdout = || io::stdout().write_all(batch);
    match settings.output {
        LogOutput::File => to_file(),
        LogOutput::Stdout => to_stdout(),
        // One that fails does not keep the lines from the other.
        LogOutput::Both => to_file().and(to_stdout()),
        LogOutput::None => Ok(()),
    }
}

fn warn_unwritable(data_dir: &Path, error: &io::Error) {
    tracing::warn!(
        "cannot write the access log in {}, so lines are being lost: {error}",
        data_dir.display()
    );
}
