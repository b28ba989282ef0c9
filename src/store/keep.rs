//! How objects enter the tiers and move between them. Each way in checks for a purge both before and after, so
//! that neither order of events lets a purged object stay.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::content::{Content, SLICE};
use super::fill::{Fill, FillBody};
use super::object::{Body, Head, Object};
use super::reader::Interest;
use super::{FillContext, Store};
use crate::base::traffic::Id;
use crate::policy::Arrival;
use crate::semantics::conditional::strong_validator;
use crate::semantics::storing::Uncached;

const MAX_FILLS: usize = 8192;
/// A large object returns to memory when it is found on disk this often.
const FINDS_TO_PROMOTE: u32 = 2;

impl Store {
    /// Whether there is a place for a body of this length, or of an unknown one.
    pub fn check_room(&self, length: Option<u64>) -> Result<(), Uncached> {
        match length {
            _ if self.tasks.len() >= MAX_FILLS => Err(Uncached::Busy),
            Some(length) if length > self.largest_in_memory && !self.keeps_parts(length) => {
                Err(Uncached::TooLarge)
            }
            _ => Ok(()),
        }
    }

    /// Whether slices of a body of this length can be stored without the rest.
    pub fn keeps_parts(&self, length: u64) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.accepts(length))
    }

    /// Starts storing `span` of a body as it arrives. The object can be found and read at once.
    pub fn begin_fill(
        self: &Arc<Self>,
        head: Head,
        (feed, span, length): (FillBody, Range<u64>, Option<u64>),
        honours_ranges: Option<bool>,
        visit: FillContext,
    ) -> (Arc<Object>, Interest) {
        let validator = strong_validator(&head.fields.unpack())
            .cloned()
            .filter(|_| head.status == http::StatusCode::OK);
        let content = Arc::new(Content::new(length, validator));
        let object = Arc::new(Object {
            head,
            body: Body::Sliced(content.clone()),
        });
        let interest = Interest::new(&content);
        let mut state = content.state.lock();
        state.honours_ranges = honours_ranges;
        let fill = Fill::claim(self, &object, &content, &mut state, span.clone(), visit);
        drop(state);
        self.unless_purged(&object, visit, || drop(self.filling.insert(object.clone())));
        fill.start(feed, span, true);
        (object, interest)
    }

    /// Stores a whole object, or the new head of a revalidated one.
    pub async fn keep(self: &Arc<Self>, object: &Arc<Object>, visit: FillContext) {
        self.keep_here(object, visit).await;
        if self.shared.is_some() && !self.purges.covers(&object.head.key.text, visit.began) {
            let (store, object) = (self.clone(), object.clone());
            self.tasks.spawn(async move {
                let is_purged = || store.purges.covers(&object.head.key.text, visit.began);
                store.shared.as_ref()?.put(&object, is_purged).await
            });
        }
    }

    pub(super) async fn keep_here(&self, object: &Arc<Object>, visit: FillContext) {
        let access = self.access(&object.head, visit.client);
        self.apply_hits();
        if object.content().is_none() {
            // An older body that is still arriving must not replace this one when it ends.
            self.filling
                .remove_if(access.id, |other| other.head.version != object.head.version);
        }
        self.unless_purged(object, visit, || match &object.body {
            Body::Whole(body) if body.len() as u64 <= self.largest_in_memory => {
                self.memory.insert(object.clone(), access, visit.arrival);
            }
            Body::Whole(_) => _ = self.memory.remove_if(access.id, |_| true),
            Body::Sliced(_) => self.filling.replace(object),
        });
        if let Some(disk) = &self.disk {
            let room = disk.reserve(object).await;
            // The disk's policy heard of the request for a large object when its first slice came.
            let is_large = object.length().is_none_or(|length| length > SLICE);
            let arrival = if is_large {
                Arrival::Restored
            } else {
                visit.arrival
            };
            self.unless_purged(object, visit, || disk.put(object, room, access, arrival));
        }
    }

    /// Removes this body from the node, wherever it is, and leaves any newer one.
    pub fn discard(&self, object: &Object) {
        let (id, version) = (object.head.id(), object.head.version);
        self.filling
            .remove_if(id, |other| other.head.version == version);
        self.memory
            .remove_if(id, |other| other.head.version == version);
        self.disk
            .iter()
            .for_each(|disk| disk.remove_version(id, version));
    }

    fn unless_purged(&self, object: &Object, visit: FillContext, enter: impl FnOnce()) {
        let is_purged = || self.purges.covers(&object.head.key.text, visit.began);
        if !is_purged() {
            enter();
        }
        if is_purged() {
            self.discard(object);
        }
    }

    /// The object with this body as it now stands, unless it has been purged or superseded.
    pub(super) fn filling_version(&self, object: &Object) -> Option<Arc<Object>> {
        self.filling
            .get(object.head.id())
            .filter(|current| current.head.version == object.head.version)
    }

    /// Ends a first fill, which leaves `object`: whole, or in slices on disk.
    pub(super) async fn complete(self: &Arc<Self>, object: Arc<Object>, visit: FillContext) {
        let (id, version) = (object.head.id(), object.head.version);
        // A purge since the fill began has removed it from `filling`, however many others there have been.
        let visit = self.visit(visit.client, visit.arrival);
        if self.filling_version(&object).is_some() {
            self.memory.remove_if(id, |_| object.content().is_some());
            self.keep(&object, visit).await;
        }
        if self
            .filling
            .remove_if(id, |other| other.head.version == version)
            .is_none()
        {
            self.discard(&object);
        }
    }

    pub(super) async fn store_slice(
        &self,
        object: &Arc<Object>,
        index: u64,
        bytes: Bytes,
        digest: u64,
        visit: FillContext,
    ) -> bool {
        let (Some(disk), Some(content)) = (&self.disk, object.content()) else {
            return false;
        };
        let access = self.access(&object.head, visit.client);
        if content.directory.get().is_none()
            && disk.accepts(content.length().unwrap_or(0))
            && let Some(current) = self.filling_version(object)
        {
            self.apply_hits();
            self.unless_purged(object, visit, || {
                disk.begin(&current, content, access, visit.arrival)
            });
        }
        let is_stored = content.directory.get().is_some()
            && disk.write_slice(object, index, bytes, digest, access).await;
        if !is_stored {
            disk.remove_version(access.id, object.head.version);
        }
        is_stored
    }

    pub(super) async fn read_slice(
        &self,
        object: &Object,
        content: &Content,
        index: u64,
    ) -> Option<Bytes> {
        self.disk.as_ref()?.read_slice(object, content, index).await
    }

    /// Brings an object that was found on disk back into memory.
    pub(super) fn promote(self: &Arc<Self>, object: &Arc<Object>) {
        let Some(length) = object
            .length()
            .filter(|&length| length <= self.largest_in_memory)
        else {
            return;
        };
        let Some(content) = object.content().cloned() else {
            return self.restore(object);
        };
        let is_due = {
            let mut state = content.state.lock();
            state.times_found = state.times_found.wrapping_add(1);
            state.times_found % (8 * FINDS_TO_PROMOTE) == FINDS_TO_PROMOTE && state.is_complete()
        };
        let slices = length.div_ceil(SLICE);
        if is_due
            && let Ok(room) = self
                .slices_in_flight
                .clone()
                .try_acquire_many_owned(slices as u32)
        {
            let (store, object) = (self.clone(), object.clone());
            self.tasks.spawn(async move {
                let (_room, mut whole) = (room, Vec::with_capacity(length as usize));
                for index in 0..slices {
                    whole.extend_from_slice(&store.read_slice(&object, &content, index).await?);
                }
                store.restore(&Arc::new(Object {
                    head: object.head.clone(),
                    body: Body::Whole(whole.into()),
                }));
                Some(())
            });
        }
    }

    /// Purges empty the disk first, so an object that is still there after this has not escaped one.
    fn restore(&self, object: &Arc<Object>) {
        let (id, version) = (object.head.id(), object.head.version);
        let is_current = || {
            self.disk
                .as_ref()
                .is_some_and(|disk| disk.holds_version(id, version))
        };
        if self.memory.table.get(id).is_none() && is_current() {
            self.apply_hits();
            self.memory.insert(
                object.clone(),
                self.access(&object.head, Id::default()),
                Arrival::Restored,
            );
            if !is_current() {
                self.memory
                    .remove_if(id, |other| other.head.version == version);
            }
        }
    }
}
