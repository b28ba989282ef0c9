//! The disk tier. A small object is one file; a large one is a file for its head and a folder of slices.
//! No file is touched on the runtime's threads.

mod files;
mod index;
mod load;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::files::Files;
use self::index::{Entry, Index};
use self::writer::Job;
pub use self::writer::SliceDirectory;
use super::content::{Content, SLICE};
use super::object::{Body, Key, Object, variant_id};
use super::purges::Purge;
use super::record::{self, SliceDescription};
use crate::base::clock;
use crate::base::pattern::HostPattern;
use crate::base::traffic::Id;
use crate::policy::{self, Access, Arrival, Policy};
use crate::telemetry::metrics::Metrics;

const BLOCK: u64 = 4096;
const MAX_QUEUED_BYTES: usize = 4 << 20;
const MAX_THREADS: usize = 8;
/// How long a request waits for room in the write queue, for the listing at start-up, and for a read or write.
const QUEUE_WAIT: Duration = Duration::from_millis(250);
const LISTING_WAIT: Duration = Duration::from_millis(500);
const IO_WAIT: Duration = Duration::from_secs(20);

pub struct Settings {
    pub root: PathBuf,
    pub policy: policy::Settings,
    pub max_objects: usize,
    pub reserve: u64,
    pub prefer: Vec<HostPattern>,
}

pub struct Disk {
    settings: Settings,
    files: Files,
    index: Mutex<Index>,
    jobs: Sender<Job>,
    queue_room: Arc<Semaphore>,
    threads: Arc<Semaphore>,
    /// Cancelled once the index knows every file's name.
    listed: CancellationToken,
    rests_until: AtomicU64,
    written_unchecked: AtomicU64,
    metrics: Arc<Metrics>,
}

fn on_disk(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK)
}

/// The head's file, the folder, and each slice with its own head.
fn sliced_size(content: &Content) -> u64 {
    2 * BLOCK + content.state.lock().slices_on_disk * (SLICE + BLOCK)
}

/// The space that an object takes, near enough.
pub fn cost(object: &Object) -> u64 {
    match &object.body {
        Body::Whole(bytes) if bytes.len() as u64 > SLICE => {
            2 * BLOCK + (bytes.len() as u64).div_ceil(SLICE) * (SLICE + BLOCK)
        }
        Body::Whole(bytes) => on_disk(
            (480 + object.head.key.text.len() + object.head.fields.text_length() + bytes.len())
                as u64,
        ),
        Body::Sliced(content) => sliced_size(content),
    }
}

