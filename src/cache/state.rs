//! What all requests to the cache share.

use std::sync::Arc;

use super::compression::Compression;
use super::downloads::Downloads;
use super::hit_for_miss::HitForMiss;
use super::lock::CacheLock;
use super::outages::Outages;
use super::prefetches::Prefetches;
use crate::base::traffic::{Id, Millis};
use crate::plan::Held;
use crate::semantics::uncached::Uncached;
use crate::store::{Key, Store};
use crate::telemetry::events::EventQueue;
use crate::upstream::Upstream;

pub struct Cache {
    pub store: Arc<Store>,
    pub(super) upstream: Arc<Upstream>,
    pub(super) lock: CacheLock,
    pub(super) hit_for_miss: HitForMiss,
    pub(super) outages: Outages,
    pub(super) compression: Arc<Compression>,
    pub(super) prefetches: Prefetches,
    pub(super) downloads: Downloads,
    /// For telling the prefetcher which request fields a response varies on.
    pub(super) events: Arc<EventQueue>,
}

impl Cache {
    pub fn new(store: Arc<Store>, upstream: Arc<Upstream>, events: Arc<EventQueue>) -> Self {
        Self {
            store,
            upstream,
            lock: CacheLock::default(),
            hit_for_miss: HitForMiss::default(),
            outages: Outages::default(),
            compression: Arc::default(),
            prefetches: Prefetches::default(),
            downloads: Downloads::default(),
            events,
        }
    }

    /// As far as memory tells. A copy on disk, or one with variants, may be fresh although this
    /// calls it stale.
    pub fn held(&self, url: Id, now: Millis) -> Held {
        if self.store.is_surely_fresh(url, now) || self.lock.contains(url) {
            Held::Fresh
        } else if self.store.may_hold(url) {
            Held::Stale
        } else {
            Held::Nothing
        }
    }

    /// Why the last response for this key was not stored, if that was lately.
    pub fn recent_refusal(&self, key: &Key, now: Millis) -> Option<Uncached> {
        self.hit_for_miss.recent(key.id, now)
    }
}
