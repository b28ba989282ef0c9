//! The thread that makes objects' files follow the index.
//!
//! A file whose object has left the index is deleted, or else has a tombstone. Either way the next
//! start does not serve it.

use std::collections::VecDeque;
use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use twox_hash::XxHash3_64;

use super::index::Job;
use super::tier::Disk;
use super::tombstones::Tombstones;
use crate::base::traffic::Id;
use crate::store::body::Content;
use crate::store::object::{Body, Object};
use crate::store::record::{self, ObjectDescription, Slices};

/// How often deletions that failed are tried again.
const RETRY_EVERY: Duration = Duration::from_secs(30);
/// How often idle files are closed.
const SWEEP_EVERY: Duration = Duration::from_secs(2);

pub struct Writer {
    disk: Arc<Disk>,
    tombstones: Tombstones,
    next_retry: Instant,
}

impl Writer {
    pub fn new(disk: Arc<Disk>, tombstones: Tombstones) -> Self {
        Self {
            disk,
            tombstones,
            next_retry: Instant::now(),
        }
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        let mut overtaken = VecDeque::new();
        let mut swept = Instant::now();
        loop {
            if swept.elapsed() >= SWEEP_EVERY {
                self.disk.open_files.sweep();
                swept = Instant::now();
            }
            if Instant::now() >= self.next_retry {
                self.retry_deletions();
            }
            let arrived = match jobs.try_recv() {
                Err(_) if overtaken.is_empty() => {
                    // Once for a whole run of jobs. A failure is kept for the next report.
                    _ = self.tombstones.save();
                    jobs.recv_timeout(SWEEP_EVERY).ok()
                }
                arrived => arrived.ok(),
            };
            match arrived {
                Some(job) if job.frees_room() => self.carry_out(job),
                Some(job) => overtaken.push_back(job),
                None => {
                    if let Some(job) = overtaken.pop_front() {
                        self.carry_out(job);
                    }
                }
            }
        }
    }

    fn carry_out(&mut self, job: Job) {
        match job {
            Job::Mirror(id) | Job::Remove(id) => self.mirror(id),
            Job::RemoveSlices(path) => {
                // Extents without their head are never served, and the next start deletes them.
                _ = fs::remove_dir_all(&path);
                self.remove_folder_if_empty(&path);
            }
            Job::Release(permit) | Job::Removed(permit) => drop(permit),
            Job::Report(done) => _ = done.send(self.tombstones.save()),
        }
    }

    /// The 256 folders alone could take all the inodes of a very small file system.
    fn remove_folder_if_empty(&self, deleted: &Path) {
        if self.disk.inodes.has_run_short()
            && let Some(folder) = deleted.parent()
        {
            _ = fs::remove_dir(folder);
        }
    }

    fn retry_deletions(&mut self) {
        for id in self.tombstones.ids().clone() {
            self.mirror(id);
        }
        _ = self.tombstones.save();
        self.next_retry = Instant::now() + RETRY_EVERY;
        // A disk that keeps all it is given gets no more, which bounds the tombstones too.
        if self.tombstones.ids().len() >= self.disk.settings.max_objects {
            self.disk.rest(2 * RETRY_EVERY.as_millis() as u64);
        }
    }

    /// Writes or deletes this object's file, as the index now says.
    fn mirror(&mut self, id: Id) {
        self.disk.open_files.close(id);
        let unwritten = (self.disk.index.lock().get(id)).map(|entry| entry.unwritten().cloned());
        match unwritten {
            Some(Some(object)) => self.write(id, &object),
            Some(None) => {}
            None => self.delete(id),
        }
    }

    fn write(&mut self, id: Id, object: &Arc<Object>) {
        let (slices, body) = match &object.body {
            Body::Whole(bytes) => (None, &bytes[..]),
            Body::Sliced(sliced) => match describe_slices(&sliced.content) {
                Some(slices) => (Some(slices), &[][..]),
                // An older version's file must not stand in for it after a restart.
                None => return self.delete(id),
            },
        };
        let description = ObjectDescription::of(&object.head, slices);
        let front = record::encode_front(&description, body.len(), XxHash3_64::oneshot(body));
        let is_written = self.disk.write(&self.disk.files.object(id), &front, body);

        let mut index = self.disk.index.lock();
        if !is_written {
            return index.remove_version(id, object.head.version);
        }
        self.tombstones.remove(id);
        if let Some(entry) = index.get(id) {
            entry.note_written(object);
        }
    }

    fn delete(&mut self, id: Id) {
        let path = self.disk.files.object(id);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                if self.tombstones.ids().is_empty() {
                    tracing::warn!(
                        "cannot delete {}, which will not be served: {error}",
                        path.display()
                    );
                }
                if self.tombstones.insert(id) {
                    self.disk.note_error();
                }
            }
            _ => {
                self.tombstones.remove(id);
                self.remove_folder_if_empty(&path);
            }
        }
    }
}

/// `None` for extents that would be of no use after a restart: incomplete, and impossible to
/// complete.
fn describe_slices(content: &Content) -> Option<Slices> {
    let validator = content
        .validator()
        .map(|value| record::as_latin1(value.as_bytes()));
    let digests = if validator.is_some() {
        Vec::new()
    } else {
        content.digests()?
    };
    Some(Slices {
        length: content.length()?,
        validator,
        digests,
    })
}
