//! Recent purges, so that a fetch that began before one cannot bring back what it removed.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::scope::Purge;

/// A fetch that outlasts more purges than this is taken to be covered by one of them.
const REMEMBERED: usize = 4096;

/// A moment, counted in purges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(u64);

#[derive(Default)]
pub struct Purges {
    count: AtomicU64,
    /// The newest is first.
    recent: Mutex<VecDeque<Purge>>,
}

impl Purges {
    pub fn epoch(&self) -> Epoch {
        Epoch(self.count.load(SeqCst))
    }

    pub fn record(&self, purge: Purge) {
        let mut recent = self.recent.lock();
        recent.truncate(REMEMBERED - 1);
        recent.push_front(purge);
        self.count.fetch_add(1, SeqCst);
    }

    /// Also true if there have been too many purges since to tell.
    pub fn covers(&self, key: &str, since: Epoch) -> bool {
        if self.epoch() == since {
            return false;
        }
        let recent = self.recent.lock();
        let count = (self.epoch().0 - since.0) as usize;
        count > recent.len() || recent.iter().take(count).any(|purge| purge.covers(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_later_purges_of_the_key_count() {
        let purges = Purges::default();
        purges.record(Purge::Url("http://a/1".into()));
        let began = purges.epoch();
        purges.record(Purge::Prefix("http://b/".into()));

        assert!(!purges.covers("http://a/1", began));
        assert!(purges.covers("http://b/1", began));

        (0..REMEMBERED).for_each(|_| purges.record(Purge::Url(String::new())));
        assert!(purges.covers("http://b/1", began));
    }
}
