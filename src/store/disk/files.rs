//! Where the disk tier's files lie, and blocking reads and writes of them.
//!
//! Errors are passed on as they are, so that callers can tell a bad file from a passing shortage.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use rustix::io::Errno;

use super::page_cache::PageCache;
use crate::base::private_file::{make_folder, make_folder_unsynced};
use crate::base::traffic::Id;
use crate::store::record::{self, ObjectDescription};

/// Of the layout. Every file of format 1 is a valid one of format 2.
const FORMAT: u32 = 2;

/// Far above a slice with the longest head, or the digests of the largest body.
const LARGEST_FILE: u64 = 64 << 20;

pub struct Files {
    root: PathBuf,
    page_cache: Option<PageCache>,
}

/// A name in one of the 256 folders.
pub enum Listed {
    Object(Id),
    Slices(SliceFolder),
}

pub struct SliceFolder {
    pub id: Id,
    pub version: u64,
}

/// Of the file system, in bytes.
pub struct Space {
    pub free: u64,
    pub size: u64,
}

/// Of the file system. Each file and each folder takes one.
#[derive(Clone, Copy)]
pub struct Inodes {
    pub free: u64,
    pub total: u64,
}

/// All of an object's file but its body.
pub struct Front {
    pub description: ObjectDescription,
    pub size: RecordSize,
}

#[derive(Clone, Copy)]
pub struct RecordSize {
    pub file: u64,
    pub body: u64,
}

impl Files {
    /// Refuses a directory that a later release has written, and leaves it untouched.
    pub fn open(root: PathBuf) -> anyhow::Result<Self> {
        let unusable = || format!("cannot use {}", root.display());
        make_folder(&root).with_context(unusable)?;
        let newest = names_in(&root)
            .with_context(unusable)?
            .iter()
            .filter_map(|name| name.strip_prefix("format-")?.parse::<u32>().ok())
            .max();
        if let Some(newer) = newest.filter(|&found| found > FORMAT) {
            bail!(
                "{} has format {newer}, and this release reads format {FORMAT}",
                root.display()
            );
        }
        // The whole migration is this one name, so a kill leaves either format and nothing between.
        let marker = root.join(format!("format-{FORMAT}"));
        if newest != Some(FORMAT) {
            File::create(&marker).with_context(unusable)?;
        }
        _ = fs::remove_file(root.join("format-1"));
        // What a crash left half written.
        for name in names_in(&root.join("tmp")).unwrap_or_default() {
            _ = fs::remove_file(root.join("tmp").join(name));
        }
        let page_cache = PageCache::open(&root, &marker);
        Ok(Self { root, page_cache })
    }

    /// Never blocks. `None` says nothing of the file: [`read`] has to tell.
    pub fn open_cached(&self, path: &Path) -> Option<File> {
        self.page_cache.as_ref()?.open_file(path)
    }

    pub fn object(&self, id: Id) -> PathBuf {
        self.root.join(format!("{:02x}/{:016x}", id.0 >> 56, id.0))
    }

    pub fn slices(&self, id: Id, version: u64) -> PathBuf {
        self.object(id).with_extension(format!("{version:016x}"))
    }

    /// Names that are not ours are left out.
    pub fn list(&self, folder: u8) -> io::Result<Vec<Listed>> {
        let hex = |text: &str| {
            u64::from_str_radix(text, 16)
                .ok()
                .filter(|_| text.len() == 16)
        };
        let parse = |name: &String| match name.split_once('.') {
            Some((id, version)) => Some(Listed::Slices(SliceFolder {
                id: Id(hex(id)?),
                version: hex(version)?,
            })),
            None => Some(Listed::Object(Id(hex(name)?))),
        };
        let names = names_in(&self.root.join(format!("{folder:02x}")))?;
        Ok(names.iter().filter_map(parse).collect())
    }

