//! What `serve` asks of the system before it starts: its data directory, descriptors and threads.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;

use anyhow::{Context, bail};
use rustix::fs::Access;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};

use crate::base::{heap, private_file};
use crate::server;

/// Takes the data directory's lock, which lasts as long as the file stays open.
pub fn own(data_dir: &Path) -> anyhow::Result<File> {
    let shown = data_dir.display();
    let create_lock = || {
        private_file::make_folder(data_dir)?;
        // An old lock file may be writable in a folder that is not.
        rustix::fs::access(data_dir, Access::WRITE_OK)?;
        File::create(data_dir.join("lock"))
    };
    let lock =
        create_lock().with_context(|| format!("cannot write to the data directory {shown}"))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => {
            bail!("another forecache is using the data directory {shown}")
        }
        Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {shown}")),
    }
}

/// Many systems start a process with 1,024 descriptors and allow it far more. Nothing is sized by
/// the limit.
pub fn raise_descriptor_limit() {
    const ENOUGH: u64 = 1 << 18;
    let mut limit = getrlimit(Resource::Nofile);
    let raised = limit.maximum.unwrap_or(ENOUGH).min(ENOUGH);
    if limit.current.is_some_and(|current| current < raised) {
        limit.current = Some(raised);
        _ = setrlimit(Resource::Nofile, limit);
    }
}

pub fn runtime() -> io::Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(2, usize::from);
    heap::limit_waste(cores);
    // With one core there is no work to steal, and the simpler scheduler is cheaper.
    let mut builder = match cores {
        1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    builder
        .enable_all()
        .max_blocking_threads(128)
        .on_thread_park(server::end_burst)
        .build()
}
