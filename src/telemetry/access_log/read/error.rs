//! Why a whole log cannot be used. A single bad line is no error, and goes in the tally.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("cannot read {file}")]
    Io { file: String, source: io::Error },
    /// It has text, but not one line of it was understood.
    #[error(
        "{file} is in no known log format; it begins {first_line:?}. \
         Give its logformat string with --log-format"
    )]
    UnknownFormat { file: String, first_line: String },
    #[error("no line of {file} fits --log-format; it begins {first_line:?}")]
    OtherFormat { file: String, first_line: String },
}

impl ReadError {
    pub(super) fn io(file: impl ToString, source: io::Error) -> Self {
        Self::Io {
            file: file.to_string(),
            source,
        }
    }
}
