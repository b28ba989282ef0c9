//! What the disk tier holds, as kept in memory. It is the truth: the writer makes the files follow.
//!
//! Every change that a file must follow sends the writer a job, under the index's lock, so jobs
//! come in the order of the changes.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::base::traffic::Id;
use crate::policy::{Access, Arrival, Policy};
use crate::store::body::SLICE;
use crate::store::object::{Head, MAX_VARIANTS, Object, SlicedBody, family};
use crate::store::table::SiteCounts;

/// For the writer.
pub enum Job {
    /// Write or delete this object's file, as the index then says.
    Mirror(Id),
    /// The same, for an object that has left the index.
    Remove(Id),
    RemoveSlices(PathBuf),
    /// Dropped once the removals before it are done.
    Removed(OwnedSemaphorePermit),
    /// Gives back the room of the writes before it.
    Release(OwnedSemaphorePermit),
    /// Answered once all jobs before it are done.
    Report(oneshot::Sender<io::Result<()>>),
}

impl Job {
    /// Such jobs overtake the others, which may need the room.
    pub fn frees_room(&self) -> bool {
        matches!(
            self,
            Self::Remove(_) | Self::RemoveSlices(_) | Self::Removed(_)
        )
    }
}

/// Why a removal might be undone by a restart.
#[derive(Debug, thiserror::Error)]
pub enum FlushError {
    #[error("the disk has not caught up in time")]
    Behind,
    #[error("what could not be deleted could not be noted in the data directory either: {0}")]
    Unrecorded(io::Error),
}

pub struct Index {
    /// In order, so that a URL's variants, and a folder's objects, are each one range.
    entries: BTreeMap<Id, Entry>,
    policy: Box<dyn Policy>,
    sites: SiteCounts,
    max_objects: usize,
    jobs: Sender<Job>,
}

#[derive(Clone, Default)]
pub struct Entry {
    pub version: u64,
    /// For the counts by site, and to narrow a purge by prefix without reading files.
    pub site: Id,
    /// Most entries have none, and the index of a full disk is 6 MiB smaller for the box.
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Default)]
pub struct Extras {
    /// Until its file is written.
    pub unwritten: Option<Arc<Object>>,
    /// For a large object. Every request that finds it shares this, and so its fills.
    pub sliced: Option<Arc<SlicedBody>>,
    pub listed: Option<Arc<Listed>>,
}

impl Extras {
    fn is_empty(&self) -> bool {
        self.unwritten.is_none() && self.sliced.is_none() && self.listed.is_none()
    }
}

/// What is kept in memory of an object that is to be listed.
pub struct Listed {
    pub key: Arc<str>,
    /// Of a body that is not in extents.
    pub whole_length: u64,
}

impl Listed {
    pub fn of(head: &Head, whole_length: u64) -> Option<Arc<Self>> {
        head.is_listed().then(|| {
            let key = head.key.text.clone();
            Arc::new(Self { key, whole_length })
        })
    }
}

impl Entry {
    /// The version of an entry of which only the file's name is known. No object has it.
    pub const UNREAD: u64 = 0;

    pub fn new(version: u64, site: Id, extras: Extras) -> Self {
        Self {
            version,
            site,
            extras: (!extras.is_empty()).then(|| Box::new(extras)),
        }
    }

    pub fn is_unread(&self) -> bool {
        self.version == Self::UNREAD
    }

    pub fn unwritten(&self) -> Option<&Arc<Object>> {
        self.extras.as_ref()?.unwritten.as_ref()
    }

    pub fn sliced(&self) -> Option<&Arc<SlicedBody>> {
        self.extras.as_ref()?.sliced.as_ref()
    }

    pub fn listed(&self) -> Option<&Arc<Listed>> {
        self.extras.as_ref()?.listed.as_ref()
    }

    /// A newer head may have come during the write, and is then still to be written.
    pub fn note_written(&mut self, object: &Arc<Object>) {
        if let Some(extras) = &mut self.extras {
            extras
                .unwritten
                .take_if(|current| Arc::ptr_eq(current, object));
        }
        self.extras.take_if(|extras| extras.is_empty());
    }

    /// Its file once that is written, and any folder of extents.
    fn inodes(&self) -> u64 {
        let slices = self.sliced();
        u64::from(self.unwritten().is_none())
            + slices.map_or(0, |sliced| 1 + sliced.content.on_disk().extents)
    }
}

