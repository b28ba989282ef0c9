//! The model and the planner's state on disk.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;

use crate::learn::Model;
use crate::learn::model::FormatError;
use crate::prefetch::plan::State;

/// Several times the largest file that the bounded tables can give.
const LARGEST: u64 = 128 << 20;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot use {}: {cause}", path.display())]
    Format { path: PathBuf, cause: FormatError },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
}

impl FileError {
    /// There is no such file yet, as on a first start.
    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Read { cause, .. } if cause.kind() == ErrorKind::NotFound)
    }
}

pub fn read_model(path: &Path) -> Result<Model, FileError> {
    read(path, Model::from_json)
}

pub fn read_state(path: &Path) -> Result<State, FileError> {
    read(path, State::from_json)
}

/// Writes a model or a state for its owner's eyes only. A reader sees the old file or the new one, never a part.
pub fn write(path: &Path, value: &impl Serialize) -> Result<(), FileError> {
    static WRITES: AtomicU64 = AtomicU64::new(0);
    let failed = |cause| FileError::Write { path: path.to_owned(), cause };
    // Renaming would replace a device such as /dev/null.
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return Err(failed(io::Error::other("it is not a regular file")));
    }
    let unique = format!("{}-{}.tmp", std::process::id(), WRITES.fetch_add(1, Ordering::Relaxed));
    let temporary = path.with_added_extension(unique);
    _ = fs::remove_file(&temporary);
    let written = write_new(&temporary, value).and_then(|()| fs::rename(&temporary, path));
    written.inspect_err(|_| _ = fs::remove_file(&temporary)).map_err(failed)
}

fn write_new(path: &Path, value: &impl Serialize) -> io::Result<()> {
    let mut file = BufWriter::new(OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?);
    serde_json::to_writer(&mut file, value)?;
    file.into_inner()?.sync_all()
}

fn read<T>(path: &Path, parse: fn(&[u8]) -> Result<T, FormatError>) -> Result<T, FileError> {
    let mut json = Vec::new();
    let read = File::open(path).and_then(|file| match file.take(LARGEST).read_to_end(&mut json)? as u64 {
        LARGEST => Err(ErrorKind::FileTooLarge.into()),
        _ => Ok(()),
    });
    read.map_err(|cause| FileError::Read { path: path.to_owned(), cause })?;
    parse(&json).map_err(|cause| FileError::Format { path: path.to_owned(), cause })
}
