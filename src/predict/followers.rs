//! Counts of what comes after what, learned as requests arrive. Old counts fade.

use serde::{Deserialize, Serialize};

use super::bounded::{Bounded, Weigh};
use crate::base::traffic::Id;

/// Only so many earlier occasions count against a new follower, which may not have existed then.
const MOST_MISSED: u8 = 6;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(from = "[u8; 2]", into = "[u8; 2]")]
struct Tally {
    hits: u8,
    trials: u8,
}

impl From<[u8; 2]> for Tally {
    fn from([hits, trials]: [u8; 2]) -> Self {
        let trials = trials.min(Self::MEMORY);
        Self {
            hits: hits.min(trials),
            trials,
        }
    }
}

impl From<Tally> for [u8; 2] {
    fn from(tally: Tally) -> Self {
        [tally.hits, tally.trials]
    }
}

impl Tally {
    /// Both counts halve when the trials reach this.
    const MEMORY: u8 = 48;

    fn add_trial(&mut self) {
        if self.trials >= Self::MEMORY {
            *self = Self {
                hits: self.hits / 2,
                trials: self.trials / 2,
            };
        }
        self.trials += 1;
    }

    fn add_hit(&mut self) {
        if self.hits == self.trials {
            self.add_trial();
        }
        self.hits += 1;
    }
}

/// A client with a fresh copy of its own seldom asks again, so those occasions are counted apart.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "(Id, Tally, Tally, bool)", into = "(Id, Tally, Tally, bool)")]
struct Follower {
    id: Id,
    lacking: Tally,
    holding: Tally,
    is_part: bool,
}

impl From<(Id, Tally, Tally, bool)> for Follower {
    fn from((id, lacking, holding, is_part): (Id, Tally, Tally, bool)) -> Self {
        Self {
            id,
            lacking,
            holding,
            is_part,
        }
    }
}

impl From<Follower> for (Id, Tally, Tally, bool) {
    fn from(follower: Follower) -> Self {
        (
            follower.id,
            follower.lacking,
            follower.holding,
            follower.is_part,
        )
    }
}

impl Follower {
    fn estimate(&self, is_held: bool) -> Estimate {
        // Whoever asks in spite of a fresh copy would have asked without one.
        let (hits, trials, doubt) = match is_held {
            true => (self.holding.hits, self.holding.trials, 1.0),
            false => (
                self.lacking.hits + self.holding.hits,
                self.lacking.trials + self.holding.hits,
                0.5,
            ),
        };
        let probability = f32::from(hits) / (f32::from(trials) + doubt);
        Estimate {
            id: self.id,
            probability,
            trials: trials.into(),
            is_part: self.is_part,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub id: Id,
    pub probability: f32,
    /// How many occasions the probability rests on.
    pub trials: u32,
    /// It belongs to the page now being loaded.
    pub is_part: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Row {
    trials: u8,
    followers: Vec<Follower>,
}

impl Weigh for Row {
    fn heap_bytes(&self) -> usize {
        self.followers.capacity() * size_of::<Follower>()
    }
}

pub struct Followers {
    rows: Bounded<Row>,
    widest_row: usize,
}

impl Followers {
    pub fn new(budget: usize, widest_row: usize) -> Self {
        Self {
            rows: Bounded::new(budget),
            widest_row,
        }
    }

    /// Counts an occurrence of `leader`, and reports what came after the earlier ones.
    pub fn lead(
        &mut self,
        leader: Id,
        holds: impl Fn(Id) -> bool,
        mut report: impl FnMut(Estimate),
    ) {
        self.rows.update_or_default(leader, |row| {
            row.trials = row.trials.saturating_add(1);
            row.followers.retain_mut(|follower| {
                let is_held = holds(follower.id);
                let estimate = follower.estimate(is_held);
                if estimate.probability > 0.0 {
                    report(estimate);
                }
                if is_held {
                    &mut follower.holding
                } else {
                    &mut follower.lacking
                }
                .add_trial();
                follower.lacking.hits > 0 || follower.holding.hits > 0
            });
        });
    }

    /// Counts that `id` came after the latest occurrence of `leader`.
    pub fn follow(&mut self, leader: Id, id: Id, was_held: bool, is_part: bool) {
        let widest_row = self.widest_row;
        self.rows.update(leader, |row| {
            let place = row.followers.iter().position(|follower| follower.id == id);
            if let Some(index) = place.or_else(|| row.add(id, was_held, widest_row)) {
                let follower = &mut row.followers[index];
                follower.is_part = is_part;
                if was_held {
                    &mut follower.holding
                } else {
                    &mut follower.lacking
                }
                .add_hit();
            }
        });
    }

    pub fn save(&self) -> Vec<(Id, Row)> {
        self.rows
            .iter()
            .map(|(id, row)| (id, row.clone()))
            .collect()
    }

    pub fn restore(&mut self, rows: Vec<(Id, Row)>) {
        for (id, mut row) in rows {
            row.followers.truncate(self.widest_row);
            row.followers.shrink_to_fit();
            self.rows.insert(id, row);
        }
    }
}

impl Row {
    /// Finds a place for a new follower, in a full row only at the cost of a less likely one.
    fn add(&mut self, id: Id, was_held: bool, widest: usize) -> Option<usize> {
        let trials = self
            .trials
            .min(MOST_MISSED)
            .saturating_sub(u8::from(was_held));
        let newcomer = Follower {
            id,
            lacking: Tally { hits: 0, trials },
            holding: Tally::default(),
            is_part: false,
        };
        if self.followers.len() < widest {
            if self.followers.len() == self.followers.capacity() {
                self.followers.reserve_exact(4);
            }
            self.followers.push(newcomer);
            return Some(self.followers.len() - 1);
        }
        let chances = self
            .followers
            .iter()
            .map(|follower| follower.estimate(false).probability)
            .enumerate();
        let (weakest, chance) = chances.min_by(|a, b| a.1.total_cmp(&b.1))?;
        (chance * f32::from(trials + 1) < 1.0).then(|| {
            self.followers[weakest] = newcomer;
            weakest
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn occasion(table: &mut Followers, follower: u64) -> Vec<(u64, f32)> {
        let mut reported = Vec::new();
        table.lead(
            Id(0),
            |_| false,
            |estimate| reported.push((estimate.id.0, estimate.probability)),
        );
        table.follow(Id(0), Id(follower), false, false);
        reported
    }

    #[test]
    fn a_follower_that_stops_coming_is_forgotten() {
        let mut table = Followers::new(1 << 20, 8);
        (0..1000).for_each(|_| _ = occasion(&mut table, 1));
        (0..200).for_each(|_| _ = occasion(&mut table, 2));

        let reported = occasion(&mut table, 2);

        assert!(
            matches!(reported[..], [(2, probability)] if probability > 0.95),
            "{reported:?}"
        );
    }

    #[test]
    fn strays_neither_widen_a_row_nor_displace_a_steady_follower() {
        let mut table = Followers::new(1 << 20, 4);
        (0..1000).for_each(|number| {
            _ = occasion(&mut table, if number % 2 == 0 { 1 } else { number + 1 })
        });

        let reported = occasion(&mut table, 1);

        assert!(reported.len() <= 4);
        assert!(
            reported
                .iter()
                .any(|&(id, probability)| id == 1 && probability > 0.4),
            "{reported:?}"
        );
    }
}
