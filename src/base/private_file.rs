//! Files and folders for their owner's eyes only.
//!
//! A file is written under a temporary name, synced and then renamed. So a reader sees the old file
//! or the new one, never a part, even after a crash.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

pub fn make_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

pub fn write(path: &Path, contents: &[u8]) -> io::Result<()> {
    write_with(path, |file| file.write_all(contents))
}

/// As [`write`], for contents that are made as they go out.
pub fn write_with(
    path: &Path,
    fill: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
) -> io::Result<()> {
    // Renaming would replace a device such as /dev/null.
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let temporary = path.with_added_extension(format!("{:08x}.tmp", fastrand::u32(..)));
    // The mode applies only to a new file, so one that somebody has put there must not be opened.
    let file = OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&temporary)?;
    let mut writer = BufWriter::new(file);
    let written = fill(&mut writer)
        .and_then(|()| writer.into_inner()?.sync_all())
        .and_then(|()| fs::rename(&temporary, path));
    if written.is_err() {
        _ = fs::remove_file(&temporary);
    }
    written
}

/// Removes what writes of the folder's JSON files have left when their process ended half-way.
pub fn remove_unfinished(folder: &Path) {
    let Ok(entries) = fs::read_dir(folder) else {
        return;
    };
    for entry in entries.flatten() {
        if entry.file_name().to_str().is_some_and(is_unfinished_json) {
            _ = fs::remove_file(entry.path());
        }
    }
}

/// Such as `model.json.0a1b2c3d.tmp`. The test is strict, since the folder may hold other people's
/// files.
fn is_unfinished_json(name: &str) -> bool {
    let Some((_, mark)) = name
        .strip_suffix(".tmp")
        .and_then(|stem| stem.rsplit_once('.'))
    else {
        return false;
    };
    let is_our_mark = mark.len() == 8 && mark.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_our_mark && name.contains(".json.")
}
