//! A short list that must outlast the process: the deletions that are still to be done. An empty
//! list has no file.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::private_file;

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct ListFile<T> {
    format: u32,
    entries: T,
}

pub fn read<T: DeserializeOwned>(path: &Path) -> io::Result<Vec<T>> {
    read_up_to(FORMAT, path)
}

/// For a list whose later formats only add kinds of entries.
pub fn read_up_to<T: DeserializeOwned>(newest: u32, path: &Path) -> io::Result<Vec<T>> {
    let json = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        read => read?,
    };
    let ListFile::<serde_json::Value> { format, entries } = serde_json::from_slice(&json)?;
    if !(FORMAT..=newest).contains(&format) {
        return Err(io::Error::other(format!(
            "it has format {format}, and this release reads format {newest}"
        )));
    }
    Ok(serde_json::from_value(entries)?)
}

/// Blocks until the list is safely on disk.
pub fn write<T: Serialize>(path: &Path, entries: Vec<T>) -> io::Result<()> {
    write_as(FORMAT, path, entries)
}

pub fn write_as<T: Serialize>(format: u32, path: &Path, entries: Vec<T>) -> io::Result<()> {
    if entries.is_empty() {
        // A list that stays only causes deletions that are not needed.
        _ = fs::remove_file(path);
        return Ok(());
    }
    private_file::write(path, &serde_json::to_vec(&ListFile { format, entries })?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_reads_back_and_a_damaged_or_newer_one_is_not_taken_for_empty() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("list.json");
        for entries in [vec![1, u64::MAX], vec![]] {
            write(&path, entries.clone()).unwrap();
            assert_eq!(read::<u64>(&path).unwrap(), entries);
            assert_eq!(path.exists(), !entries.is_empty());
        }
        for text in [
            "",
            "{\"format\":1,\"entries\":[1",
            "{\"format\":2,\"entries\":[]}",
        ] {
            fs::write(&path, text).unwrap();
            assert!(read::<u64>(&path).is_err(), "{text}");
        }
    }
}