impl Disk {
    pub fn open(settings: Settings, metrics: Arc<Metrics>) -> anyhow::Result<Arc<Self>> {
        let (jobs, queue) = mpsc::channel();
        let disk = Arc::new(Self {
            files: Files::open(settings.root.clone())?,
            index: Mutex::new(Index::new(
                policy::build(&settings.policy),
                settings.max_objects,
                jobs.clone(),
            )),
            settings,
            jobs,
            queue_room: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)),
            threads: Arc::new(Semaphore::new(MAX_THREADS)),
            listed: CancellationToken::new(),
            rests_until: AtomicU64::new(0),
            written_unchecked: AtomicU64::new(u64::MAX / 2),
            metrics,
        });
        let (writer, rebuilder) = (disk.clone(), disk.clone());
        std::thread::Builder::new()
            .name("disk-writer".into())
            .spawn(move || writer.run_writer(queue))?;
        std::thread::Builder::new()
            .name("disk-index".into())
            .spawn(move || rebuilder.rebuild())?;
        Ok(disk)
    }

    pub fn accepts(&self, length: u64) -> bool {
        length
            <= self.settings.policy.capacity / (SLICE + BLOCK) * SLICE
                + self.settings.policy.capacity % (SLICE + BLOCK)
            && self.rests_until.load(Relaxed) <= clock::now()
    }

    pub fn may_hold(&self, url: Id) -> bool {
        !self.listed.is_cancelled() || !self.index.lock().variants(url).is_empty()
    }

    pub async fn find(self: &Arc<Self>, key: &Key, request: &HeaderMap) -> Option<Arc<Object>> {
        timeout(LISTING_WAIT, self.listed.cancelled()).await.ok()?;
        let mut candidates = self.index.lock().variants(key.id);
        while let Some(id) = candidates.pop() {
            let Some(object) = self.blocking(move |disk| disk.load(id)).await? else {
                continue;
            };
            if object.head.answers(key, request) {
                return Some(object);
            }
            // Its Vary says which of the others is likely to be the one.
            let likely = variant_id(key.id, object.head.selector_for(request));
            candidates.sort_by_key(|&id| id == likely);
        }
        None
    }

    pub async fn variants(self: &Arc<Self>, key: &Key) -> Vec<Arc<Object>> {
        let ids = self.index.lock().variants(key.id);
        let loaded = self
            .blocking(|disk| {
                ids.into_iter()
                    .filter_map(|id| disk.load(id))
                    .collect::<Vec<_>>()
            })
            .await;
        loaded
            .into_iter()
            .flatten()
            .filter(|object| object.head.key == *key)
            .collect()
    }

    /// Waits briefly for room in the write queue, which `put` then uses.
    pub async fn reserve(&self, object: &Object) -> Option<OwnedSemaphorePermit> {
        let bytes = object.footprint().min(2 * SLICE) as u32;
        timeout(
            QUEUE_WAIT,
            self.queue_room.clone().acquire_many_owned(bytes),
        )
        .await
        .ok()?
        .ok()
    }

    /// Stores an object, or a new head for slices that are here. What cannot be stored displaces its older self.
    pub fn put(
        &self,
        object: &Arc<Object>,
        room: Option<OwnedSemaphorePermit>,
        access: Access,
        arrival: Arrival,
    ) {
        let mut index = self.index.lock();
        let same = index
            .get(access.id)
            .filter(|entry| entry.version == object.head.version);
        let object = match (same.and_then(|entry| entry.content.clone()), &object.body) {
            (Some(content), _) => Arc::new(Object {
                head: object.head.clone(),
                body: Body::Sliced(content),
            }),
            (None, Body::Sliced(_)) => return,
            (None, Body::Whole(bytes))
                if room.is_some() && bytes.len() as u64 <= SLICE && self.accepts(0) =>
            {
                object.clone()
            }
            (None, Body::Whole(_)) => {
                index.remove(access.id);
                return;
            }
        };
        self.enter(&mut index, object, access, arrival);
        room.into_iter()
            .for_each(|room| drop(self.jobs.send(Job::Release(room))));
    }

    fn enter(&self, index: &mut Index, object: Arc<Object>, access: Access, arrival: Arrival) {
        let access = Access {
            size: cost(&object),
            ..access
        };
        let (version, content) = (object.head.version, object.content().cloned());
        index.insert(
            Entry {
                version,
                site: access.place.host,
                unwritten: Some(object),
                content,
            },
            &access,
            arrival,
        );
    }

    /// Gives a content a folder and a place in the index.
    pub fn begin(&self, object: &Arc<Object>, content: &Content, access: Access, arrival: Arrival) {
        let mut index = self.index.lock();
        let directory = SliceDirectory::new(
            self.files.slices(access.id, object.head.version),
            self.jobs.clone(),
        );
        if content.directory.set(directory).is_ok() {
            self.enter(&mut index, object.clone(), access, arrival);
        }
    }

    /// False if the slice could not be written, or the object has been evicted.
    pub async fn write_slice(
        self: &Arc<Self>,
        object: &Arc<Object>,
        index: u64,
        bytes: Bytes,
        digest: u64,
        access: Access,
    ) -> bool {
        let Some(content) = object.content().cloned() else {
            return false;
        };
        let description = SliceDescription {
            key: object.head.key.text.clone(),
            version: object.head.version,
            index,
        };
        let write = move |disk: &Self| {
            let directory = content
                .directory
                .get()
                .filter(|directory| !directory.is_doomed() && disk.accepts(0))?;
            let front = record::encode_front(&description, bytes.len(), digest);
            disk.write(&directory.path.join(index.to_string()), &front, &bytes)
                .then_some(())?;
            content.state.lock().set_on_disk(index, true);
            let mut index = disk.index.lock();
            (!directory.is_doomed()).then(|| {
                index.resize(
                    &Access {
                        size: sliced_size(&content),
                        ..access
                    },
                    Arrival::Restored,
                )
            })
        };
        self.blocking(write).await.flatten().is_some()
    }

    /// `None` if the slice is damaged or gone.
    pub async fn read_slice(
        self: &Arc<Self>,
        object: &Object,
        content: &Content,
        index: u64,
    ) -> Option<Bytes> {
        let path = content.directory.get()?.path.join(index.to_string());
        let expected = SliceDescription {
            key: object.head.key.text.clone(),
            version: object.head.version,
            index,
        };
        let size = content
            .length()
            .map_or(SLICE, |length| SLICE.min(length - index * SLICE));
        let read = move |disk: &Self| {
            let slice = files::read(&path).and_then(|file| {
                match record::decode::<SliceDescription>(&file) {
                    Ok((found, body)) if found == expected && body.len() as u64 == size => Ok(body),
                    other => Err(files::damaged(
                        other.err().unwrap_or(record::Damage::Description),
                    )),
                }
            });
            slice
                .inspect_err(|error| disk.note_damage(&path, error))
                .ok()
        };
        self.blocking(read).await?
    }

    pub fn holds_version(&self, id: Id, version: u64) -> bool {
        self.index
            .lock()
            .get(id)
            .is_some_and(|entry| entry.version == version)
    }

    pub fn remove_version(&self, id: Id, version: u64) {
        self.index.lock().remove_version(id, version);
    }

    pub async fn purge(self: &Arc<Self>, purge: &Purge) -> Vec<Id> {
        drop(timeout(IO_WAIT, self.listed.cancelled()).await);
        match purge.clone() {
            Purge::Url(url) => {
                let variants = self.index.lock().variants(Id::of(&url));
                variants
                    .into_iter()
                    .filter(|&id| self.remove_any_version(id))
                    .collect()
            }
            Purge::Prefix(prefix) => {
                let disk = self.clone();
                tokio::task::spawn_blocking(move || disk.remove_prefix(&prefix))
                    .await
                    .unwrap_or_default()
            }
        }
    }

    /// Waits until the files have caught up with the index.
    pub async fn flush(&self) {
        let (done, reported) = oneshot::channel();
        drop(self.jobs.send(Job::Report(done)));
        drop(timeout(IO_WAIT, reported).await);
    }

    pub fn with_policy(&self, act: impl FnOnce(&mut dyn Policy)) {
        act(&mut *self.index.lock().policy);
    }

    pub fn holds_site(&self, site: Id) -> bool {
        self.index.lock().sites.contains(site)
    }

    /// Bytes and objects.
    pub fn usage(&self) -> (u64, u64) {
        let index = self.index.lock();
        (index.bytes(), index.len() as u64)
    }

    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        let disk = self.clone();
        let run = async {
            let thread = self.threads.clone().acquire_owned().await;
            tokio::task::spawn_blocking(move || (work(&disk), thread).0)
                .await
                .ok()
        };
        timeout(IO_WAIT, run).await.ok()?
    }

    fn note_damage(&self, path: &Path, error: &std::io::Error) {
        const REPORTED: u64 = 20;
        if self.metrics.disk_damaged.inc() < REPORTED {
            tracing::warn!("{} will be fetched again: {error}", path.display());
        }
    }
}