impl Index {
    pub fn new(policy: Box<dyn Policy>, max_objects: usize, jobs: Sender<Job>) -> Self {
        Self {
            entries: BTreeMap::new(),
            policy,
            sites: SiteCounts::default(),
            max_objects,
            jobs,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> u64 {
        let usage = self.policy.usage();
        usage.short_term + usage.long_term
    }

    pub fn policy(&mut self) -> &mut dyn Policy {
        &mut *self.policy
    }

    pub fn holds_site(&self, site: Id) -> bool {
        self.sites.contains(site)
    }

    pub fn is_unread(&self, id: Id) -> bool {
        self.entries.get(&id).is_some_and(Entry::is_unread)
    }

    pub fn get(&mut self, id: Id) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
    }

    pub fn holds_url(&self, url: Id) -> bool {
        self.entries.range(family(url)).next().is_some()
    }

    pub fn variants(&self, url: Id) -> Vec<Id> {
        self.entries.range(family(url)).map(|(&id, _)| id).collect()
    }

    /// Of the objects in one of the 256 folders.
    pub fn ids_in(&self, folder: u8, wanted: impl Fn(&Entry) -> bool) -> Vec<Id> {
        let first = u64::from(folder) << 56;
        let entries = self.entries.range(Id(first)..=Id(first | u64::MAX >> 8));
        entries
            .filter(|(_, entry)| wanted(entry))
            .map(|(&id, _)| id)
            .collect()
    }

    /// Leaves an entry that is there already, as a request may have stored it since the start.
    pub fn note_unread(&mut self, id: Id) {
        self.entries.entry(id).or_default();
    }

    pub fn insert(&mut self, entry: Entry, access: &Access, arrival: Arrival) {
        debug_assert!(!entry.is_unread());
        let version = entry.version;
        let needs_writing = entry.unwritten().is_some();
        self.sites.add(entry.site);
        match self.entries.insert(access.id, entry) {
            // A revalidation, whose extents stay.
            Some(old) if old.version == version => self.sites.subtract(old.site),
            Some(old) => self.retire(&old),
            None => self.enforce_counts(access.id),
        }
        if needs_writing {
            self.send(Job::Mirror(access.id));
        }
        self.resize(access, arrival);
    }

    /// Keeps to the limits on variants and on objects, which the policy does not know of.
    fn enforce_counts(&mut self, newcomer: Id) {
        let variants = self.variants(newcomer);
        if variants.len() > MAX_VARIANTS
            && let Some(&other) = variants.iter().find(|&&id| id != newcomer)
        {
            self.remove(other);
        }
        while self.entries.len() > self.max_objects && self.evict() {}
    }

    /// Tells the policy of an object's new size, and removes the victims that it chooses.
    pub fn resize(&mut self, access: &Access, arrival: Arrival) {
        let mut victims = Vec::new();
        self.policy.admit(access, arrival, &mut victims);
        for victim in victims {
            self.take(victim);
        }
    }

    /// False if there is nothing left to evict.
    pub fn evict(&mut self) -> bool {
        self.policy
            .evict()
            .map(|victim| self.take(victim))
            .is_some()
    }

    /// Roughly what evicting everything would free, counting a folder for each object.
    pub fn most_inodes(&self) -> u64 {
        2 * self.entries.len() as u64 + self.bytes() / SLICE
    }

    /// Evicts objects with this many files and folders. `turn` is held until they are deleted.
    pub fn evict_inodes(&mut self, mut wanted: u64, turn: OwnedSemaphorePermit) {
        while wanted > 0
            && let Some(victim) = self.policy.evict()
        {
            wanted = wanted.saturating_sub(self.entries.get(&victim).map_or(0, Entry::inodes));
            self.take(victim);
        }
        self.send(Job::Removed(turn));
    }

    pub fn remove(&mut self, id: Id) -> bool {
        self.policy.remove(id);
        self.take(id)
    }

    pub fn remove_version(&mut self, id: Id, version: u64) {
        if self.get(id).is_some_and(|entry| entry.version == version) {
            self.remove(id);
        }
    }

    /// Removes an entry that the policy has let go of already. False if there was none.
    fn take(&mut self, id: Id) -> bool {
        let Some(old) = self.entries.remove(&id) else {
            return false;
        };
        self.retire(&old);
        self.send(Job::Remove(id));
        true
    }

    fn retire(&mut self, old: &Entry) {
        if !old.is_unread() {
            self.sites.subtract(old.site);
        }
        if let Some(directory) = old.sliced().and_then(|sliced| sliced.directory.get()) {
            directory.doom();
        }
    }

    fn send(&self, job: Job) {
        // A writer that has died shows in /healthz.
        _ = self.jobs.send(job);
    }
}
