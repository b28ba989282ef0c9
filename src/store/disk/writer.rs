//! The thread that makes object files follow the index, and the guard on free space.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender};
use std::{fs, io};

use tokio::sync::{OwnedSemaphorePermit, oneshot};
use xxhash_rust::xxh3::xxh3_64;

use super::Disk;
use crate::base::clock;
use crate::base::traffic::Id;
use crate::store::content::Content;
use crate::store::object::{Body, Object};
use crate::store::record::{self, ObjectDescription, Slices};

/// After a failed write, the disk is left alone for this long.
const REST_MS: u64 = 5000;
const BYTES_BETWEEN_SPACE_CHECKS: u64 = 1 << 20;

/// There is at most one job for each object that enters or leaves the index, and entering takes room in the queue.
pub enum Job {
    /// Write or delete this object's file, as the index now says.
    Mirror(Id),
    RemoveSlices(PathBuf),
    /// Gives back room in the queue, once the jobs before it are done.
    Release(OwnedSemaphorePermit),
    Report(oneshot::Sender<()>),
}

/// The folder of a content's slices. Once doomed, it is deleted when its last reader has finished.
pub struct SliceDirectory {
    pub(super) path: PathBuf,
    is_doomed: AtomicBool,
    jobs: Sender<Job>,
}

impl SliceDirectory {
    pub(super) fn new(path: PathBuf, jobs: Sender<Job>) -> Self {
        Self {
            path,
            is_doomed: AtomicBool::new(false),
            jobs,
        }
    }

    pub(super) fn doom(&self) {
        self.is_doomed.store(true, Relaxed);
    }

    pub(super) fn is_doomed(&self) -> bool {
        self.is_doomed.load(Relaxed)
    }
}

impl Drop for SliceDirectory {
    fn drop(&mut self) {
        if self.is_doomed() {
            drop(
                self.jobs
                    .send(Job::RemoveSlices(std::mem::take(&mut self.path))),
            );
        }
    }
}

impl Disk {
    pub(super) fn run_writer(&self, jobs: Receiver<Job>) {
        for job in jobs {
            match job {
                Job::Mirror(id) => self.mirror(id),
                Job::RemoveSlices(path) => drop(fs::remove_dir_all(path)),
                Job::Release(room) => drop(room),
                Job::Report(done) => drop(done.send(())),
            }
        }
    }

    fn mirror(&self, id: Id) {
        let path = self.files.object(id);
        let unwritten = self
            .index
            .lock()
            .get(id)
            .map(|entry| entry.unwritten.clone());
        let object = match unwritten {
            Some(Some(object)) => object,
            Some(None) => return,
            None => return drop(fs::remove_file(path)),
        };
        let Some((description, body)) = describe(&object) else {
            return drop(fs::remove_file(path));
        };
        let front = record::encode_front(&description, body.len(), xxh3_64(body));
        let is_written = self.write(&path, &front, body);

        let mut index = self.index.lock();
        if !is_written {
            index.remove_version(id, object.head.version);
        } else if let Some(entry) = index.get(id) {
            entry
                .unwritten
                .take_if(|current| Arc::ptr_eq(current, &object));
        }
    }

    /// Blocks. A failure is reported, and gives the disk a rest.
    pub(super) fn write(&self, path: &std::path::Path, front: &[u8], body: &[u8]) -> bool {
        let result = self
            .make_room((front.len() + body.len()) as u64)
            .and_then(|()| self.files.write(path, front, body));
        if let Err(error) = &result {
            self.metrics.disk_errors.inc();
            if self.rests_until.swap(clock::now() + REST_MS, Relaxed) + 60_000 < clock::now() {
                tracing::warn!(
                    "cannot write to the disk cache, so new objects stay in memory: {error}"
                );
            }
        }
        result.is_ok()
    }

    /// Evicts as much as the file system is short of its reserve.
    fn make_room(&self, bytes: u64) -> io::Result<()> {
        if self
            .written_unchecked
            .fetch_add(super::on_disk(bytes), Relaxed)
            < BYTES_BETWEEN_SPACE_CHECKS
        {
            return Ok(());
        }
        let Some((free, size)) = self.files.space() else {
            return Ok(());
        };
        let shortfall = (self.settings.reserve.min(size / 10) + BYTES_BETWEEN_SPACE_CHECKS + bytes)
            .saturating_sub(free);
        let mut index = self.index.lock();
        if shortfall > index.bytes() {
            return Err(io::Error::new(
                io::ErrorKind::StorageFull,
                "free space is under cache.disk_reserve",
            ));
        }
        // In small steps, because what is evicted only shows as free once the writer has deleted it.
        let target = index.bytes() - shortfall.min(4 * BYTES_BETWEEN_SPACE_CHECKS);
        while index.bytes() > target && index.evict() {}
        self.written_unchecked.store(0, Relaxed);
        Ok(())
    }
}

/// `None` for slices that would be of no use after a restart: incomplete, and impossible to complete.
fn describe(object: &Object) -> Option<(ObjectDescription, &[u8])> {
    match &object.body {
        Body::Whole(bytes) => Some((ObjectDescription::of(&object.head, None), bytes)),
        Body::Sliced(content) => Some((
            ObjectDescription::of(&object.head, Some(describe_slices(content)?)),
            &[],
        )),
    }
}

fn describe_slices(content: &Content) -> Option<Slices> {
    let state = content.state.lock();
    let validator = content
        .validator
        .as_ref()
        .map(|value| record::as_latin1(value.as_bytes()));
    let digests = match validator {
        Some(_) => Vec::new(),
        None if state.is_complete() => state
            .slices
            .values()
            .map(|slice| slice.digest)
            .collect::<Option<_>>()?,
        None => return None,
    };
    Some(Slices {
        length: state.length?,
        validator,
        digests,
    })
}
