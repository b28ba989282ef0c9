//! The bytes of downloads that clients have had from the store since the start.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::base::traffic::Id;
use crate::cache::payload::Payload;
use crate::services::Entry;

const MAX_PARTS: usize = 65_536;

pub struct Savings(Mutex<Counts>);

struct Counts {
    by_part: LruCache<Id, u64>,
    /// The config bounds it.
    by_service: BTreeMap<String, u64>,
}

impl Default for Savings {
    fn default() -> Self {
        Self(Mutex::new(Counts {
            by_part: LruCache::new(MAX_PARTS),
            by_service: BTreeMap::new(),
        }))
    }
}

impl Savings {
    /// Counts a hit's bytes as they are sent.
    pub fn count(self: &Arc<Self>, service: &Arc<Entry>, part: Id, body: Payload) -> Payload {
        match body {
            Payload::Whole(bytes) => {
                self.add(service, part, bytes.len());
                Payload::Whole(bytes)
            }
            Payload::Pieces { pieces, left } => {
                let (savings, service) = (self.clone(), service.clone());
                let counted =
                    pieces.inspect_ok(move |piece| savings.add(&service, part, piece.len()));
                Payload::Pieces {
                    pieces: counted.boxed(),
                    left,
                }
            }
            other @ (Payload::Relayed(_) | Payload::Limited(_)) => other,
        }
    }

    fn add(&self, service: &Entry, part: Id, bytes: usize) {
        let mut counts = self.0.lock();
        let earlier = counts.by_part.get(&part).copied().unwrap_or(0);
        counts.by_part.insert(part, earlier + bytes as u64);
        *counts.by_service.entry(service.name.clone()).or_default() += bytes as u64;
    }

    pub fn of_part(&self, part: Id) -> u64 {
        self.0.lock().by_part.peek(&part).copied().unwrap_or(0)
    }

    pub fn of_service(&self, name: &str) -> u64 {
        self.0.lock().by_service.get(name).copied().unwrap_or(0)
    }
}
