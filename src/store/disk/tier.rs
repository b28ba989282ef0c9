//! The disk tier's state, what enters its index, and the guard on free space.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::Sender;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::files::Files;
use super::index::{Entry, Extras, FlushError, Index, Job, Listed};
use super::inodes::InodeGuard;
use super::open_files::OpenFiles;
use crate::base::clock;
use crate::base::host_set::HostList;
use crate::base::lock::{Rank, RankedMutex};
use crate::base::traffic::{Id, Millis};
use crate::policy::{self, Access, Arrival, Policy};
use crate::store::body::{OnDisk, SLICE};
use crate::store::directory::SliceDirectory;
use crate::store::object::{Body, Object, SlicedBody};
use crate::telemetry::metrics::Metrics;

/// What a file system is taken to round each file up to.
const BLOCK: u64 = 4096;
/// A slice's file, with its own head.
const SLICE_ON_DISK: u64 = SLICE + BLOCK;
const MAX_QUEUED_BYTES: usize = 4 << 20;
/// Of the blocking pool, for reads and extent writes together.
const MAX_THREADS: usize = 8;
/// How long a request waits for room in the write queue.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(250);
pub(super) const IO_TIMEOUT: Duration = Duration::from_secs(20);
/// After a failed write, the disk is given nothing new for this long.
const REST: Millis = 5000;
const BYTES_BETWEEN_SPACE_CHECKS: u64 = 1 << 20;

pub struct Settings {
    pub policy: policy::Settings,
    pub max_objects: usize,
    /// Bytes to leave free on the file system.
    pub reserve: u64,
    pub preferred_hosts: HostList,
}

