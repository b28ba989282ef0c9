//! Writes a command's result to standard output.

use std::io::{self, ErrorKind, Write};

use serde::Serialize;

/// A reader that has seen enough, as `head` does, is no error.
pub fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().lock().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn print_json(value: impl Serialize) -> anyhow::Result<()> {
    let json = serde_json::to_string_pretty(&value)?;
    print(&(json + "\n"))
}
