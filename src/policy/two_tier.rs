//! The default: a small LRU tier, above a tier that evicts whatever promises the fewest requests
//! for its size.
//!
//! The short-term tier gives a newcomer time to be requested again. In the long-term tier an
//! object's score changes as it ages, so no heap can hold the order. Eviction scores a random
//! sample instead, and keeps the runners-up in a pool, as Redis does.
//!
//! `entries` holds both tiers, and `used` is the sum of their sizes. An entry is marked short-term
//! exactly while it is in that queue. A held object's record is in its entry, and goes back to
//! `history` when the object leaves.

use std::sync::Arc;

use indexmap::IndexMap;

use super::expected::Expected;
use super::hit_density::HitDensity;
use super::interface::{Access, Arrival, Policy, Usage};
use super::pool::{POOL_SIZE, Pool};
use super::queue::Queue;
use super::settings::{HISTORY_RECORDS, Objective, Settings};
use super::window::Window;
use crate::base::traffic::Id;
use crate::learn::Model;
use crate::learn::features::{self, Traits};
use crate::learn::history::{History, Record};
use crate::learn::horizons::Horizons;

/// Objects are sampled in runs of neighbours, which costs a large cache few trips to memory.
const RUN_LENGTH: usize = 8;
const RUNS_PER_SAMPLE: usize = 4;
/// A predicted request comes within seconds, so it counts for more than one somewhere in the
/// window.
const URGENCY: f32 = 4.0;
/// What a score is multiplied by for a host in `cache.prefer`.
const PREFERENCE: f32 = 16.0;
/// The short-term tier is one part in this many of the capacity. Prefetched objects need more room
/// to wait in.
const SHORT_TERM_PARTS: u64 = 50;
const SHORT_TERM_PARTS_WITH_PREFETCH: u64 = 10;
/// A tenth of a disk could hold all the small objects that `cache.disk_objects` allows, and the
/// model would then never be asked.
const MOST_SHORT_TERM: usize = 16_384;
/// In mean sizes. A larger object has a probation of this share of the window after each request.
const RARE_SIZE: f32 = 64.0;
const PROBATION: f32 = 0.125;
/// How much more it then counts, if it takes all of the cache.
const PROBATION_WEIGHT: f32 = 12.0;
/// A model is used if its longest window is within this factor of the cache's, or is `AMPLE_WINDOW`
/// requests.
const MAX_WINDOW_SHORTFALL: f32 = 8.0;
const AMPLE_WINDOW: f32 = 4096.0;

struct Entry {
    record: Record,
    /// Predictors name an object by this, whichever variant of it is held.
    url: Id,
    size: u64,
    fetch_ms: u16,
    is_page: bool,
    is_preferred: bool,
    is_short_term: bool,
}

/// An object on its way out, which may yet be put back.
struct Victim {
    id: Id,
    entry: Entry,
}

pub struct TwoTier {
    capacity: u64,
    short_capacity: u64,
    objective: Objective,
    used: u64,
    /// Both tiers.
    entries: IndexMap<Id, Entry, foldhash::fast::RandomState>,
    short_term: Queue,
    history: History,
    expected: Expected,
    window: Window,
    horizons: Horizons,
    /// From the model's classifiers for the present window. Without them, decayed counts give the score.
    ranker: Option<HitDensity>,
    /// Of long-term objects only.
    pool: Pool,
    random: fastrand::Rng,
}

