//! The default: a small LRU tier, above a tier that evicts whatever promises the fewest requests for its size.

use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexMap;

use super::queue::Queue;
use super::window::Window;
use super::{Access, Arrival, HISTORY_RECORDS, Objective, Policy, Settings, Usage};
use crate::base::traffic::Id;
use crate::learn::Model;
use crate::learn::classify::Svm;
use crate::learn::features::{self, Traits};
use crate::learn::history::{History, Record};
use crate::learn::horizons::Horizons;

/// Objects are sampled in runs of neighbours, which costs a large cache few trips to memory.
const RUN: usize = 8;
const RUNS: usize = 4;
/// The lowest objects of one eviction stand again in the next, so a small sample goes a long way.
const RUNNERS_UP: usize = 8;
/// A predicted request comes within seconds, so it counts for more than one somewhere in the window.
const URGENCY: f32 = 4.0;
const PREFERENCE: f32 = 16.0;

struct Entry {
    record: Record,
    url: Id,
    size: u64,
    fetch_ms: u16,
    is_page: bool,
    is_preferred: bool,
    is_short_term: bool,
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
    expected: HashMap<Id, f32>,
    window: Window,
    horizons: Horizons,
    ranker: Option<Svm>,
    /// Candidates for eviction with their worth, the lowest last.
    doomed: Vec<(f32, Id)>,
    random: fastrand::Rng,
}

impl TwoTier {
    pub fn new(settings: &Settings) -> Self {
        Self {
            capacity: settings.capacity,
            short_capacity: settings.capacity / if settings.prefetching { 10 } else { 50 },
            objective: settings.objective,
            used: 0,
            entries: IndexMap::default(),
            short_term: Queue::default(),
            history: History::new(HISTORY_RECORDS),
            expected: HashMap::default(),
            window: Window::new(settings.capacity),
            horizons: Horizons::default(),
            ranker: None,
            doomed: Vec::new(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// The requests to be expected within the window, over what the object costs under the objective.
    fn worth(&self, entry: &Entry) -> f32 {
        let now = self.history.now();
        let requests = match &self.ranker {
            Some(ranker) => {
                let traits = Traits {
                    size: entry.size,
                    fetch_ms: entry.fetch_ms.into(),
                    is_page: entry.is_page,
                };
                softplus(ranker.logit(&features::rich(&entry.record, &traits, now)))
            }
            None => entry.record.rate(now) * self.window.requests(),
        };
        let expected = self.expected.get(&entry.url).copied().unwrap_or(0.0) * URGENCY;
        (requests + expected) * if entry.is_preferred { PREFERENCE } else { 1.0 }
            / self.objective.cost(entry.size)
    }

    fn nominate(&mut self, index: usize) {
        let Some((&id, entry)) = self
            .entries
            .get_index(index)
            .filter(|(_, entry)| !entry.is_short_term)
        else {
            return;
        };
        let worth = self.worth(entry);
        let is_contender = self.doomed.len() < RUNNERS_UP || worth < self.doomed[0].0;
        if is_contender && self.doomed.iter().all(|&(_, other)| other != id) {
            if self.doomed.len() == RUNNERS_UP {
                self.doomed.remove(0);
            }
            let place = self.doomed.partition_point(|&(other, _)| other > worth);
            self.doomed.insert(place, (worth, id));
        }
    }

    /// Scores the runners-up again, since they have aged and may have been requested or removed.
    fn review_doomed(&mut self) {
        let mut earlier = [None; RUNNERS_UP];
        for (index, (_, id)) in earlier.iter_mut().zip(self.doomed.drain(..)) {
            *index = self.entries.get_index_of(&id);
        }
        earlier
            .into_iter()
            .flatten()
            .for_each(|index| self.nominate(index));
    }

    fn take_lowest(&mut self) -> Option<(Id, Entry)> {
        let held = self.entries.len();
        if held > self.short_term.len() {
            for _ in 0..RUNS {
                let start = self.random.usize(..held);
                (start..start + RUN.min(held)).for_each(|index| self.nominate(index % held));
            }
        }
        if self.doomed.is_empty() {
            // The sample met no long-term object. The oldest of the short-term tier stands in.
            let oldest = self.graduate()?;
            self.nominate(oldest);
        }
        let (_, id) = self.doomed.pop()?;
        Some((id, self.take(id)?))
    }

    /// Moves the oldest object of the short-term tier to the long-term tier, and gives its index.
    fn graduate(&mut self) -> Option<usize> {
        let (id, ..) = self.short_term.pop()?;
        let (index, _, entry) = self.entries.get_full_mut(&id)?;
        entry.is_short_term = false;
        Some(index)
    }

    fn take(&mut self, id: Id) -> Option<Entry> {
        let entry = self.entries.swap_remove(&id)?;
        self.used -= entry.size;
        if entry.is_short_term {
            self.short_term.remove(id);
        }
        Some(entry)
    }

    fn put(&mut self, id: Id, entry: Entry) -> usize {
        self.used += entry.size;
        self.entries.insert_full(id, entry).0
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
        for (id, entry) in taken.into_iter().rev() {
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
        // A short log knows only short windows, in which recency is all. The decayed counts serve a large cache better.
        let reaches = self.horizons.longest_window() as f32 >= (window / 8.0).min(4096.0);
        self.ranker = self.horizons.ranker(window).filter(|_| reaches);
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
        let Access {
            id,
            url,
            size,
            is_page,
            ..
        } = *access;
        self.remove(id);
        if arrival == Arrival::Requested {
            self.hit(access);
        }
        if size > self.capacity {
            return victims.push(id);
        }
        let is_full = self.used + size > self.capacity;
        if is_full {
            self.review_doomed();
        }

        let (record, fetch_ms) = (
            self.history.take(id),
            access.fetch_ms.try_into().unwrap_or(u16::MAX),
        );
        let (is_preferred, is_short_term) = (access.preferred, size <= self.short_capacity);
        let index = self.put(
            id,
            Entry {
                record,
                url,
                size,
                fetch_ms,
                is_page,
                is_preferred,
                is_short_term,
            },
        );
        if is_short_term {
            self.short_term.push(id, size, ());
        } else if is_full {
            self.nominate(index);
        }
        while self.short_term.bytes() > self.short_capacity {
            if let Some(index) = self.graduate().filter(|_| is_full) {
                self.nominate(index);
            }
        }
        self.make_room(victims);
    }

    fn evict(&mut self) -> Option<Id> {
        self.review_doomed();
        let (id, entry) = self.take_lowest()?;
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
        super::note_expectation(&mut self.expected, url, weight);
    }

    fn set_model(&mut self, model: &Arc<Model>) {
        self.horizons = model.horizons.clone();
        self.choose_ranker();
    }
}

/// Turns the log-odds of at least one request into the number to expect, as for a Poisson process.
fn softplus(logit: f32) -> f32 {
    if logit > 15.0 {
        logit
    } else {
        logit.max(-60.0).exp().ln_1p()
    }
}
