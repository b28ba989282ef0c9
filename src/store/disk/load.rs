//! Blocking reads of objects: one for a request, all of them to rebuild the index, or those under a prefix.

use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;

use super::files::{self, Listed};
use super::index::Entry;
use super::writer::SliceDirectory;
use super::{Disk, on_disk, sliced_size};
use crate::base::pattern::any_matches;
use crate::base::traffic::{Id, host_of, split_url};
use crate::policy::{Access, Arrival};
use crate::store::content::{Content, SLICE};
use crate::store::object::{Body, Object};
use crate::store::record::{self, Damage, ObjectDescription, Slices};

impl Disk {
    /// First only names are listed, which is quick and enough to serve from. Then each file's head is read.
    pub(super) fn rebuild(&self) {
        let mut slice_folders = Vec::new();
        for folder in 0..=u8::MAX {
            let listed: Vec<_> = self.files.list(folder).collect();
            let mut index = self.index.lock();
            for name in listed {
                match name {
                    Listed::Object(id) => index.note_unread(id),
                    Listed::Slices { id, version } => slice_folders.push((id, version)),
                }
            }
        }
        self.listed.cancel();

        for folder in 0..=u8::MAX {
            let unread = self.index.lock().ids_in(folder, Entry::is_unread);
            for id in unread {
                let read = files::read_description(&self.files.object(id));
                let adopted = read.and_then(|(description, size)| {
                    self.adopt(id, &description, Bytes::new(), size)
                });
                if let Err(error) = adopted {
                    self.note_unreadable(id, 0, &error);
                }
            }
        }
        for (id, version) in slice_folders {
            if self
                .index
                .lock()
                .get(id)
                .is_none_or(|entry| entry.version != version && !entry.is_unread())
            {
                drop(fs::remove_dir_all(self.files.slices(id, version)));
            }
        }
        tracing::info!("the disk cache holds {} objects", self.index.lock().len());
    }

    pub(super) fn load(&self, id: Id) -> Option<Arc<Object>> {
        let entry = self.index.lock().get(id)?.clone();
        if entry.unwritten.is_some() {
            return entry.unwritten;
        }
        let loaded = files::read(&self.files.object(id)).and_then(|file| {
            let (description, body) = record::decode(&file).map_err(files::damaged)?;
            self.adopt(
                id,
                &description,
                Bytes::copy_from_slice(&body),
                file.len() as u64,
            )
        });
        loaded
            .inspect_err(|error| self.note_unreadable(id, entry.version, error))
            .ok()?
            .map(Arc::new)
    }

    /// Makes an object of a file, and enters it in the index if only its name was known. `None` if the index has
    /// moved on since the file was read.
    fn adopt(
        &self,
        id: Id,
        description: &ObjectDescription,
        body: Bytes,
        size: u64,
    ) -> io::Result<Option<Object>> {
        let head = description.head().map_err(files::damaged)?;
        if head.id() != id || head.version == 0 {
            return Err(files::damaged(Damage::Description));
        }
        if self
            .index
            .lock()
            .get(id)
            .is_some_and(|entry| entry.is_unread())
        {
            let content = description
                .slices
                .as_ref()
                .map(|slices| self.find_slices(id, head.version, slices));
            let content = content.transpose().map_err(files::damaged)?.map(Arc::new);
            let size = content.as_deref().map_or(on_disk(size), sliced_size);
            let preferred = any_matches(&self.settings.prefer, host_of(&head.key.text));
            let access = Access {
                size,
                ..head.access(Id::default(), preferred)
            };
            let entry = Entry {
                version: head.version,
                site: head.place.host,
                unwritten: None,
                content,
            };
            let mut index = self.index.lock();
            if index.get(id).is_some_and(|entry| entry.is_unread()) {
                index.insert(entry, &access, Arrival::Restored);
            }
        }
        let content = self
            .index
            .lock()
            .get(id)
            .filter(|entry| entry.version == head.version)
            .map(|entry| entry.content.clone());
        let content = content.filter(|content| content.is_some() == description.slices.is_some());
        Ok(content.map(|content| Object {
            head,
            body: content.map_or(Body::Whole(body), Body::Sliced),
        }))
    }

    fn find_slices(&self, id: Id, version: u64, slices: &Slices) -> Result<Content, Damage> {
        let content = Content::new(
            Some(slices.length),
            slices
                .validator
                .as_deref()
                .map(record::field_value)
                .transpose()?,
        );
        let path = self.files.slices(id, version);
        let count = slices.length.div_ceil(SLICE);
        let mut state = content.state.lock();
        for (index, &digest) in (0..count).zip(&slices.digests) {
            state.slices.entry(index).or_default().digest = Some(digest);
        }
        for index in files::names_in(&path)
            .filter_map(|name| name.parse().ok())
            .filter(|&index| index < count)
        {
            state.set_on_disk(index, true);
        }
        // The fill that began it ran in an earlier process.
        state.next_fill = 1;
        drop(state);
        content
            .directory
            .get_or_init(|| SliceDirectory::new(path, self.jobs.clone()));
        Ok(content)
    }

    fn note_unreadable(&self, id: Id, version: u64, error: &io::Error) {
        let mut index = self.index.lock();
        if files::is_lost(error)
            && index
                .get(id)
                .is_some_and(|entry| entry.version == version && entry.unwritten.is_none())
        {
            index.remove(id);
            self.note_damage(&self.files.object(id), error);
        }
    }

    /// Keys are not held in memory, so this reads the head of every object that may be of the prefix's site.
    pub(super) fn remove_prefix(&self, prefix: &str) -> Vec<Id> {
        let (site, path) = split_url(prefix);
        let site = (!path.is_empty()).then(|| Id::of(site));
        let has_prefix = |&id: &Id| {
            let unwritten = self
                .index
                .lock()
                .get(id)
                .and_then(|entry| entry.unwritten.clone());
            let on_file = || Some(files::read_description(&self.files.object(id)).ok()?.0.key);
            unwritten
                .map(|object| object.head.key.text.clone())
                .or_else(on_file)
                .is_none_or(|key| key.starts_with(prefix))
        };
        let mut removed = Vec::new();
        for folder in 0..=u8::MAX {
            let candidates = self.index.lock().ids_in(folder, |entry| {
                entry.is_unread() || site.is_none_or(|site| entry.site == site)
            });
            let doomed = candidates
                .into_iter()
                .filter(|id| prefix.is_empty() || has_prefix(id));
            removed.extend(doomed.filter(|&id| self.remove_any_version(id)));
        }
        removed
    }

    /// An unread object's slices are found by the rebuild, as orphans.
    pub(super) fn remove_any_version(&self, id: Id) -> bool {
        self.index.lock().remove(id)
    }
}
