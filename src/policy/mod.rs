//! Eviction policies. A policy sees ids, sizes and the order of requests, and returns victims.
//!
//! No policy has I/O, a clock or unseeded randomness, so `simulate` shows exactly what the proxy
//! would do. To add one, implement [`Policy`] in a file of its own, name it in [`Kind`], and
//! construct it in [`build`]. One that only ranks objects needs no more than a [`keyed::Formula`],
//! as `gdsf` shows.

mod expected;
mod gd_size;
mod gdsf;
mod hit_density;
mod interface;
mod keyed;
mod lfu;
mod lfuda;
mod lru;
mod ngram_gdsf;
mod pool;
mod published;
mod queue;
mod s3_fifo;
mod settings;
#[cfg(test)]
mod tests;
mod two_tier;
mod window;

pub use self::interface::{Access, Arrival, Policy, Usage};
use self::keyed::Keyed;
use self::published::{Classifier, Published};
pub use self::settings::{Kind, Objective, Settings};

/// An empty policy of the kind that `settings` names.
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
        Kind::GdsfSelective => Box::new(Keyed::new(capacity, gdsf::key).selective()),
        Kind::Lfuda => Box::new(Keyed::new(capacity, lfuda::key)),
        Kind::S3Fifo => Box::new(s3_fifo::S3Fifo::new(capacity)),
    }
}
