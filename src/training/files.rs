//! The model and the planner's state on disk.
//!
//! Both show what people browse, so only their owner may read them. Either may have been damaged or
//! replaced, so its size is bounded and its content checked before use.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::base::private_file;
use crate::learn::Model;
use crate::learn::model::FormatError;
use crate::plan::State;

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

/// Writes a model or a state for its owner's eyes only. A reader sees the old file or the new one,
/// never a part.
pub fn write(path: &Path, value: &impl Serialize) -> Result<(), FileError> {
    let written = private_file::write_with(path, |file| Ok(serde_json::to_writer(file, value)?));
    written.map_err(|cause| FileError::Write {
        path: path.to_owned(),
        cause,
    })
}

fn read<T>(path: &Path, parse: fn(&[u8]) -> Result<T, FormatError>) -> Result<T, FileError> {
    let json = read_bounded(path).map_err(|cause| FileError::Read {
        path: path.to_owned(),
        cause,
    })?;
    parse(&json).map_err(|cause| FileError::Format {
        path: path.to_owned(),
        cause,
    })
}

/// The limit is on what is read, since a pipe or a device states no length.
fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(LARGEST).read_to_end(&mut bytes)?;
    if bytes.len() as u64 == LARGEST {
        return Err(ErrorKind::FileTooLarge.into());
    }
    Ok(bytes)
}
