//! Remembers the URLs whose responses are not stored, so that requests for them do not queue up
//! behind each other for nothing.
//!
//! It is only a hint. A URL that is forgotten costs one needless wait, and one that is mistaken for
//! another costs one fetch that could have been shared.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::base::traffic::{Id, Millis};
use crate::semantics::uncached::Uncached;

const REMEMBERED_MINUTES: u64 = 10;
/// From the top, a slot holds 32 bits of the URL's id, 24 of the minute, and 8 of the reason.
const ID_BITS: u64 = 0xffff_ffff << 32;
const MINUTE_BITS: u64 = 0xff_ffff;

/// A URL simply overwrites another in its slot.
pub struct HitForMiss(Box<[AtomicU64]>);

impl Default for HitForMiss {
    fn default() -> Self {
        Self((0..=u16::MAX).map(|_| AtomicU64::new(0)).collect())
    }
}

impl HitForMiss {
    pub fn note(&self, url: Id, reason: Uncached, now: Millis) {
        let minute = (now / 60_000) & MINUTE_BITS;
        let entry = url.0 & ID_BITS | minute << 8 | reason as u64;
        self.slot(url).store(entry, Relaxed);
    }

    pub fn clear(&self, url: Id) {
        if self.entry(url).is_some() {
            self.slot(url).store(0, Relaxed);
        }
    }

    /// Why this URL's response was not stored, if that was within `REMEMBERED_MINUTES`.
    pub fn recent(&self, url: Id, now: Millis) -> Option<Uncached> {
        let entry = self.entry(url)?;
        let minutes_ago = (now / 60_000).wrapping_sub(entry >> 8) & MINUTE_BITS;
        let reason = Uncached::ALL.get(usize::from(entry as u8))?;
        (minutes_ago < REMEMBERED_MINUTES).then_some(*reason)
    }

    fn entry(&self, url: Id) -> Option<u64> {
        let entry = self.slot(url).load(Relaxed);
        (entry & ID_BITS == url.0 & ID_BITS).then_some(entry)
    }

    /// The id's lowest 16 bits choose the slot, and its highest 32 tell whose entry is in it.
    fn slot(&self, url: Id) -> &AtomicU64 {
        &self.0[usize::from(url.0 as u16)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_is_remembered_for_a_while() {
        let refusals = HitForMiss::default();
        let url = Id::of("http://a/");
        let now = 1_800_000_000_000;
        refusals.note(url, Uncached::Private, now);

        assert_eq!(refusals.recent(url, now + 60_000), Some(Uncached::Private));
        assert_eq!(refusals.recent(url, now + 11 * 60_000), None);
        assert_eq!(refusals.recent(Id(url.0 ^ 1 << 40), now), None);
        refusals.clear(url);
        assert_eq!(refusals.recent(url, now), None);
    }
}
