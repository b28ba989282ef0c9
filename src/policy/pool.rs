//! The lowest-scoring objects that sampling has met, as in Redis's eviction pool.
//!
//! It holds at most `POOL_SIZE` objects, none twice, with the lowest score last. A score is as it
//! was when the object was offered, and the object may have left the cache since.

use crate::base::traffic::Id;

/// The lowest objects of one eviction stand again in the next, so a small sample goes a long way.
pub const POOL_SIZE: usize = 8;

struct Candidate {
    score: f32,
    id: Id,
}

#[derive(Default)]
pub struct Pool(Vec<Candidate>);

impl Pool {
    /// In a full pool, an object gets a place only by scoring below the highest, which then leaves.
    pub fn offer(&mut self, id: Id, score: f32) {
        let Self(candidates) = self;
        let is_full = candidates.len() == POOL_SIZE;
        let is_contender = !is_full || score < candidates[0].score;
        if !is_contender || candidates.iter().any(|other| other.id == id) {
            return;
        }
        if is_full {
            candidates.remove(0);
        }
        let place = candidates.partition_point(|other| other.score > score);
        candidates.insert(place, Candidate { score, id });
        debug_assert!(candidates.len() <= POOL_SIZE);
    }

    pub fn pop_lowest(&mut self) -> Option<Id> {
        self.0.pop().map(|lowest| lowest.id)
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Id> {
        self.0.drain(..).map(|candidate| candidate.id)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
