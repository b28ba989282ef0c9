//! The prefetches that have started and not yet finished. No URL is among them twice.

use hashlink::LinkedHashMap;

use super::messages::{Link, Prefetch, Reason};
use crate::base::traffic::{Id, Millis};

/// A prefetch that is never reported finished gives up its place after this long.
const TIMEOUT: Millis = 300_000;

/// A link takes this much at once however little is known of it: ten initial windows.
const LEAST_ROOM: u64 = 140 << 10;
/// Once no page is on its way, prefetches may take this much of the link's time at once.
const HORIZON: Millis = 300;

struct Fetch {
    started: Millis,
    client: Id,
    size: u64,
    reason: Reason,
}

/// The oldest first.
#[derive(Default)]
pub struct InFlight(LinkedHashMap<Id, Fetch>);

impl InFlight {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn guesses(&self) -> usize {
        self.0
            .values()
            .filter(|fetch| fetch.reason == Reason::Guess)
            .count()
    }

    /// Whether another would fit on the link. Beside a page, that is what it carries in a round trip:
    /// any more would stand in a queue ahead of the page.
    pub fn leaves_room(&self, link: &Link, is_page_coming: bool) -> bool {
        let time = if is_page_coming {
            link.rtt
        } else {
            link.rtt.max(HORIZON)
        };
        let room = (link.known_rate.saturating_mul(time) / 1000).max(LEAST_ROOM);
        // A large object is in flight only a window at a time.
        let sizes = self
            .0
            .values()
            .map(|fetch| fetch.size.min(room.div_ceil(2)));
        sizes.sum::<u64>() < room
    }

    /// Those that were started for this client's page, or for its next.
    pub fn for_client(&self, client: Id) -> impl Iterator<Item = Id> {
        self.select(client, &[Reason::Part, Reason::Preload, Reason::Guess])
    }

    pub fn parts_for(&self, client: Id) -> impl Iterator<Item = Id> {
        self.select(client, &[Reason::Part, Reason::Preload])
    }

    fn select(&self, client: Id, reasons: &[Reason]) -> impl Iterator<Item = Id> {
        let fetches = self.0.iter();
        fetches
            .filter(move |(_, fetch)| fetch.client == client && reasons.contains(&fetch.reason))
            .map(|(&url, _)| url)
    }

    pub fn contains(&self, url: Id) -> bool {
        self.0.contains_key(&url)
    }

    pub fn start(&mut self, prefetch: &Prefetch, now: Millis) {
        let fetch = Fetch {
            started: now,
            client: Id::of_client(prefetch.client),
            size: prefetch.size,
            reason: prefetch.reason,
        };
        let earlier = self.0.insert(prefetch.id, fetch);
        debug_assert!(earlier.is_none());
    }

    /// The prefetch may have timed out already.
    pub fn finish(&mut self, url: Id) {
        self.0.remove(&url);
    }

    /// Time counts in either direction, so a clock that is set back holds no place for ever.
    pub fn expire(&mut self, now: Millis) {
        while let Some((_, oldest)) = self.0.front()
            && now.abs_diff(oldest.started) > TIMEOUT
        {
            self.0.pop_front();
        }
    }
}
