//! A bound: eviction that knows the future.

use foldhash::HashMap;
use indexmap::IndexMap;

use crate::base::traffic::Id;
use crate::learn::rows::{NEVER, NextRequests, next_requests};
use crate::learn::trace::{Request, Trace};
use crate::policy::{Access, Arrival, Objective, Policy, Usage};

const SAMPLE: usize = 128;

/// Evicts, of a sample, the object whose wait for its next request costs most. The true optimum for objects of
/// different sizes is NP-hard, so this is an estimate of it from below.
pub struct Oracle {
    capacity: u64,
    objective: Objective,
    used: u64,
    /// How many cacheable requests have been replayed.
    now: usize,
    following: Vec<usize>,
    upcoming: HashMap<Id, usize>,
    /// Each with its size and the number of its next request.
    held: IndexMap<Id, (u64, usize), foldhash::fast::RandomState>,
    random: fastrand::Rng,
}

impl Oracle {
    pub fn new(trace: &Trace, capacity: u64, objective: Objective) -> Self {
        let requests: Vec<&Request> = trace
            .requests
            .iter()
            .filter(|request| request.is_cacheable())
            .collect();
        let NextRequests { first, following } = next_requests(trace, &requests);
        let upcoming = trace.urls.iter().map(|url| url.id).zip(first).collect();
        let random = fastrand::Rng::with_seed(1);
        Self {
            capacity,
            objective,
            used: 0,
            now: 0,
            following,
            upcoming,
            held: IndexMap::default(),
            random,
        }
    }

    fn cost(&self, index: usize) -> f32 {
        let (size, next) = self.held[index];
        (next - self.now) as f32 * self.objective.cost(size)
    }
}

impl Policy for Oracle {
    fn hit(&mut self, access: &Access) {
        let next = self.following[self.now];
        self.now += 1;
        self.upcoming.insert(access.id, next);
        self.held.entry(access.id).and_modify(|held| held.1 = next);
    }

    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        if arrival == Arrival::Requested {
            self.hit(access);
        }
        self.remove(access.id);
        let next = self.upcoming[&access.id];
        if access.size > self.capacity || next == NEVER {
            return victims.push(access.id);
        }
        self.used += access.size;
        self.held.insert(access.id, (access.size, next));
        while self.used > self.capacity {
            victims.extend(self.evict());
        }
    }

    fn evict(&mut self) -> Option<Id> {
        let last = self.held.len().checked_sub(1)?;
        let sample: [usize; SAMPLE] = std::array::from_fn(|_| self.random.usize(..=last));
        let costliest = sample
            .into_iter()
            .chain([last])
            .max_by_key(|&index| self.cost(index).to_bits())?;
        let id = *self.held.get_index(costliest)?.0;
        self.remove(id);
        Some(id)
    }

    /// The newcomer stays last, so that it stands in every sample.
    fn remove(&mut self, id: Id) {
        let Some(index) = self.held.get_index_of(&id) else {
            return;
        };
        let last = self.held.len() - 1;
        let slot = index.max(last.saturating_sub(1));
        self.held.swap_indices(index, slot);
        self.used -= self
            .held
            .swap_remove_index(slot)
            .map_or(0, |(_, (size, _))| size);
    }

    fn usage(&self) -> Usage {
        Usage {
            short_term: 0,
            long_term: self.used,
        }
    }
}
