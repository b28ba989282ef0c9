//! Files and folders for their owner's eyes only.
//!
//! A file is written under a temporary name, synced and then renamed. So a reader sees the old file
//! or the new one, never a part, even after a crash. A name lives in its folder, which is synced
//! too, or a power cut could undo what was reported as written.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

/// Makes any folders above it too.
pub fn make_folder(path: &Path) -> io::Result<()> {
    let is_missing = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
    let missing: Vec<_> = path.ancestors().take_while(is_missing).collect();
    make_folder_unsynced(path)?;
    missing.into_iter().try_for_each(sync_name)
}

/// For what a power cut may take.
pub fn make_folder_unsynced(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Syncs the folder that holds `path`.
fn sync_name(path: &Path) -> io::Result<()> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty());
    match File::open(folder.unwrap_or(Path::new("."))).and_then(|folder| folder.sync_all()) {
        // A folder may be closed to reading, and some file systems cannot sync one.
        Err(error) if matches!(error.kind(), PermissionDenied | InvalidInput | Unsupported) => {
            Ok(())
        }
        synced => synced,
    }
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
    written.and_then(|()| sync_name(path))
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
