//! Reads objects' files, to answer a request or to learn their keys for a purge.
//!
//! An object leaves the index only for a fault of its file, never for a passing shortage.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use tokio::time::timeout;

use super::files::{self, RecordSize};
use super::index::{Entry, Extras, Listed};
use super::open_files::OpenFile;
use super::page_cache;
use super::tier::{Disk, IO_TIMEOUT, in_blocks, sliced_cost};
use crate::base::clock;
use crate::base::traffic::{Id, Millis, split_url};
use crate::policy::{Access, Arrival};
use crate::semantics::vary::Codings;
use crate::store::body::Content;
use crate::store::directory::extent_named;
use crate::store::object::{Body, Head, Key, Object, SlicedBody, variant_id};
use crate::store::record::{self, Checked, Damage, ObjectDescription, Slices};
use crate::store::scope::{Purge, Reach};

/// How long a request just after a start waits for the files to be listed, before it is a miss.
const LISTING_TIMEOUT: Duration = Duration::from_millis(500);
/// A front of one part in this many of its body is not worth a copy of the body.
const NEGLIGIBLE_FRONT: usize = 64;

impl Disk {
    /// An error is a passing one, and the object may well be there.
    pub async fn find(
        self: &Arc<Self>,
        key: &Key,
        request: &HeaderMap,
    ) -> io::Result<Option<Arc<Object>>> {
        if !self.listed.is_cancelled()
            && timeout(LISTING_TIMEOUT, self.listed.cancelled())
                .await
                .is_err()
        {
            return Ok(None);
        }
        let mut candidates = self.index.lock().variants(key.id);
        while let Some(id) = candidates.pop() {
            let loaded = match self.load_cached(id) {
                None => self.blocking(move |disk| disk.load(id)).await??,
                cached => cached,
            };
            let Some(object) = loaded else {
                continue;
            };
            if object.head.answers(key, request) {
                return Ok(Some(object));
            }
            // Its Vary says which of the others is likely to be the one.
            let likely = [Codings::Any, Codings::AsAsked]
                .map(|codings| variant_id(key.id, object.head.selector_for(request, codings)));
            candidates.sort_by_key(|id| likely.contains(id));
        }
        Ok(None)
    }

    /// Those that can be read now.
    pub async fn variants(self: &Arc<Self>, key: &Key) -> Vec<Arc<Object>> {
        let ids = self.index.lock().variants(key.id);
        let load_all = |disk: &Self| -> Vec<_> {
            ids.into_iter()
                .filter_map(|id| disk.load(id).ok()?)
                .collect()
        };
        let mut loaded = self.blocking(load_all).await.unwrap_or_default();
        loaded.retain(|object| object.head.key == *key);
        loaded
    }

    /// Gives the ids of what it removed. An unread object's extents are left to the rebuild, which
    /// finds them as orphans.
    pub async fn purge(self: &Arc<Self>, purge: &Purge, reach: Reach) -> Vec<Id> {
        _ = timeout(IO_TIMEOUT, self.listed.cancelled()).await;
        match purge.url() {
            Some(url) if reach == Reach::All => {
                let mut index = self.index.lock();
                let mut variants = index.variants(url);
                variants.retain(|&id| index.remove(id));
                variants
            }
            _ => {
                let disk = self.clone();
                let purge = purge.clone();
                tokio::task::spawn_blocking(move || disk.remove_covered(&purge, reach))
                    .await
                    .unwrap_or_default()
            }
        }
    }

    fn load(&self, id: Id) -> io::Result<Option<Arc<Object>>> {
        let version = match self.index.lock().get(id) {
            None => return Ok(None),
            Some(entry) => match entry.unwritten() {
                Some(object) => return Ok(Some(object.clone())),
                None => entry.version,
            },
        };
        let loaded = files::read(&self.files.object(id))
            .and_then(|file| self.decode(id, &record::check(&file)?));
        match loaded {
            Ok(object) => Ok(object.map(Arc::new)),
            Err(error) if files::is_passing(&error) => Err(error),
            Err(error) => {
                self.remove_unreadable(id, version, &error);
                Ok(None)
            }
        }
    }

    /// Never blocks. `None` says nothing of the object: [`Self::load`] has to tell.
    fn load_cached(&self, id: Id) -> Option<Arc<Object>> {
        let unwritten = {
            let mut index = self.index.lock();
            // The first read of an object lists its folder.
            let entry = index.get(id).filter(|entry| !entry.is_unread())?;
            entry.unwritten().cloned()
        };
        unwritten.or_else(|| {
            let object = self.read_again(id).or_else(|| self.open_and_keep(id));
            object.map(Arc::new)
        })
    }

    fn open_and_keep(&self, id: Id) -> Option<Object> {
        let file = self.files.open_cached(&self.files.object(id))?;
        let bytes = page_cache::read(&file)?;
        let record = record::check(&bytes).ok()?;
        let object = self.decode(id, &record).ok()??;
        let open = OpenFile {
            file,
            digest: record.digest,
            head: object.head.clone(),
            is_sliced: object.sliced().is_some(),
        };
        self.open_files.keep(id, open);
        Some(object)
    }

    fn read_again(&self, id: Id) -> Option<Object> {
        let open = self.open_files.get(id)?;
        let bytes = page_cache::read(&open.file)?;
        let record = record::check(&bytes).ok()?;
        if record.digest != open.digest {
            return None;
        }
        let whole = (!open.is_sliced).then(|| body_alone(&record));
        self.join(open.head.clone(), whole)
    }

