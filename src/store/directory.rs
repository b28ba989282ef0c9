//! The folder that holds one body's slices on disk.
//!
//! Once doomed it takes no more slices, but is deleted only when the last reader has let go of it,
//! so an eviction or a purge never breaks a download.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub struct SliceDirectory {
    path: PathBuf,
    is_doomed: AtomicBool,
    remove: Box<dyn Fn(PathBuf) + Send + Sync>,
}

impl SliceDirectory {
    /// `remove` must not block, as the last reader may be on any thread.
    pub fn new(path: PathBuf, remove: impl Fn(PathBuf) + Send + Sync + 'static) -> Self {
        Self {
            path,
            is_doomed: AtomicBool::new(false),
            remove: Box::new(remove),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn slice(&self, index: u64) -> PathBuf {
        self.path.join(index.to_string())
    }

    pub fn doom(&self) {
        self.is_doomed.store(true, Relaxed);
    }

    pub fn is_doomed(&self) -> bool {
        self.is_doomed.load(Relaxed)
    }
}

impl Drop for SliceDirectory {
    fn drop(&mut self) {
        if self.is_doomed() {
            (self.remove)(std::mem::take(&mut self.path));
        }
    }
}
