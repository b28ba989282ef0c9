//! A bound: eviction that knows the future, after Belady.
//!
//! It tells the time by counting, so it must hear of each cacheable request of its trace once, and
//! in order. `used` is the sum of the held sizes, and no held object's next request lies in the
//! past.

use foldhash::HashMap;
use indexmap::IndexMap;

use crate::base::traffic::Id;
use crate::learn::rows::{NEVER, NextRequests, next_requests};
use crate::learn::trace::{Request, Trace};
use crate::policy::{Access, Arrival, Objective, Policy, Usage};

const SAMPLE: usize = 128;

#[derive(Clone, Copy)]
struct Held {
    size: u64,
    next_request: usize,
}

/// Evicts, of a sample, the object whose wait for its next request costs most. The true optimum for
/// objects of different sizes is NP-hard, so this is an estimate of it from below.
pub struct Oracle {
    capacity: u64,
    objective: Objective,
    mean_size: f32,
    used: u64,
    /// How many cacheable requests have been replayed.
    now: usize,
    /// For each request, the number of the next one for the same object.
    following: Vec<usize>,
    /// For each object, held or not, the number of its next request.
    upcoming: HashMap<Id, usize>,
    held: IndexMap<Id, Held, foldhash::fast::RandomState>,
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
        Self {
            capacity,
            objective,
            mean_size: requests.iter().map(|it| it.size as f64).sum::<f64>() as f32
                / requests.len().max(1) as f32,
            used: 0,
            now: 0,
            following,
            upcoming,
            held: IndexMap::default(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    fn cost(&self, index: usize) -> f32 {
        let Held { size, next_request } = self.held[index];
        debug_assert!(next_request >= self.now);
        (next_request - self.now) as f32 * self.objective.cost(size, self.mean_size)
    }
}

impl Policy for Oracle {
    fn hit(&mut self, access: &Access) {
        let next = self.following[self.now];
        self.now += 1;
        self.upcoming.insert(access.id, next);
        if let Some(held) = self.held.get_mut(&access.id) {
            held.next_request = next;
        }
    }

    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        if arrival == Arrival::Requested {
            self.hit(access);
        }
        self.remove(access.id);
        let Access { id, size, .. } = *access;
        let next_request = self.upcoming[&id];
        if size > self.capacity || next_request == NEVER {
            victims.push(id);
            return;
        }
        self.used += size;
        self.held.insert(id, Held { size, next_request });
        while self.used > self.capacity {
            victims.extend(self.evict());
        }
    }

    fn evict(&mut self) -> Option<Id> {
        let last = self.held.len().checked_sub(1)?;
        let sample: [usize; SAMPLE] = std::array::from_fn(|_| self.random.usize(..=last));
        // No cost is negative, so the bits order as the floats do.
        let costliest = sample
            .into_iter()
            .chain([last])
            .max_by_key(|&index| self.cost(index).to_bits())?;
        let (&id, _) = self.held.get_index(costliest)?;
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
        if let Some((_, removed)) = self.held.swap_remove_index(slot) {
            self.used -= removed.size;
        }
    }

    fn usage(&self) -> Usage {
        Usage {
            short_term: 0,
            long_term: self.used,
        }
    }
}
