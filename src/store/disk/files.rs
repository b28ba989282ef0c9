//! Where the disk tier's files lie, and blocking reads and writes of them.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use bytes::Bytes;

use crate::base::private_file::make_folder;
use crate::base::traffic::Id;
use crate::store::record::{self, FORMAT, ObjectDescription};

/// Far above a slice with the longest head, or the digests of the largest body.
const LARGEST_FILE: u64 = 64 << 20;

pub struct Files {
    root: PathBuf,
}

/// A name in one of the 256 folders.
pub enum Listed {
    Object(Id),
    Slices { id: Id, version: u64 },
}

impl Files {
    /// Refuses a directory that a later release has written, and leaves it untouched.
    pub fn open(root: PathBuf) -> anyhow::Result<Self> {
        let unusable = || format!("cannot use {}", root.display());
        make_folder(&root).with_context(unusable)?;
        let newest = names_in(&root)
            .filter_map(|name| name.strip_prefix("format-")?.parse::<u32>().ok())
            .max();
        if let Some(newer) = newest.filter(|&found| found > FORMAT) {
            bail!(
                "{} has format {newer}, and this release reads format {FORMAT}",
                root.display()
            );
        }
        if newest != Some(FORMAT) {
            File::create(root.join(format!("format-{FORMAT}"))).with_context(unusable)?;
        }
        names_in(&root.join("tmp"))
            .for_each(|name| drop(fs::remove_file(root.join("tmp").join(name))));
        Ok(Self { root })
    }

    pub fn object(&self, id: Id) -> PathBuf {
        self.root.join(format!("{:02x}/{:016x}", id.0 >> 56, id.0))
    }

    pub fn slices(&self, id: Id, version: u64) -> PathBuf {
        self.object(id).with_extension(format!("{version:016x}"))
    }

    pub fn list(&self, folder: u8) -> impl Iterator<Item = Listed> {
        let hex = |text: &str| {
            u64::from_str_radix(text, 16)
                .ok()
                .filter(|_| text.len() == 16)
        };
        names_in(&self.root.join(format!("{folder:02x}"))).filter_map(move |name| {
            match name.split_once('.') {
                Some((id, version)) => Some(Listed::Slices {
                    id: Id(hex(id)?),
                    version: hex(version)?,
                }),
                None => Some(Listed::Object(Id(hex(&name)?))),
            }
        })
    }

    /// The file appears whole or not at all. It is not synced: after a power cut, its checksums tell.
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

    /// The bytes that are free, and the file system's size.
    pub fn space(&self) -> Option<(u64, u64)> {
        let found = rustix::fs::statvfs(&self.root)
            .ok()
            .filter(|found| found.f_blocks > 0)?;
        Some((
            found.f_bavail.saturating_mul(found.f_frsize),
            found.f_blocks.saturating_mul(found.f_frsize),
        ))
    }
}

pub fn read(path: &Path) -> io::Result<Bytes> {
    let mut file = File::open(path)?;
    let mut bytes = vec![0; file.metadata()?.len().min(LARGEST_FILE) as usize];
    file.read_exact(&mut bytes)?;
    Ok(bytes.into())
}

/// An object's description and the size of its file, without reading its body.
pub fn read_description(path: &Path) -> io::Result<(ObjectDescription, u64)> {
    let mut file = File::open(path)?;
    let mut front = vec![0; 2048];
    let count = file.read(&mut front)?;
    front.truncate(count);
    let length = (record::front_length(&front).map_err(damaged)? as u64).min(LARGEST_FILE);
    file.take(length.saturating_sub(count as u64))
        .read_to_end(&mut front)?;
    let (description, body_length) = record::decode_front(&front).map_err(damaged)?;
    Ok((description, length + body_length.min(LARGEST_FILE)))
}

pub fn damaged(damage: record::Damage) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, damage)
}

/// Whether an error says that the file is no good, rather than that the system is short of something just now.
pub fn is_lost(error: &io::Error) -> bool {
    use rustix::io::Errno;
    !matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::INTR)
    )
}

pub fn names_in(folder: &Path) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok())
}

/// Folders are made on first need, and again if someone has deleted them.
fn with_folder<T>(path: &Path, attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
    attempt().or_else(|error| {
        match path
            .parent()
            .filter(|_| error.kind() == io::ErrorKind::NotFound)
        {
            Some(folder) => make_folder(folder).and_then(|()| attempt()),
            None => Err(error),
        }
    })
}