impl TwoTier {
    pub fn new(settings: &Settings) -> Self {
        let parts = if settings.prefetching {
            SHORT_TERM_PARTS_WITH_PREFETCH
        } else {
            SHORT_TERM_PARTS
        };
        Self {
            capacity: settings.capacity,
            short_capacity: settings.capacity / parts,
            objective: settings.objective,
            used: 0,
            entries: IndexMap::default(),
            short_term: Queue::default(),
            history: History::new(HISTORY_RECORDS),
            expected: Expected::default(),
            window: Window::new(settings.capacity),
            horizons: Horizons::default(),
            ranker: None,
            pool: Pool::default(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// The requests to be expected within the window, over what the object costs under the
    /// objective.
    fn score(&self, entry: &Entry) -> f32 {
        let density = match &self.ranker {
            Some(ranker) => {
                let traits = Traits {
                    size: entry.size,
                    fetch_ms: entry.fetch_ms.into(),
                    is_page: entry.is_page,
                };
                ranker.of(&features::rich(&entry.record, &traits, &self.history))
            }
            None => entry.record.rate(&self.history),
        };
        let requests = density * self.window.requests() * self.probation(entry);
        let expected = self.expected.weight(entry.url) * URGENCY;
        let preference = if entry.is_preferred { PREFERENCE } else { 1.0 };
        (requests + expected) * preference
            / self.objective.cost(entry.size, self.window.mean_size())
    }

    /// What stands in for the short-term tier, for an object that is too large for it. Training
    /// meets few of such a size, and they often come in bursts. The model also overrates what one
    /// displaces, since a popular victim loses only one hit before it is back.
    fn probation(&self, entry: &Entry) -> f32 {
        let size = entry.size as f32;
        let is_rare = size > RARE_SIZE * self.window.mean_size();
        let is_recent =
            (entry.record.age(self.history.now()) as f32) < PROBATION * self.window.requests();
        if is_rare && is_recent {
            1.0 + PROBATION_WEIGHT * size / self.capacity as f32
        } else {
            1.0
        }
    }

    /// Puts the object at `index` in the pool, if it is long-term and scores low enough.
    fn nominate(&mut self, index: usize) {
        let Some((&id, entry)) = self.entries.get_index(index) else {
            return;
        };
        if !entry.is_short_term {
            self.pool.offer(id, self.score(entry));
        }
    }

    /// Scores the runners-up again, since they have aged and may have been requested or removed.
    fn rescore_pool(&mut self) {
        let mut earlier = [None; POOL_SIZE];
        for (index, id) in earlier.iter_mut().zip(self.pool.drain()) {
            *index = self.entries.get_index_of(&id);
        }
        for index in earlier.into_iter().flatten() {
            self.nominate(index);
        }
    }

    /// Samples the long-term tier, and takes out the lowest object that the pool then knows.
    fn take_lowest(&mut self) -> Option<Victim> {
        let held = self.entries.len();
        if held > self.short_term.len() {
            for _ in 0..RUNS_PER_SAMPLE {
                let start = self.random.usize(..held);
                for index in start..start + RUN_LENGTH.min(held) {
                    self.nominate(index % held);
                }
            }
        }
        if self.pool.is_empty() {
            // The sample met no long-term object. The oldest of the short-term tier stands in.
            let oldest = self.graduate()?;
            self.nominate(oldest);
        }
        let id = self.pool.pop_lowest()?;
        let entry = self.take(id)?;
        Some(Victim { id, entry })
    }

    /// Moves the oldest object of the short-term tier to the long-term tier, and gives its index.
    fn graduate(&mut self) -> Option<usize> {
        let id = self.short_term.pop_id()?;
        let (index, _, entry) = self.entries.get_full_mut(&id)?;
        debug_assert!(entry.is_short_term);
        entry.is_short_term = false;
        Some(index)
    }

    fn take(&mut self, id: Id) -> Option<Entry> {
        let entry = self.entries.swap_remove(&id)?;
        self.used -= entry.size;
        if entry.is_short_term {
            let queued = self.short_term.remove(id);
            debug_assert!(queued.is_some());
        }
        Some(entry)
    }

    /// Adds an object that is not held, and gives its index.
    fn put(&mut self, id: Id, entry: Entry) -> usize {
        self.used += entry.size;
        let (index, replaced) = self.entries.insert_full(id, entry);
        debug_assert!(replaced.is_none(), "its bytes would count twice");
        index
    }

    fn make_room(&mut self, victims: &mut Vec<Id>) {
        let mut taken = Vec::new();
        while self.used > self.capacity {
            let Some(lowest) = self.take_lowest() else {
                break;
            };
            taken.push(lowest);
        }
        // A large victim can free so much that the small ones before it need not have gone.
        for Victim { id, entry } in taken.into_iter().rev() {
            if self.used + entry.size <= self.capacity {
                self.put(id, entry);
            } else {
                self.history.keep(id, entry.record);
                victims.push(id);
            }
        }
    }

    fn choose_ranker(&mut self) {
        let window = self.window.requests();
        // A short log knows only short windows, in which recency is all. The decayed counts serve a
        // large cache better.
        let needed = (window / MAX_WINDOW_SHORTFALL).min(AMPLE_WINDOW);
        self.ranker = if self.horizons.longest_window() as f32 >= needed {
            HitDensity::new(&self.horizons, window)
        } else {
            None
        };
    }
}

impl Policy for TwoTier {
    fn hit(&mut self, access: &Access) {
        if self.window.count(access.size) {
            self.choose_ranker();
        }
        let Some(entry) = self.entries.get_mut(&access.id) else {
            self.history
                .count_kept(access.id, access.client, access.place);
            return;
        };
        self.history
            .count(&mut entry.record, access.client, access.place);
        if entry.is_short_term {
            self.short_term.move_to_back(access.id);
        }
    }

    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        let Access { id, size, .. } = *access;
        self.remove(id);
        if arrival == Arrival::Requested {
            self.hit(access);
        }
        if size > self.capacity {
            victims.push(id);
            return;
        }
        let is_full = self.used + size > self.capacity;
        if is_full {
            self.rescore_pool();
        }

        let is_short_term = size <= self.short_capacity;
        let entry = Entry {
            record: self.history.take(id),
            url: access.url,
            size,
            fetch_ms: access.fetch_ms.try_into().unwrap_or(u16::MAX),
            is_page: access.is_page,
            is_preferred: access.preferred,
            is_short_term,
        };
        // A newcomer to the long-term tier stands for eviction at once, so it need not displace a
        // better object.
        let index = self.put(id, entry);
        if is_short_term {
            self.short_term.push(id, size, ());
        } else if is_full {
            self.nominate(index);
        }
        while self.short_term.bytes() > self.short_capacity
            || self.short_term.len() > MOST_SHORT_TERM
        {
            if let Some(index) = self.graduate()
                && is_full
            {
                self.nominate(index);
            }
        }
        self.make_room(victims);
    }

    fn evict(&mut self) -> Option<Id> {
        self.rescore_pool();
        let Victim { id, entry } = self.take_lowest()?;
        self.history.keep(id, entry.record);
        Some(id)
    }

    fn remove(&mut self, id: Id) {
        if let Some(entry) = self.take(id) {
            self.history.keep(id, entry.record);
        }
    }

    fn usage(&self) -> Usage {
        Usage {
            short_term: self.short_term.bytes(),
            long_term: self.used - self.short_term.bytes(),
        }
    }

    fn expect(&mut self, url: Id, weight: f32) {
        self.expected.set(url, weight);
    }

    fn set_model(&mut self, model: &Arc<Model>) {
        self.horizons = model.horizons.clone();
        self.choose_ranker();
    }
}
