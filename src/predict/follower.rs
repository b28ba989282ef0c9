//! How often one object has come after one leader, and the chance that it will again.
//!
//! A tally never has more hits than trials, even when it is read from a file. So an estimate is
//! below 1, and the counts fit their bytes.

use serde::{Deserialize, Serialize};

use super::interface::Estimate;
use crate::base::traffic::Id;

/// Added to the trials, so that a few hits do not make a certainty.
const PRIOR_MISSES: f32 = 0.5;
const PRIOR_MISSES_IF_HELD: f32 = 1.0;

/// Whether the client had a fresh copy of its own on an occasion.
#[derive(Clone, Copy)]
pub enum Holding {
    Fresh,
    Nothing,
}

impl From<bool> for Holding {
    fn from(has_fresh_copy: bool) -> Self {
        if has_fresh_copy {
            Self::Fresh
        } else {
            Self::Nothing
        }
    }
}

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
        debug_assert!(self.trials <= Self::MEMORY);
    }

    fn add_hit(&mut self) {
        if self.hits == self.trials {
            self.add_trial();
        }
        self.hits += 1;
        debug_assert!(self.hits <= self.trials);
    }
}

/// A client with a fresh copy of its own seldom asks again, so those occasions are counted apart.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "SavedFollower", into = "SavedFollower")]
pub struct Follower {
    pub id: Id,
    lacking: Tally,
    holding: Tally,
    pub is_part: bool,
}

/// Field names would be most of a saved state.
type SavedFollower = (Id, Tally, Tally, bool);

impl From<SavedFollower> for Follower {
    fn from((id, lacking, holding, is_part): SavedFollower) -> Self {
        Self {
            id,
            lacking,
            holding,
            is_part,
        }
    }
}

impl From<Follower> for SavedFollower {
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
    /// One that has not come on `missed` earlier occasions.
    pub fn new(id: Id, missed: u8) -> Self {
        Self {
            id,
            lacking: Tally {
                hits: 0,
                trials: missed,
            },
            holding: Tally::default(),
            is_part: false,
        }
    }

    /// Counts an occurrence of the leader, and gives the estimate as it stood before.
    pub fn add_trial(&mut self, holding: Holding) -> Estimate {
        let estimate = match holding {
            Holding::Fresh => self.if_holding(),
            Holding::Nothing => self.if_lacking(),
        };
        self.tally(holding).add_trial();
        estimate
    }

    pub fn add_hit(&mut self, holding: Holding) {
        self.tally(holding).add_hit();
    }

    pub fn has_hits(&self) -> bool {
        self.lacking.hits > 0 || self.holding.hits > 0
    }

    fn tally(&mut self, holding: Holding) -> &mut Tally {
        match holding {
            Holding::Fresh => &mut self.holding,
            Holding::Nothing => &mut self.lacking,
        }
    }

    /// For a client that has a fresh copy.
    fn if_holding(&self) -> Estimate {
        self.estimate(self.holding, PRIOR_MISSES_IF_HELD)
    }

    /// For a client that has none. Whoever asks in spite of a fresh copy would have asked without
    /// one.
    pub fn if_lacking(&self) -> Estimate {
        let tally = Tally {
            hits: self.lacking.hits + self.holding.hits,
            trials: self.lacking.trials + self.holding.hits,
        };
        self.estimate(tally, PRIOR_MISSES)
    }

    fn estimate(&self, tally: Tally, prior_misses: f32) -> Estimate {
        let probability = f32::from(tally.hits) / (f32::from(tally.trials) + prior_misses);
        debug_assert!((0.0..1.0).contains(&probability));
        Estimate {
            id: self.id,
            probability,
            trials: tally.trials.into(),
            is_part: self.is_part,
        }
    }
}
