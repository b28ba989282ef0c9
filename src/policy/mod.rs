//! Who stays. A policy sees ids, sizes and the order of requests, and returns victims.

mod gd_size;
mod gdsf;
mod keyed;
mod lfu;
mod lfuda;
mod lru;
mod ngram_gdsf;
mod published;
mod queue;
mod s3_fifo;
#[cfg(test)]
mod tests;
mod two_tier;
mod window;

use std::sync::Arc;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use self::keyed::Keyed;
use self::published::{Classifier, Published};
use crate::base::traffic::{Id, Place};
use crate::learn::Model;
use crate::learn::features::Traits;

/// How many objects a learning policy remembers in its history, at 32 bytes each.
const HISTORY_RECORDS: usize = 1 << 17;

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
    pub is_page: bool,
    /// The host matches `cache.prefer`.
    pub preferred: bool,
}

impl Access {
    fn traits(&self) -> Traits {
        Traits {
            size: self.size,
            fetch_ms: self.fetch_ms,
            is_page: self.is_page,
        }
    }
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

    /// Sets how many requests for `url` the predictors now expect. The caller bounds how many URLs are above 0.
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

impl Objective {
    /// What holding `size` bytes costs, for each request that they answer.
    pub fn cost(self, size: u64) -> f32 {
        match self {
            Self::Hits => size.max(1) as f32,
            Self::Balanced => (size.max(1) as f32).sqrt(),
            Self::Bytes => 1.0,
        }
    }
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

impl Kind {
    /// The bookkeeping for each held object, with the usual slack of its tables.
    pub fn bytes_per_entry(self) -> u64 {
        match self {
            Self::Lru => 56,
            Self::S3Fifo => 80,
            Self::TwoTier
            | Self::Lfu
            | Self::GdSize
            | Self::Gdsf
            | Self::Lfuda
            | Self::NgramGdsf => 104,
            Self::SvmLru | Self::BayesLru | Self::NeuroFuzzyLru => 112,
            Self::SvmLfu => 152,
        }
    }

    /// Whether a model changes what the policy does.
    pub fn uses_classifier(self) -> bool {
        matches!(
            self,
            Self::TwoTier | Self::SvmLru | Self::SvmLfu | Self::BayesLru | Self::NeuroFuzzyLru
        )
    }
}

pub fn build(settings: &Settings) -> Box<dyn Policy> {
    let capacity = settings.capacity;
    let by_lru = |capacity| Box::new(lru::Lru::new(capacity)) as Box<dyn Policy>;
    let by_lfu = |capacity| Box::new(Keyed::new(capacity, lfu::key)) as Box<dyn Policy>;
    match settings.kind {
        Kind::TwoTier => Box::new(two_tier::TwoTier::new(settings)),
        Kind::SvmLru => Box::new(Published::new(settings, Classifier::Svm, by_lru)),
        Kind::SvmLfu => Box::new(Published::new(settings, Classifier::Svm, by_lfu)),
        Kind::BayesLru => Box::new(Published::new(settings, Classifier::Bayes, by_lru)),
        Kind::NeuroFuzzyLru => Box::new(Published::new(settings, Classifier::NeuroFuzzy, by_lru)),
        Kind::NgramGdsf => Box::new(ngram_gdsf::NgramGdsf::new(settings)),
        Kind::Lru => by_lru(capacity),
        Kind::Lfu => by_lfu(capacity),
        Kind::GdSize => Box::new(Keyed::new(capacity, gd_size::key)),
        Kind::Gdsf => Box::new(Keyed::new(capacity, gdsf::key)),
        Kind::Lfuda => Box::new(Keyed::new(capacity, lfuda::key)),
        Kind::S3Fifo => Box::new(s3_fifo::S3Fifo::new(capacity)),
    }
}

fn note_expectation(expected: &mut foldhash::HashMap<Id, f32>, url: Id, weight: f32) {
    if weight > 0.0 {
        expected.insert(url, weight);
    } else {
        expected.remove(&url);
    }
}