pub struct Disk {
    pub(super) settings: Settings,
    pub(super) files: Files,
    pub(super) open_files: OpenFiles,
    pub(super) index: RankedMutex<Index>,
    /// Cancelled once the index knows every file's name.
    pub(super) listed: CancellationToken,
    /// Cancelled once it knows every file's key too.
    pub indexed: CancellationToken,
    pub(super) inodes: InodeGuard,
    jobs: Sender<Job>,
    /// One permit for each byte that may wait for the writer.
    queue_room: Arc<Semaphore>,
    threads: Arc<Semaphore>,
    /// The time before which no new object is taken.
    rests_until: AtomicU64,
    /// Bytes since the free space was last looked at.
    written_unchecked: AtomicU64,
    metrics: Arc<Metrics>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskUsage {
    pub bytes: u64,
    pub objects: u64,
}

pub(super) fn in_blocks(bytes: u64) -> u64 {
    bytes.next_multiple_of(BLOCK)
}

/// The head's file, the folder, and the extents' files with their own heads.
pub(super) fn sliced_cost(held: OnDisk) -> u64 {
    (2 + held.extents) * BLOCK + in_blocks(held.charged)
}

/// The space that an object takes, near enough.
pub fn cost(object: &Object) -> u64 {
    /// What a record holds besides its key, fields and body.
    const DESCRIPTION: usize = 480;
    match &object.body {
        Body::Whole(bytes) if bytes.len() as u64 > SLICE => {
            let bytes = bytes.len() as u64;
            sliced_cost(OnDisk {
                extents: bytes.div_ceil(SLICE),
                bytes,
                charged: bytes,
            })
        }
        Body::Whole(bytes) => {
            let head = DESCRIPTION + object.head.key.text.len() + object.head.fields.text_length();
            in_blocks((head + bytes.len()) as u64)
        }
        Body::Sliced(sliced) => sliced_cost(sliced.content.on_disk()),
    }
}

impl Disk {
    pub(super) fn new(
        settings: Settings,
        files: Files,
        jobs: Sender<Job>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let index = Index::new(
            policy::build(&settings.policy),
            settings.max_objects,
            jobs.clone(),
        );
        Self {
            settings,
            files,
            open_files: OpenFiles::within_descriptor_limit(),
            index: RankedMutex::new(Rank::DiskIndex, index),
            listed: CancellationToken::new(),
            indexed: CancellationToken::new(),
            inodes: InodeGuard::default(),
            jobs,
            queue_room: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)),
            threads: Arc::new(Semaphore::new(MAX_THREADS)),
            rests_until: AtomicU64::new(0),
            // The very first write checks the free space.
            written_unchecked: AtomicU64::new(BYTES_BETWEEN_SPACE_CHECKS),
            metrics,
        }
    }

    /// Whether a body of this length would fit, and the disk is not resting. A length of 0 asks
    /// only the latter.
    pub fn accepts(&self, length: u64) -> bool {
        let capacity = self.settings.policy.capacity;
        let longest = capacity / SLICE_ON_DISK * SLICE + capacity % SLICE_ON_DISK;
        length <= longest && self.rests_until.load(Relaxed) <= clock::now()
    }

    /// Waits briefly for room in the write queue, which [`Self::put`] then uses.
    pub async fn reserve(&self, object: &Object) -> Option<OwnedSemaphorePermit> {
        // A larger body is in extent files already, and only its head will be queued.
        let bytes = object.footprint().min(2 * SLICE) as u32;
        let room = self.queue_room.clone().acquire_many_owned(bytes);
        timeout(QUEUE_TIMEOUT, room).await.ok()?.ok()
    }

    /// Stores an object, or a new head for extents that are here. What cannot be stored displaces
    /// its older self.
    pub fn put(
        &self,
        object: &Arc<Object>,
        room: Option<OwnedSemaphorePermit>,
        access: Access,
        arrival: Arrival,
    ) {
        let mut index = self.index.lock();
        let same_body = index
            .get(access.id)
            .filter(|entry| entry.version == object.head.version);
        let object = match (
            same_body.and_then(|entry| entry.sliced().cloned()),
            &object.body,
        ) {
            (Some(sliced), _) => Arc::new(Object {
                head: object.head.clone(),
                body: Body::Sliced(sliced),
            }),
            // Its extents have been evicted.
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
        enter(&mut index, object, access, arrival);
        if let Some(room) = room {
            _ = self.jobs.send(Job::Release(room));
        }
    }

    /// Gives a sliced body a folder, and its object a place in the index.
    pub fn begin(
        &self,
        object: &Arc<Object>,
        sliced: &SlicedBody,
        access: Access,
        arrival: Arrival,
    ) {
        let mut index = self.index.lock();
        if sliced
            .directory
            .set(self.directory(access.id, object.head.version))
            .is_ok()
        {
            enter(&mut index, object.clone(), access, arrival);
        }
    }

    pub(super) fn directory(&self, id: Id, version: u64) -> SliceDirectory {
        let jobs = self.jobs.clone();
        SliceDirectory::new(self.files.slices(id, version), move |path| {
            _ = jobs.send(Job::RemoveSlices(path))
        })
    }

    /// False only if a lookup would surely find nothing.
    pub fn may_hold(&self, url: Id) -> bool {
        !self.listed.is_cancelled() || self.index.lock().holds_url(url)
    }

    pub fn holds_version(&self, id: Id, version: u64) -> bool {
        self.index
            .lock()
            .get(id)
            .is_some_and(|entry| entry.version == version)
    }

    pub fn holds_site(&self, site: Id) -> bool {
        self.index.lock().holds_site(site)
    }

    /// The index is locked for one folder at a time.
    pub fn listed(&self) -> Vec<(Arc<Listed>, Option<Arc<SlicedBody>>)> {
        let mut found = Vec::new();
        for folder in 0..=u8::MAX {
            let mut index = self.index.lock();
            for id in index.ids_in(folder, |entry| entry.listed().is_some()) {
                let entry = index.get(id);
                found.extend(
                    entry.and_then(|it| Some((it.listed()?.clone(), it.sliced().cloned()))),
                );
            }
        }
        found
    }

    pub fn remove_version(&self, id: Id, version: u64) {
        self.index.lock().remove_version(id, version);
    }

    pub fn with_policy(&self, act: impl FnOnce(&mut dyn Policy)) {
        act(self.index.lock().policy());
    }

    pub fn usage(&self) -> DiskUsage {
        let index = self.index.lock();
        DiskUsage {
            bytes: index.bytes(),
            objects: index.len() as u64,
        }
    }

    /// Waits until the files have caught up with the index.
    pub async fn flush(&self) -> Result<(), FlushError> {
        let (done, report) = oneshot::channel();
        _ = self.jobs.send(Job::Report(done));
        match timeout(IO_TIMEOUT, report).await {
            Ok(Ok(recorded)) => recorded.map_err(FlushError::Unrecorded),
            _ => Err(FlushError::Behind),
        }
    }

    /// Runs `work` on one of the disk's few threads. A disk that hangs gives a timeout.
    pub(super) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> io::Result<T> {
        let disk = self.clone();
        let run = async {
            let thread = self.threads.clone().acquire_owned().await;
            let task = tokio::task::spawn_blocking(move || {
                // Held to the end of the work, even if nobody waits for it any more.
                let _thread = thread;
                work(&disk)
            });
            Ok(task.await?)
        };
        timeout(IO_TIMEOUT, run).await?
    }

    /// Blocks. A failure is reported, and gives the disk a rest.
    pub(super) fn write(&self, path: &Path, front: &[u8], body: &[u8]) -> bool {
        const BETWEEN_WARNINGS: Millis = 60_000;
        let written = self
            .make_room((front.len() + body.len()) as u64)
            .and_then(|()| match self.files.inodes() {
                Some(inodes) => self.inodes.make_room(inodes, &self.index),
                None => Ok(()),
            })
            .and_then(|()| self.files.write(path, front, body));
        if let Err(error) = &written {
            self.note_error();
            let last_rest = self.rest(REST);
            if last_rest == 0 || last_rest + BETWEEN_WARNINGS < clock::now() {
                tracing::warn!(
                    "cannot write to the disk cache, so new objects stay in memory: {error}"
                );
            }
        }
        written.is_ok()
    }

    /// Refuses new objects for this long. Returns when the last rest was to end.
    pub(super) fn rest(&self, duration: Millis) -> Millis {
        self.rests_until.fetch_max(clock::now() + duration, Relaxed)
    }

    /// Evicts as much as the file system is short of its reserve.
    fn make_room(&self, bytes: u64) -> io::Result<()> {
        if self.written_unchecked.fetch_add(in_blocks(bytes), Relaxed) < BYTES_BETWEEN_SPACE_CHECKS
        {
            return Ok(());
        }
        let Some(space) = self.files.space() else {
            return Ok(());
        };
        // Or the default reserve could be all that a small file system has.
        let reserve = self.settings.reserve.min(space.size / 10);
        let shortfall = (reserve + BYTES_BETWEEN_SPACE_CHECKS + bytes).saturating_sub(space.free);
        let mut index = self.index.lock();
        if shortfall > index.bytes() {
            return Err(io::Error::new(
                io::ErrorKind::StorageFull,
                "free space is under cache.disk_reserve",
            ));
        }
        // In small steps, because what is evicted only shows as free once the writer has deleted
        // it.
        let target = index.bytes() - shortfall.min(4 * BYTES_BETWEEN_SPACE_CHECKS);
        while index.bytes() > target && index.evict() {}
        self.written_unchecked.store(0, Relaxed);
        Ok(())
    }

    pub(super) fn note_error(&self) {
        self.metrics.disk_errors.inc();
    }

    pub(super) fn note_damage(&self, path: &Path, error: &io::Error) {
        const REPORTED: u64 = 20;
        if self.metrics.disk_damaged.inc() < REPORTED {
            tracing::warn!("{} will be fetched again: {error}", path.display());
        }
    }
}

fn enter(index: &mut Index, object: Arc<Object>, access: Access, arrival: Arrival) {
    let access = Access {
        size: cost(&object),
        ..access
    };
    let whole_length = match &object.body {
        Body::Whole(bytes) => bytes.len() as u64,
        Body::Sliced(_) => 0,
    };
    let version = object.head.version;
    let extras = Extras {
        sliced: object.sliced().cloned(),
        listed: Listed::of(&object.head, whole_length),
        unwritten: Some(object),
    };
    let entry = Entry::new(version, access.place.host, extras);
    index.insert(entry, &access, arrival);
}
