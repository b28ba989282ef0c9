//! Fetches whose heads have not arrived yet, which other requests for the same thing wait for; and the URLs for
//! which waiting is known to be useless.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use tokio_util::sync::CancellationToken;

use crate::base::traffic::{Id, Millis};
use crate::semantics::storing::Uncached;

#[derive(Clone, Default)]
pub struct CacheLock(Arc<DashMap<Id, CancellationToken, foldhash::fast::RandomState>>);

pub enum LockOutcome {
    WritePermit(WritePermit),
    /// Cancelled when the leader's response is stored, or will not be.
    Wait(CancellationToken),
}

/// Dropping it releases the waiters.
pub struct WritePermit {
    flights: CacheLock,
    id: Id,
}

impl CacheLock {
    pub fn join(&self, id: Id) -> LockOutcome {
        match self.0.entry(id) {
            Entry::Occupied(flight) => LockOutcome::Wait(flight.get().clone()),
            Entry::Vacant(vacant) => {
                vacant.insert(CancellationToken::new());
                LockOutcome::WritePermit(WritePermit {
                    flights: self.clone(),
                    id,
                })
            }
        }
    }

    pub fn contains(&self, id: Id) -> bool {
        self.0.contains_key(&id)
    }
}

impl Drop for WritePermit {
    fn drop(&mut self) {
        if let Some((_, landed)) = self.flights.0.remove(&self.id) {
            landed.cancel();
        }
    }
}

/// Why URLs were last not stored. A slot holds 32 bits of the URL's id, the minute, and the reason; a URL simply
/// overwrites another in its slot.
pub struct HitForMiss(Box<[AtomicU64]>);

const REMEMBERED_MINUTES: u64 = 10;
const MINUTE_BITS: u64 = 0xff_ffff;

impl Default for HitForMiss {
    fn default() -> Self {
        Self((0..1 << 16).map(|_| AtomicU64::new(0)).collect())
    }
}

impl HitForMiss {
    pub fn note(&self, url: Id, reason: Uncached, now: Millis) {
        let minute = (now / 60_000) & MINUTE_BITS;
        self.slot(url)
            .store(url.0 >> 32 << 32 | minute << 8 | reason as u64, Relaxed);
    }

    pub fn clear(&self, url: Id) {
        if self.slot(url).load(Relaxed) >> 32 == url.0 >> 32 {
            self.slot(url).store(0, Relaxed);
        }
    }

    pub fn recent(&self, url: Id, now: Millis) -> Option<Uncached> {
        let slot = self.slot(url).load(Relaxed);
        let minutes_ago = (now / 60_000).wrapping_sub(slot >> 8) & MINUTE_BITS;
        let is_current = slot >> 32 == url.0 >> 32 && minutes_ago < REMEMBERED_MINUTES;
        Uncached::ALL
            .get(usize::from(slot as u8))
            .copied()
            .filter(|_| is_current)
    }

    fn slot(&self, url: Id) -> &AtomicU64 {
        &self.0[usize::from(url.0 as u16)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_is_remembered_for_a_while() {
        let (refusals, url, now) = (
            HitForMiss::default(),
            Id::of("http://a/"),
            1_800_000_000_000,
        );
        refusals.note(url, Uncached::Private, now);

        assert_eq!(refusals.recent(url, now + 60_000), Some(Uncached::Private));
        assert_eq!(refusals.recent(url, now + 11 * 60_000), None);
        assert_eq!(refusals.recent(Id(url.0 ^ 1 << 40), now), None);
        refusals.clear(url);
        assert_eq!(refusals.recent(url, now), None);
    }
}