    fn decode(&self, id: Id, record: &Checked) -> io::Result<Option<Object>> {
        let body = record.body.len() as u64;
        let size = RecordSize {
            file: record.front_length() as u64 + body,
            body,
        };
        self.adopt(id, &record.description()?, body_alone(record), size)
    }

    /// Makes an object of a file, and enters it in the index if only its name was known. `None` if
    /// the index has moved on since the file was read.
    pub(super) fn adopt(
        &self,
        id: Id,
        description: &ObjectDescription,
        body: Bytes,
        size: RecordSize,
    ) -> io::Result<Option<Object>> {
        let head = description.head()?;
        if head.id() != id || head.version == Entry::UNREAD {
            return Err(Damage::Description.into());
        }
        if self.index.lock().is_unread(id) {
            if description.shows_unseen_step() {
                clock::distrust_earlier_times();
            }
            self.index_file(&head, description.slices.as_ref(), size)?;
        }
        Ok(self.join(head, description.slices.is_none().then_some(body)))
    }

    /// Gives a head its body: the one from its file, or else the extents that the index knows.
    fn join(&self, head: Head, whole: Option<Bytes>) -> Option<Object> {
        let mut index = self.index.lock();
        let entry = index
            .get(head.id())
            .filter(|entry| entry.version == head.version)?;
        let body = match (entry.sliced(), whole) {
            (Some(sliced), None) => Body::Sliced(sliced.clone()),
            (None, Some(bytes)) => Body::Whole(bytes),
            _ => return None,
        };
        Some(Object { head, body })
    }

    fn index_file(&self, head: &Head, slices: Option<&Slices>, size: RecordSize) -> io::Result<()> {
        let sliced = slices
            .map(|slices| self.find_slices(head, slices))
            .transpose()?;
        let cost = match &sliced {
            Some(sliced) => sliced_cost(sliced.content.on_disk()),
            None => in_blocks(size.file),
        };
        let access = Access {
            size: cost,
            ..head.access(Id::default(), &self.settings.preferred_hosts)
        };
        let extras = Extras {
            unwritten: None,
            listed: Listed::of(head, size.body),
            sliced,
        };
        let entry = Entry::new(head.version, head.place.host, extras);
        let mut index = self.index.lock();
        // A purge, a new version or another reader may have come first.
        if index.is_unread(access.id) {
            index.insert(entry, &access, Arrival::Restored);
        }
        Ok(())
    }

    /// The head's file does not list the extents. Those held are those with a file in the folder.
    fn find_slices(&self, head: &Head, slices: &Slices) -> io::Result<Arc<SlicedBody>> {
        let validator = slices
            .validator
            .as_deref()
            .map(record::field_value)
            .transpose()?;
        let content = Content::new(Some(slices.length), validator);
        content.restore_digests(&slices.digests);
        let directory = self.directory(head.id(), head.version);
        for name in files::names_in(directory.path())? {
            if let Some(span) = extent_named(&name, slices.length) {
                content.note_on_disk(span);
            }
        }
        Ok(Arc::new(SlicedBody {
            directory: directory.into(),
            ..SlicedBody::new(content)
        }))
    }

    pub(super) fn remove_unreadable(&self, id: Id, version: u64, error: &io::Error) {
        let mut index = self.index.lock();
        if index
            .get(id)
            .is_some_and(|entry| entry.version == version && entry.unwritten().is_none())
        {
            index.remove(id);
            self.note_damage(&self.files.object(id), error);
        }
    }

    /// Keys are not held in memory, so this reads the head of every object that may be of the
    /// purge's URL or site.
    fn remove_covered(&self, purge: &Purge, reach: Reach) -> Vec<Id> {
        let is_everything = reach == Reach::All && *purge == Purge::Prefix(String::new());
        let remove = |&id: &Id| {
            // What cannot be read goes too: a purge may take too much, but never too little.
            let matches = is_everything
                || self
                    .key_and_arrival(id)
                    .is_none_or(|(key, received)| purge.covers(&key) && reach.includes(received));
            matches && self.index.lock().remove(id)
        };
        if let Some(url) = purge.url() {
            let candidates = self.index.lock().variants(url);
            return candidates.into_iter().filter(remove).collect();
        }
        let (site, path) = split_url(purge.stem());
        // A prefix that ends before the path could match several sites.
        let site = (!path.is_empty()).then(|| Id::of(site));
        let may_match =
            |entry: &Entry| entry.is_unread() || site.is_none_or(|site| entry.site == site);
        let mut removed = Vec::new();
        for folder in 0..=u8::MAX {
            let candidates = self.index.lock().ids_in(folder, may_match);
            removed.extend(candidates.into_iter().filter(remove));
        }
        removed
    }

    fn key_and_arrival(&self, id: Id) -> Option<(Arc<str>, Millis)> {
        let unwritten = self
            .index
            .lock()
            .get(id)
            .and_then(|entry| entry.unwritten().cloned());
        if let Some(object) = unwritten {
            return Some((object.head.key.text.clone(), object.head.freshness.received));
        }
        let description = files::read_front(&self.files.object(id)).ok()?.description;
        let received = description.freshness().received;
        Some((description.key, received))
    }
}

/// As it was read, a body keeps its record's front alive, which the memory tiers do not count.
fn body_alone(record: &Checked) -> Bytes {
    if record.front_length() > record.body.len() / NEGLIGIBLE_FRONT {
        Bytes::copy_from_slice(&record.body)
    } else {
        record.body.clone()
    }
}
