//! Reads that are sure not to wait for a device, and so need not leave the runtime's thread.
//!
//! The trip to another thread and back costs more than the rest of a small hit. Whatever fails
//! here is left to the blocking read, which tells a damaged file from a passing shortage.

use std::fs::File;
use std::io::IoSliceMut;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::io::{Errno, ReadWriteFlags};

use crate::store::body::SLICE;

/// Copying and checking more would hold up the thread's other requests.
const LARGEST_READ: u64 = 2 * SLICE;

pub struct PageCache {
    root: PathBuf,
    /// Opening relative to it saves walking the data directory's path each time.
    folder: OwnedFd,
}

impl PageCache {
    /// `None` where the kernel, a sandbox or the file system cannot promise not to wait, as found
    /// by reading `probe`, a file in `root`.
    pub fn open(root: &Path, probe: &Path) -> Option<Self> {
        let cache = Self {
            root: root.to_owned(),
            folder: File::open(root).ok()?.into(),
        };
        // This also brings its name into the kernel's cache.
        let file = File::open(probe).ok()?;
        let is_supported = |error: Option<Errno>| matches!(error, None | Some(Errno::AGAIN));
        (is_supported(cache.open_cached(probe).err())
            && is_supported(read_cached(&file, &mut [0]).err()))
        .then_some(cache)
    }

    /// `None` unless the whole file, and its name, are in memory.
    pub fn read(&self, path: &Path) -> Option<Bytes> {
        let file = self.open_cached(path).ok()?;
        let length = file.metadata().ok()?.len();
        if length > LARGEST_READ {
            return None;
        }
        let mut bytes = vec![0; length as usize];
        (read_cached(&file, &mut bytes).ok()? == bytes.len()).then(|| bytes.into())
    }

    fn open_cached(&self, path: &Path) -> Result<File, Errno> {
        let relative = path.strip_prefix(&self.root).map_err(|_| Errno::INVAL)?;
        // Noting the time of access could wait for the journal, and opening a pipe for a writer.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOATIME | OFlags::NONBLOCK;
        rustix::fs::openat2(
            &self.folder,
            relative,
            flags,
            Mode::empty(),
            ResolveFlags::CACHED,
        )
        .map(File::from)
    }
}

fn read_cached(file: &File, buffer: &mut [u8]) -> Result<usize, Errno> {
    rustix::io::preadv2(
        file,
        &mut [IoSliceMut::new(buffer)],
        0,
        ReadWriteFlags::NOWAIT,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[ignore = "needs Linux 5.12, and the checkout on a local disk"]
    fn a_file_is_read_whole_or_not_at_all() {
        let folder = tempfile::tempdir_in(env!("CARGO_MANIFEST_DIR")).unwrap();
        let write = |name: &str, length: u64| {
            let path = folder.path().join(name);
            std::fs::write(&path, vec![7; length as usize]).unwrap();
            path
        };
        let cache = PageCache::open(folder.path(), &write("probe", 0)).unwrap();
        let small = write("small", SLICE);

        assert_eq!(cache.read(&small).unwrap(), vec![7; SLICE as usize]);
        assert_eq!(cache.read(&write("large", LARGEST_READ + 1)), None);
        assert_eq!(cache.read(&folder.path().join("absent")), None);
    }
}