    /// The file appears whole or not at all. It is not synced: after a power cut, its checksums
    /// tell.
    pub fn write(&self, path: &Path, front: &[u8], body: &[u8]) -> io::Result<()> {
        let temporary = self.root.join(format!("tmp/{:016x}", fastrand::u64(..)));
        let create = || {
            OpenOptions::new()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&temporary)
        };
        let result = with_folder(&temporary, create)
            .and_then(|mut file| file.write_all(front).and_then(|()| file.write_all(body)))
            .and_then(|()| with_folder(path, || fs::rename(&temporary, path)));
        result.inspect_err(|_| drop(fs::remove_file(&temporary)))
    }

    /// `None` where the file system does not tell.
    pub fn space(&self) -> Option<Space> {
        let found = rustix::fs::statvfs(&self.root)
            .ok()
            .filter(|found| found.f_blocks > 0)?;
        Some(Space {
            free: found.f_bavail.saturating_mul(found.f_frsize),
            size: found.f_blocks.saturating_mul(found.f_frsize),
        })
    }

    /// `None` where the file system has no fixed number, as with btrfs.
    pub fn inodes(&self) -> Option<Inodes> {
        let found = rustix::fs::statvfs(&self.root).ok()?;
        (found.f_files > 0).then_some(Inodes {
            free: found.f_favail,
            total: found.f_files,
        })
    }
}

/// Waits out a very short shortage, which costs less than a fetch across the link.
pub fn read(path: &Path) -> io::Result<Bytes> {
    const PAUSES: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(25)];
    for pause in PAUSES {
        match read_once(path) {
            Err(error) if is_passing(&error) => std::thread::sleep(pause),
            result => return result,
        }
    }
    read_once(path)
}

fn read_once(path: &Path) -> io::Result<Bytes> {
    let mut file = File::open(path)?;
    let mut bytes = vec![0; file.metadata()?.len().min(LARGEST_FILE) as usize];
    file.read_exact(&mut bytes)?;
    Ok(bytes.into())
}

pub fn read_front(path: &Path) -> io::Result<Front> {
    /// Nearly every front is shorter, and so takes one read.
    const FIRST_READ: usize = 2048;
    let mut file = File::open(path)?;
    let mut front = vec![0; FIRST_READ];
    let count = file.read(&mut front)?;
    front.truncate(count);
    let length = (record::front_length(&front)? as u64).min(LARGEST_FILE);
    file.take(length.saturating_sub(count as u64))
        .read_to_end(&mut front)?;
    let (description, body_length) = record::decode_front(&front)?;
    let body = body_length.min(LARGEST_FILE);
    let size = RecordSize {
        file: length + body,
        body,
    };
    Ok(Front { description, size })
}

/// Whether an error says that the system is short of something just now, and nothing of the file.
pub fn is_passing(error: &io::Error) -> bool {
    const PASSING: [Errno; 8] = [
        Errno::MFILE,
        Errno::NFILE,
        Errno::NOMEM,
        Errno::NOBUFS,
        Errno::INTR,
        Errno::AGAIN,
        Errno::BUSY,
        Errno::TIMEDOUT,
    ];
    Errno::from_io_error(error).is_some_and(|errno| PASSING.contains(&errno))
}

/// A folder that is not there has none.
pub fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        opened => opened?,
    };
    let mut names = Vec::new();
    for entry in entries {
        names.extend(entry?.file_name().into_string());
    }
    Ok(names)
}

/// Folders are made on first need, and again if someone has deleted them.
fn with_folder<T>(path: &Path, attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let is_missing = |result: &io::Result<T>| matches!(result, Err(error) if error.kind() == io::ErrorKind::NotFound);
    let mut result = attempt();
    // Twice, as the writer may remove a folder in the moment that it is empty.
    for _ in 0..2 {
        if let Some(folder) = path.parent().filter(|_| is_missing(&result)) {
            result = make_folder_unsynced(folder).and_then(|()| attempt());
        }
    }
    result
}
