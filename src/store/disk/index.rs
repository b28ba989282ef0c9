//! What the disk tier holds, as kept in memory. It is the truth: the writer makes the files follow it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use super::writer::Job;
use crate::base::traffic::Id;
use crate::policy::{Access, Arrival, Policy};
use crate::store::MAX_VARIANTS;
use crate::store::content::Content;
use crate::store::object::{Object, family};
use crate::store::table::SiteCounts;

pub struct Index {
    entries: BTreeMap<Id, Entry>,
    pub policy: Box<dyn Policy>,
    pub sites: SiteCounts,
    max_objects: usize,
    jobs: Sender<Job>,
}

#[derive(Clone, Default)]
pub struct Entry {
    /// Zero while only the file's name is known.
    pub version: u64,
    pub site: Id,
    /// Until its file is written.
    pub unwritten: Option<Arc<Object>>,
    pub content: Option<Arc<Content>>,
}

impl Entry {
    pub fn is_unread(&self) -> bool {
        self.version == 0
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

    pub fn get(&mut self, id: Id) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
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

    pub fn note_unread(&mut self, id: Id) {
        self.entries.entry(id).or_default();
    }

    pub fn insert(&mut self, entry: Entry, access: &Access, arrival: Arrival) {
        let (version, needs_writing) = (entry.version, entry.unwritten.is_some());
        self.sites.add(entry.site);
        match self.entries.insert(access.id, entry) {
            Some(old) if old.version == version => self.sites.subtract(old.site),
            Some(old) => self.retire(&old),
            None => {
                let others = self.variants(access.id);
                if let Some(&other) = others
                    .iter()
                    .find(|&&id| id != access.id && others.len() > MAX_VARIANTS)
                {
                    self.remove(other);
                }
                while self.entries.len() > self.max_objects && self.evict() {}
            }
        }
        if needs_writing {
            self.send(Job::Mirror(access.id));
        }
        self.resize(access, arrival);
    }

    pub fn resize(&mut self, access: &Access, arrival: Arrival) {
        let mut victims = Vec::new();
        self.policy.admit(access, arrival, &mut victims);
        victims.into_iter().for_each(|victim| _ = self.take(victim));
    }

    pub fn evict(&mut self) -> bool {
        self.policy
            .evict()
            .map(|victim| self.take(victim))
            .is_some()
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

    fn take(&mut self, id: Id) -> bool {
        let Some(old) = self.entries.remove(&id) else {
            return false;
        };
        self.retire(&old);
        self.send(Job::Mirror(id));
        true
    }

    fn retire(&mut self, old: &Entry) {
        if !old.is_unread() {
            self.sites.subtract(old.site);
        }
        if let Some(directory) = old
            .content
            .as_ref()
            .and_then(|content| content.directory.get())
        {
            directory.doom();
        }
    }

    fn send(&self, job: Job) {
        // The writer only ends with the process.
        drop(self.jobs.send(job));
    }
}
