//! What a predictor is told, and what it answers.

use std::net::IpAddr;

use crate::base::traffic::{Id, Millis};

/// One request.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub client: IpAddr,
    pub url: Id,
    /// The URL without its query.
    pub bare_url: Id,
    pub site: Id,
    /// Without its query.
    pub referrer: Option<Id>,
    pub is_page: bool,
    pub at: Millis,
}

/// An object that may be requested next, after all opinions on it have been merged.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    pub url: Id,
    pub probability: f32,
    /// It belongs to the page now being loaded, and is no guess at a later one.
    pub is_part: bool,
}

/// What one predictor says of one object.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub id: Id,
    pub probability: f32,
    /// How many occasions the probability rests on.
    pub trials: u32,
    /// It belongs to the page now being loaded.
    pub is_part: bool,
}

/// The predictor behind an estimate. The order is that of `blend`'s saved weights, so a change
/// needs a new version of the planner's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Follow,
    Parts,
    Clusters,
    Markov,
    Ngram,
}

impl Source {
    pub const COUNT: usize = 5;
}

#[derive(Clone, Copy, Debug)]
pub struct Opinion {
    pub source: Source,
    pub estimate: Estimate,
}
