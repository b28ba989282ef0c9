//! The prefetches and prefills that are running, so that a client which turns out to want one can
//! promote it.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::request::{CacheRequest, Purpose};
use crate::base::traffic::Id;
use crate::upstream::Promotion;

/// Those that have ended are dropped as the next one begins, so those in flight bound it.
#[derive(Default)]
pub struct Prefetches(Mutex<HashMap<Id, Weak<Promotion>>>);

impl Prefetches {
    /// `request` is about to fetch or to join the body under `key`.
    pub fn note(&self, key: Id, request: &CacheRequest) {
        if let Some(promotion) = &request.promotion {
            let mut running = self.0.lock();
            running.retain(|_, other| other.strong_count() > 0);
            running
                .entry(key)
                .or_insert_with(|| Arc::downgrade(promotion));
        } else if request.purpose == Purpose::Request {
            self.promote(key);
        }
    }

    fn promote(&self, key: Id) {
        let running = self.0.lock().get(&key).and_then(Weak::upgrade);
        if let Some(promotion) = running {
            tracing::debug!("joining a prefetch");
            promotion.promote();
        }
    }
}
