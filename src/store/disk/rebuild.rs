//! Rebuilds the index from the files at a start.
//!
//! First only names are listed, which is quick and enough to serve from. Then each file's head is
//! read. Last, folders of extents that no head names are deleted.

use std::collections::BTreeSet;
use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;

use super::files::{self, Listed};
use super::index::Entry;
use super::tier::Disk;
use crate::base::traffic::Id;

/// How long the rebuild as a whole waits for a shortage to pass. What it then cannot read stays in
/// the index by name, and is read when it is asked for.
const SHORTAGE_TIMEOUT: Duration = Duration::from_secs(600);
const SHORTAGE_PAUSE: Duration = Duration::from_millis(200);

struct Retries {
    time_left: Duration,
}

impl Retries {
    fn run<T>(&mut self, attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
        loop {
            match attempt() {
                Err(error) if files::is_passing(&error) && !self.time_left.is_zero() => {
                    std::thread::sleep(SHORTAGE_PAUSE);
                    self.time_left = self.time_left.saturating_sub(SHORTAGE_PAUSE);
                }
                result => return result,
            }
        }
    }
}

impl Disk {
    /// The files of `undeleted` had left the index before the last stop, and stay out of it.
    pub(super) fn rebuild(&self, undeleted: &BTreeSet<Id>) {
        let mut retries = Retries {
            time_left: SHORTAGE_TIMEOUT,
        };
        let mut slice_folders = Vec::new();
        for folder in 0..=u8::MAX {
            let listed = retries
                .run(|| self.files.list(folder))
                .unwrap_or_else(|error| {
                    tracing::warn!("cannot list the disk cache's folder {folder:02x}: {error}");
                    Vec::new()
                });
            let mut index = self.index.lock();
            for name in listed {
                match name {
                    Listed::Object(id) if undeleted.contains(&id) => {}
                    Listed::Object(id) => index.note_unread(id),
                    Listed::Slices(folder) => slice_folders.push(folder),
                }
            }
        }
        self.listed.cancel();

        for folder in 0..=u8::MAX {
            let unread = self.index.lock().ids_in(folder, Entry::is_unread);
            for id in unread {
                if let Err(error) = retries.run(|| self.read_head(id))
                    && !files::is_passing(&error)
                {
                    self.remove_unreadable(id, Entry::UNREAD, &error);
                }
            }
        }

        self.indexed.cancel();

        for folder in slice_folders {
            let may_own = |entry: &mut Entry| entry.version == folder.version || entry.is_unread();
            if !self.index.lock().get(folder.id).is_some_and(may_own) {
                _ = fs::remove_dir_all(self.files.slices(folder.id, folder.version));
            }
        }
        let count = self.index.lock().len();
        tracing::info!("the disk cache holds {count} objects");
    }

    fn read_head(&self, id: Id) -> io::Result<()> {
        let front = files::read_front(&self.files.object(id))?;
        self.adopt(id, &front.description, Bytes::new(), front.size)?;
        Ok(())
    }
}
