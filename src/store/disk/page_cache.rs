//! Reads that are sure not to wait for a device, and so need not leave the runtime's thread.
//!
//! The trip to another thread and back costs more than the rest of a small hit. Whatever fails
//! here is left to the blocking read, which tells a damaged file from a passing shortage.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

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
        (is_supported(cache.open_cached(probe).err()) && is_supported(read_cached(&file, 1).err()))
            .then_some(cache)
    }

    /// `None` unless its name is in memory.
    pub fn open_file(&self, path: &Path) -> Option<File> {
        self.open_cached(path).ok()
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

/// `None` unless all of the file is in memory, and it has been neither deleted nor replaced.
pub fn read(file: &File) -> Option<Bytes> {
    let found = rustix::fs::fstat(file).ok()?;
    let length = usize::try_from(found.st_size).ok()?;
    if length as u64 > LARGEST_READ || found.st_nlink == 0 {
        return None;
    }
    let bytes = read_cached(file, length).ok()?;
    (bytes.len() == length).then(|| bytes.into())
}

#[expect(
    unsafe_code,
    reason = "rustix wants the buffer zeroed first, which is a twentieth of a 100 KiB hit"
)]
fn read_cached(file: &File, most: usize) -> Result<Vec<u8>, Errno> {
    let mut bytes = Vec::<u8>::with_capacity(most);
    let buffer = libc::iovec {
        iov_base: bytes.as_mut_ptr().cast(),
        iov_len: most,
    };
    // SAFETY: the descriptor is open, and the one buffer has room for `most` bytes.
    let count = unsafe { libc::preadv2(file.as_raw_fd(), &buffer, 1, 0, libc::RWF_NOWAIT) };
    let count = usize::try_from(count)
        .map_err(|_| Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO))?;
    // SAFETY: the kernel has written that many bytes, and never more than it was asked for.
    unsafe { bytes.set_len(count) };
    Ok(bytes)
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

        let read_at = |path: &Path| read(&cache.open_file(path)?);

        assert_eq!(read_at(&small).unwrap(), vec![7; SLICE as usize]);
        assert_eq!(read_at(&write("large", LARGEST_READ + 1)), None);
        assert_eq!(read_at(&folder.path().join("absent")), None);

        let replaced = cache.open_file(&small).unwrap();
        std::fs::rename(write("new", 1), &small).unwrap();
        assert_eq!(read(&replaced), None);
    }
}
