//! How objects enter the tiers.
//!
//! Each way in checks for a purge both before and after, so that neither order of events lets a
//! purged object stay.

use std::sync::Arc;

use super::body::SLICE;
use super::object::{Body, Object};
use super::tiers::{FillContext, Store};
use crate::policy::Arrival;
use crate::semantics::uncached::Uncached;

impl Store {
    /// Whether there is a place for a body of this length, or of an unknown one.
    pub fn check_room(&self, length: Option<u64>) -> Result<(), Uncached> {
        match length {
            _ if self.fills.is_full() => Err(Uncached::Busy),
            Some(length) if length > self.fills.largest_in_memory && !self.keeps_parts(length) => {
                Err(Uncached::TooLarge)
            }
            _ => Ok(()),
        }
    }

    /// Whether extents of a body of this length can be stored without the rest.
    pub fn keeps_parts(&self, length: u64) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.accepts(length))
    }

    /// Stores a whole object, or the new head of a revalidated one, for every node.
    pub async fn insert(self: &Arc<Self>, object: &Arc<Object>, context: FillContext) {
        self.insert_here(object, context).await;
        if !self.shares(&object.head.key) || self.is_purged(object, context) {
            return;
        }
        let store = self.clone();
        let object = object.clone();
        self.fills.spawn(async move {
            if let Some(shared) = &store.shared {
                shared
                    .put(&object, || store.is_purged(&object, context))
                    .await;
            }
        });
    }

    /// In this node's own tiers only.
    pub(super) async fn insert_here(&self, object: &Arc<Object>, context: FillContext) {
        let access = self.access(&object.head, context.client);
        self.apply_hits();
        if object.content().is_none() {
            // An older body that is still arriving must not replace this one when it ends.
            self.filling
                .remove_if(access.id, |other| !other.has_body_of(object));
        }
        self.unless_purged(object, context, || match &object.body {
            Body::Whole(body) if body.len() as u64 <= self.fills.largest_in_memory => {
                self.memory.insert(object.clone(), access, context.arrival);
            }
            // Too large for memory, where an older version would hide it.
            Body::Whole(_) => _ = self.memory.remove_if(access.id, |_| true),
            // If its body is still arriving, the fill is to commit this newer head.
            Body::Sliced(_) => self.filling.replace(object),
        });
        if let Some(disk) = &self.disk {
            let room = disk.reserve(object).await;
            // The disk's policy heard of the request for a large object when its first extent came.
            let is_large = object.length().is_none_or(|length| length > SLICE);
            let arrival = if is_large {
                Arrival::Restored
            } else {
                context.arrival
            };
            self.unless_purged(object, context, || disk.put(object, room, access, arrival));
        }
    }

    /// Runs `enter`, which puts the object in a tier, and undoes that if a purge has come between.
    pub(super) fn unless_purged(
        &self,
        object: &Object,
        context: FillContext,
        enter: impl FnOnce(),
    ) {
        if !self.is_purged(object, context) {
            enter();
        }
        if self.is_purged(object, context) {
            self.discard(object);
        }
    }

    pub(super) fn is_purged(&self, object: &Object, context: FillContext) -> bool {
        self.purges.covers(&object.head.key.text, context.began)
    }
}
