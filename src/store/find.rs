//! Finds objects, nearest tier first, and brings those that are wanted back into memory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderMap;

use super::body::SLICE;
use super::object::{Body, Key, Object, SlicedBody, variant_id};
use super::tiers::Store;
use crate::base::traffic::{Id, Millis};
use crate::policy::Arrival;
use crate::semantics::vary::{Codings, Selector};

/// A large object returns to memory when it is found on disk this often.
const FINDS_TO_PROMOTE: u32 = 2;
/// If the memory's policy does not keep it, it is tried again after this many finds.
const FINDS_BETWEEN_PROMOTIONS: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Memory,
    /// Its first response is still arriving, and it has not settled in another tier yet.
    Filling,
    Disk,
    Shared,
}

#[derive(Clone)]
pub struct Found {
    pub object: Arc<Object>,
    pub tier: Tier,
}

impl Store {
    pub fn find_in_memory(&self, key: &Key, request: &HeaderMap) -> Option<Found> {
        let object = self.memory.table.select(key, request)?;
        Some(Found {
            object,
            tier: Tier::Memory,
        })
    }

    /// The newest response in this node that suits the request, fresh or not. An error means that
    /// the disk may have one, and cannot be read just now.
    pub async fn find(
        self: &Arc<Self>,
        key: &Key,
        request: &HeaderMap,
    ) -> io::Result<Option<Found>> {
        // A fill enters its tier before it leaves this table, so in this order neither can be
        // missed.
        if let Some(object) = self.filling.select(key, request) {
            return Ok(Some(Found {
                object,
                tier: Tier::Filling,
            }));
        }
        if let Some(found) = self.find_in_memory(key, request) {
            return Ok(Some(found));
        }
        if let Some(disk) = self.disk.as_ref().filter(|disk| disk.may_hold(key.id))
            && let Some(object) = Box::pin(disk.find(key, request)).await?
        {
            self.promote(&object);
            return Ok(Some(Found {
                object,
                tier: Tier::Disk,
            }));
        }
        Ok(None)
    }

    /// What another node has stored, if it is newer than `ours`. This node then keeps it too.
    pub async fn find_shared(
        &self,
        key: &Key,
        request: &HeaderMap,
        ours: Option<&Found>,
    ) -> Option<Found> {
        debug_assert!(self.shares(key));
        let context = self.begin_fetch(Id::default(), Arrival::Restored);
        let object = Box::pin(self.shared.as_ref()?.find(key, request)).await?;
        let is_old = ours.is_some_and(|ours| {
            ours.object.head.freshness.received >= object.head.freshness.received
        });
        // A large object may have been on its way for long.
        if is_old || self.is_purged(&object, context) {
            return None;
        }
        Box::pin(self.insert_here(&object, context)).await;
        Some(Found {
            object,
            tier: Tier::Shared,
        })
    }

    /// Whether there is a shared tier, and this key is fit for it.
    pub fn shares(&self, key: &Key) -> bool {
        self.shared.is_some() && key.may_leave_node()
    }

    /// The id of the variant that this request would fetch, as far as the responses in memory tell.
    pub fn likely_variant(&self, key: &Key, request: &HeaderMap) -> Id {
        let known = self
            .filling
            .variants(key)
            .pop()
            .or_else(|| self.memory.table.variants(key).pop());
        let selector = known.map_or(Selector::ANY, |known| {
            known.head.selector_for(request, Codings::Any)
        });
        variant_id(key.id, selector)
    }

    /// Every stored response for a key, for people to look at.
    pub async fn variants(&self, key: &Key) -> Vec<Found> {
        let on_disk = match &self.disk {
            Some(disk) => disk.variants(key).await,
            None => Vec::new(),
        };
        let found_in = |tier| move |object| Found { object, tier };
        let mut found = Vec::new();
        found.extend(
            self.filling
                .variants(key)
                .into_iter()
                .map(found_in(Tier::Filling)),
        );
        found.extend(
            self.memory
                .table
                .variants(key)
                .into_iter()
                .map(found_in(Tier::Memory)),
        );
        found.extend(on_disk.into_iter().map(found_in(Tier::Disk)));
        found
    }

    /// Whether any request for `url` would surely be a hit. The disk, and responses with variants,
    /// take a real lookup to tell.
    pub fn is_surely_fresh(&self, url: Id, now: Millis) -> bool {
        let is_fresh = |object: &Object| {
            object.head.selector == Selector::ANY && object.head.freshness.is_fresh(now)
        };
        self.memory.table.any_variant(url, is_fresh) || self.filling.any_variant(url, is_fresh)
    }

    /// Whether this node has any variant of `url`, fresh or not.
    pub fn may_hold(&self, url: Id) -> bool {
        self.memory.table.any_variant(url, |_| true)
            || self.disk.as_ref().is_some_and(|disk| disk.may_hold(url))
    }

    /// Whether this node has anything of a site, fresh or not. `site` has its scheme and port.
    pub fn holds_site(&self, site: &str) -> bool {
        let site = Id::of(site);
        self.memory.holds_site(site) || self.disk.as_ref().is_some_and(|disk| disk.holds_site(site))
    }

    /// Brings an object that was found on disk back into memory.
    fn promote(self: &Arc<Self>, object: &Arc<Object>) {
        let Some(length) = object
            .length()
            .filter(|&length| length <= self.fills.largest_in_memory)
        else {
            return;
        };
        // A small object has just been read whole, so it returns at once.
        let Some(sliced) = object.sliced().cloned() else {
            return self.restore(object);
        };
        let times_found = sliced.times_found.fetch_add(1, Relaxed).wrapping_add(1);
        if times_found % FINDS_BETWEEN_PROMOTIONS == FINDS_TO_PROMOTE
            && sliced.content.is_complete()
            && let Some(room) = self.fills.reserve(length.div_ceil(SLICE))
        {
            let store = self.clone();
            let object = object.clone();
            self.fills.spawn(async move {
                if let Some(whole) = store.read_whole(&object, &sliced, length).await {
                    store.restore(&Arc::new(whole));
                }
                drop(room);
            });
        }
    }

    async fn read_whole(
        &self,
        object: &Object,
        sliced: &SlicedBody,
        length: u64,
    ) -> Option<Object> {
        let disk = self.disk.as_ref()?;
        let mut whole = Vec::with_capacity(length as usize);
        for span in sliced.content.extents_on_disk()? {
            whole.extend_from_slice(
                &disk
                    .read_extent(object.head.version, sliced, span)
                    .await
                    .ok()?,
            );
        }
        Some(Object {
            head: object.head.clone(),
            body: Body::Whole(whole.into()),
        })
    }

    /// Purges empty the disk first, so an object that is still there after this has not escaped
    /// one.
    fn restore(&self, object: &Arc<Object>) {
        let id = object.head.id();
        let is_current = || {
            self.disk
                .as_ref()
                .is_some_and(|disk| disk.holds_version(id, object.head.version))
        };
        if self.memory.table.get(id).is_none() && is_current() {
            self.apply_hits();
            let access = self.access(&object.head, Id::default());
            self.memory
                .insert(object.clone(), access, Arrival::Restored);
            if !is_current() {
                self.memory.remove_if(id, |other| other.has_body_of(object));
            }
        }
    }
}
