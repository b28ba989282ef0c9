//! The `model.json` of a running proxy, which someone else may replace at any time.
//!
//! A copy of the last model that was in use stays beside it. A file that cannot be read is never
//! overwritten.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::files::{self, FileError};
use crate::learn::Model;

/// Tells a file from its replacement.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    inode: u64,
    pub length: u64,
    pub modified: SystemTime,
}

impl Stamp {
    pub fn of(path: &Path) -> Option<Self> {
        let found = fs::metadata(path).ok()?;
        Some(Self {
            inode: found.ino(),
            length: found.len(),
            modified: found.modified().ok()?,
        })
    }
}

pub struct ModelFile {
    pub path: PathBuf,
    /// When it was last read or written here.
    pub seen: Option<Stamp>,
}

impl ModelFile {
    pub fn new(data_dir: &Path) -> Self {
        Self {
            path: data_dir.join("model.json"),
            seen: None,
        }
    }

    pub fn has_changed(&self) -> bool {
        Stamp::of(&self.path) != self.seen
    }

    pub fn read(&mut self) -> Result<Model, FileError> {
        // Taken first, so that a change during the read is seen at the next look.
        self.seen = Stamp::of(&self.path);
        files::read_model(&self.path)
    }

    /// A file that has been removed means that no model is wanted, so nothing stands in for it.
    pub fn read_or_last_good(&mut self) -> Option<Model> {
        match self.read() {
            Ok(model) => Some(model),
            Err(error) if error.is_missing() => None,
            Err(error) => {
                tracing::warn!("{error}; going on with the last good model, if there is one");
                files::read_model(&self.last_good()).ok()
            }
        }
    }

    pub fn write(&mut self, model: &Model) {
        if let Err(error @ FileError::Format { .. }) = files::read_model(&self.path) {
            set_aside(&self.path, &error);
        }
        if let Err(error) = files::write(&self.path, model) {
            tracing::warn!("{error}");
        }
        self.seen = Stamp::of(&self.path);
    }

    pub fn keep_as_last_good(&self, model: &Model) {
        // It is only a fallback, and the model can be used without it.
        _ = files::write(&self.last_good(), model);
    }

    fn last_good(&self) -> PathBuf {
        self.path.with_added_extension("last-good")
    }
}

/// Keeps a file that cannot be read from being overwritten: a later release may have written it.
pub fn set_aside(path: &Path, error: &FileError) {
    let aside = path.with_added_extension("unreadable");
    if fs::rename(path, &aside).is_ok() {
        tracing::warn!("{error}; it is kept as {}", aside.display());
    }
}
