//! Counts of what comes after what, learned as requests arrive. Old counts fade.
//!
//! The table has a row for each leader, and in it a [`Follower`] for each object that has come
//! after it. The table stays within its budget and a row within its width, even when they are read
//! from a file.

use serde::{Deserialize, Serialize};

use super::bounded::{Bounded, Weigh};
use super::follower::{Follower, Holding};
use super::interface::Estimate;
use crate::base::traffic::Id;

/// Only so many earlier occasions count against a new follower, which may not have existed then.
const MOST_MISSED: u8 = 6;
/// A row grows by this many places at a time. Doubling would waste the budget, as most rows stay
/// short.
const ROW_GROWTH: usize = 4;

/// A request that came after a leader.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub id: Id,
    /// The client had a fresh copy of its own, and asked all the same.
    pub was_held: bool,
    /// It belongs to the page that the leader is, or is a part of.
    pub is_part: bool,
}

impl Sighting {
    /// Of something that is neither kept by clients nor a part of a page.
    pub fn of(id: Id) -> Self {
        Self {
            id,
            was_held: false,
            is_part: false,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Row {
    /// How often the leader has occurred.
    trials: u8,
    followers: Vec<Follower>,
}

/// Each row with its leader, the least recently used first.
#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct SavedRows(Vec<(Id, Row)>);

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
    /// `budget` is in bytes, and `widest_row` in followers.
    pub fn new(budget: usize, widest_row: usize) -> Self {
        Self {
            rows: Bounded::new(budget),
            widest_row,
        }
    }

    /// Counts an occurrence of `leader`, and reports what came after the earlier ones.
    /// `holds` says whether the client has a fresh copy of an object.
    pub fn lead(
        &mut self,
        leader: Id,
        holds: impl Fn(Id) -> bool,
        mut report: impl FnMut(Estimate),
    ) {
        self.rows.update_or_default(leader, |row| {
            row.trials = row.trials.saturating_add(1);
            row.followers.retain_mut(|follower| {
                let estimate = follower.add_trial(Holding::from(holds(follower.id)));
                if estimate.probability > 0.0 {
                    report(estimate);
                }
                // One whose hits have faded away gives up its place.
                follower.has_hits()
            });
        });
    }

    /// Counts that an object came after the latest occurrence of `leader`.
    pub fn follow(&mut self, leader: Id, seen: Sighting) {
        let widest_row = self.widest_row;
        self.rows.update(leader, |row| {
            let known = row.followers.iter().position(|it| it.id == seen.id);
            let Some(index) = known.or_else(|| row.add(seen, widest_row)) else {
                return;
            };
            let follower = &mut row.followers[index];
            follower.is_part = seen.is_part;
            follower.add_hit(Holding::from(seen.was_held));
            debug_assert!(row.followers.len() <= widest_row);
        });
    }

    pub fn save(&self) -> SavedRows {
        let rows = self.rows.iter().map(|(id, row)| (id, row.clone()));
        SavedRows(rows.collect())
    }

    pub fn restore(&mut self, saved: SavedRows) {
        for (id, mut row) in saved.0 {
            row.followers.truncate(self.widest_row);
            row.followers.shrink_to_fit();
            self.rows.insert(id, row);
        }
    }
}

impl Row {
    /// Finds a place for a new follower, in a full row only at the cost of a less likely one.
    fn add(&mut self, seen: Sighting, widest: usize) -> Option<usize> {
        let Sighting { id, was_held, .. } = seen;
        let trials = self
            .trials
            .min(MOST_MISSED)
            .saturating_sub(u8::from(was_held));
        let newcomer = Follower::new(id, trials);
        if self.followers.len() < widest {
            if self.followers.len() == self.followers.capacity() {
                self.followers.reserve_exact(ROW_GROWTH);
            }
            self.followers.push(newcomer);
            return Some(self.followers.len() - 1);
        }
        let chances = self
            .followers
            .iter()
            .map(|follower| follower.if_lacking().probability)
            .enumerate();
        let (weakest, chance) = chances.min_by(|(_, a), (_, b)| a.total_cmp(b))?;
        // With its first hit, the newcomer's own chance is about 1 in `trials + 1`.
        if chance * f32::from(trials + 1) >= 1.0 {
            return None;
        }
        self.followers[weakest] = newcomer;
        Some(weakest)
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
        table.follow(Id(0), Sighting::of(Id(follower)));
        reported
    }

    #[test]
    fn a_follower_that_stops_coming_is_forgotten() {
        let mut table = Followers::new(1 << 20, 8);
        for _ in 0..1000 {
            occasion(&mut table, 1);
        }
        for _ in 0..200 {
            occasion(&mut table, 2);
        }

        let reported = occasion(&mut table, 2);

        assert!(
            matches!(reported[..], [(2, probability)] if probability > 0.95),
            "{reported:?}"
        );
    }

    #[test]
    fn strays_neither_widen_a_row_nor_displace_a_steady_follower() {
        let mut table = Followers::new(1 << 20, 4);
        for number in 0..1000 {
            occasion(&mut table, if number % 2 == 0 { 1 } else { number + 1 });
        }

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
