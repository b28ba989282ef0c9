//! The prefetches that are running, so that a client which turns out to want one can promote it.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::base::traffic::Id;
use crate::upstream::Promotion;

/// It has one entry for each living [`Running`], so `prefetch.concurrency` bounds it.
#[derive(Default)]
pub struct Prefetches(Mutex<HashMap<Id, Arc<Promotion>>>);

pub struct Running<'a> {
    prefetches: &'a Prefetches,
    key: Id,
    pub promotion: Arc<Promotion>,
}

impl Prefetches {
    pub fn begin(&self, key: Id) -> Running<'_> {
        Running {
            prefetches: self,
            key,
            promotion: self.0.lock().entry(key).or_default().clone(),
        }
    }

    pub fn promote(&self, key: Id) {
        let running = self.0.lock().get(&key).cloned();
        if let Some(promotion) = running {
            tracing::debug!("joining a prefetch");
            promotion.promote();
        }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.prefetches.0.lock().remove(&self.key);
    }
}
