//! The access log's files: finding, appending to and rotating them.
//!
//! A line is never split between two files.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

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

pub struct LogFile {
    pub data_dir: PathBuf,
    /// With its inode.
    open: Option<(File, u64)>,
}

impl LogFile {
    pub fn new(data_dir: &Path) -> Self {
        Self {
            data_dir: data_dir.to_owned(),
            open: None,
        }
    }

    /// The file now at the log's path, and its length. Looking before each batch follows any rename
    /// or deletion.
    pub fn current(&mut self) -> io::Result<(&File, u64)> {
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

    pub fn append(&mut self, mut lines: &[u8], rotate_size: u64, keep: u32) -> io::Result<()> {
        while !lines.is_empty() {
            let (mut file, length) = self.current()?;
            let room = rotate_size.saturating_sub(length).min(lines.len() as u64) as usize;
            // A line above the limit gets a file to itself.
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
        // There are several to remove if `keep` has been lowered.
        for number in keep.max(1).. {
            if fs::remove_file(path(number)).is_err() {
                break;
            }
        }
        for number in (1..keep).rev() {
            _ = fs::rename(path(number), path(number + 1));
        }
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
    let found = file.metadata()?;
    let mut last = [b'\n'];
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
        let mut file = LogFile::new(dir.path());

        file.append(b"aaaa\nbbbb\ncccc\na line above the limit\ndddd\n", 10, 2)
            .unwrap();

        let kept: Vec<_> = files(dir.path())
            .iter()
            .map(|path| fs::read_to_string(path).unwrap())
            .collect();
        assert_eq!(kept, ["bbbb\ncccc\n", "a line above the limit\n", "dddd\n"]);
    }
}
