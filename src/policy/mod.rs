//! Who stays. A policy sees ids, sizes and times, and returns victims.

use std::sync::Arc;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::learn::Model;
use crate::traffic::{Id, Millis, Place};

/// One use of an object.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    /// The stored object. It equals `url` unless the response has variants.
    pub id: Id,
    pub url: Id,
    pub place: Place,
    pub client: Id,
    /// What the object costs this tier, in bytes.
    pub size: u64,
    pub fetch_ms: u32,
    pub at: Millis,
    pub is_page: bool,
    /// The host matches `cache.prefer`.
    pub preferred: bool,
}

/// Why an object enters a tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// A client asked for it, so this also counts as a request.
    Requested,
    Prefetched,
    /// It was found on disk at start-up, or it changed size. Nobody asked.
    Restored,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub short_term: u64,
    pub long_term: u64,
}

pub trait Policy: Send {
    /// A request was answered with a stored object. One that this policy does not hold only adds to its history.
    fn hit(&mut self, access: &Access);

    /// Takes an object in, or gives a held one its new size, and adds to `victims` all that must leave for the
    /// rest to fit. The newcomer may be among them.
    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>);

    /// Gives up the object of least worth, for when something other than capacity has run out.
    fn evict(&mut self) -> Option<Id>;

    /// Forgets that an object is held, as after a purge.
    fn remove(&mut self, id: Id);

    fn usage(&self) -> Usage;

    /// Changes how strongly the predictors expect a request for `url`.
    fn expect(&mut self, _url: Id, _weight: f32) {}

    fn set_model(&mut self, _model: &Arc<Model>) {}
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    #[default]
    TwoTier,
    SvmLru,
    SvmLfu,
    BayesLru,
    NeuroFuzzyLru,
    NgramGdsf,
    Lru,
    Lfu,
    GdSize,
    Gdsf,
    Lfuda,
    S3Fifo,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Objective {
    Hits,
    #[default]
    Balanced,
    Bytes,
}

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub kind: Kind,
    pub objective: Objective,
    pub capacity: u64,
    /// Whether prefetched objects will arrive, which need room to wait in.
    pub prefetching: bool,
    /// The published two-tier policies classify an object once its count passes this.
    pub promote_after: u32,
}
