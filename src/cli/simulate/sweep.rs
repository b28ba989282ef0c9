//! Turns the lists on the command line into runs, one for each combination. There is always at
//! least one.

use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::cache_size::CacheSize;
use crate::config::Config;
use crate::learn::Thresholds;
use crate::policy::{self, Objective};
use crate::predict;
use crate::simulate::{Eviction, Run};

#[derive(clap::Args)]
pub struct Sweep {
    /// Policies to compare [default: cache.policy, lru, gdsf and gdsf-selective]
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = eviction_parser())]
    policy: Vec<Eviction>,
    /// Predictors to try with each policy [default: prefetch.predictor with cache.policy, none with
    /// the others]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    prefetch: Vec<predict::Kind>,
    /// What two-tier and oracle aim for [default: cache.objective]
    #[arg(long, value_name = "O", value_delimiter = ',')]
    objective: Vec<Objective>,
    /// Cache sizes, in bytes or as shares of the log's unique bytes [default: 0.5%, 2%, 10% and the
    /// configured cache's]
    #[arg(long, value_name = "2%,64MiB", value_delimiter = ',')]
    sizes: Vec<CacheSize>,
    /// Supports to sweep, for clusters and rules [default: learn.support]
    #[arg(long, value_name = "2,4", value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..))]
    support: Vec<u32>,
    /// Confidences to sweep, for clusters and rules [default: learn.confidence]
    #[arg(long, value_name = "0.3,0.6", value_delimiter = ',', value_parser = parse_confidence)]
    confidence: Vec<f32>,
}

impl Sweep {
    /// In bytes.
    pub fn sizes(&self, config: &Config, unique_bytes: u64) -> Vec<u64> {
        let configured = CacheSize::Bytes(config.cache.memory.0.max(config.cache.disk.0));
        let [small, medium, large] = [0.5, 2.0, 10.0].map(CacheSize::Percent);
        let usual = [small, medium, large, configured];
        let sizes = if self.sizes.is_empty() {
            &usual[..]
        } else {
            &self.sizes
        };
        sizes.iter().map(|size| size.bytes(unique_bytes)).collect()
    }

    /// In the order in which their rows are printed.
    pub fn runs(&self, config: &Config, sizes: &[u64]) -> Vec<Run> {
        let thresholds = self.thresholds(config);
        let mut runs = Vec::new();
        for eviction in self.evictions(config) {
            for predictor in self.predictors(config, eviction) {
                for objective in given_or(&self.objective, &[config.cache.objective]) {
                    for &thresholds in &thresholds {
                        runs.extend(sizes.iter().map(|&cache_bytes| Run {
                            eviction,
                            predictor,
                            objective,
                            cache_bytes,
                            thresholds,
                        }));
                    }
                }
            }
        }
        // Where the thresholds change nothing, the first pair stands for all.
        runs.retain(|run| run.uses_thresholds() || run.thresholds == thresholds[0]);
        debug_assert!(!runs.is_empty());
        runs
    }

    fn evictions(&self, config: &Config) -> Vec<Eviction> {
        let usual = [
            config.cache.policy,
            policy::Kind::Lru,
            policy::Kind::Gdsf,
            policy::Kind::GdsfSelective,
        ];
        given_or(&self.policy, &usual.map(Eviction::Policy))
    }

    /// Unless told otherwise, this compares the proxy as it is configured with plain caches.
    fn predictors(&self, config: &Config, eviction: Eviction) -> Vec<predict::Kind> {
        let usual = if eviction == Eviction::Policy(config.cache.policy) {
            config.prefetch.predictor
        } else {
            predict::Kind::None
        };
        given_or(&self.prefetch, &[usual])
    }

    fn thresholds(&self, config: &Config) -> Vec<Thresholds> {
        let mut pairs = Vec::new();
        for support in given_or(&self.support, &[config.learn.support]) {
            for confidence in given_or(&self.confidence, &[config.learn.confidence as f32]) {
                pairs.push(Thresholds {
                    support,
                    confidence,
                });
            }
        }
        pairs
    }
}

/// Adds each bound at each size, without prefetching, unless it was asked for already.
pub fn add_bounds(runs: &mut Vec<Run>, sizes: &[u64]) {
    for eviction in Eviction::BOUNDS {
        for &cache_bytes in sizes {
            let bound = Run {
                eviction,
                predictor: predict::Kind::None,
                cache_bytes,
                ..runs[0]
            };
            if !runs.contains(&bound) {
                runs.push(bound);
            }
        }
    }
}

/// Without repeats.
fn given_or<T: Copy + PartialEq>(given: &[T], usual: &[T]) -> Vec<T> {
    let values = if given.is_empty() { usual } else { given };
    let mut distinct = Vec::new();
    for &value in values {
        if !distinct.contains(&value) {
            distinct.push(value);
        }
    }
    distinct
}

fn parse_confidence(text: &str) -> Result<f32, &'static str> {
    match text.parse() {
        Ok(confidence @ 0.0..=1.0) => Ok(confidence),
        _ => Err("write a number from 0 to 1"),
    }
}

/// Listing the names lets clap show them in the help and suggest one for a typo.
fn eviction_parser() -> impl TypedValueParser<Value = Eviction> {
    let names = PossibleValuesParser::new(Eviction::all().map(Eviction::possible_value));
    names.try_map(|name| {
        Eviction::all()
            .find(|eviction| eviction.name() == name)
            .ok_or("there is no such policy")
    })
}
