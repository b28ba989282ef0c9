//! Files and folders for their owner's eyes only.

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

/// Removes what writes of the folder's JSON files have left when their process ended half-way.
pub fn remove_unfinished(folder: &Path) {
    let is_temporary = |name: &str| {
        let mark = name
            .strip_suffix(".tmp")
            .and_then(|name| name.rsplit_once('.'));
        mark.is_some_and(|(_, mark)| {
            mark.len() == 8 && mark.bytes().all(|byte| byte.is_ascii_hexdigit())
        })
    };
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry
            .file_name()
            .to_str()
            .is_some_and(|name| name.contains(".json.") && is_temporary(name))
        {
            _ = fs::remove_file(entry.path());
        }
    }
}

/// A reader sees the old file or the new one, never a part.
pub fn write_with(
    path: &Path,
    fill: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
) -> io::Result<()> {
    // Renaming would replace a device such as /dev/null.
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let temporary = path.with_added_extension(format!("{:08x}.tmp", fastrand::u32(..)));
    let mut file = BufWriter::new(
        OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&temporary)?,
    );
    let written = fill(&mut file)
        .and_then(|()| file.into_inner()?.sync_all())
        .and_then(|()| fs::rename(&temporary, path));
    written.inspect_err(|_| _ = fs::remove_file(&temporary))
}
