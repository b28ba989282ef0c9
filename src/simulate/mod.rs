//! Replays a log through the policies, predictors and prefetch decisions that the proxy runs.

#[cfg(test)]
mod model_tests;
mod oracle;
mod replay;
pub mod report;
pub mod table;
#[cfg(test)]
mod tests;

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use clap::ValueEnum;
use clap::builder::PossibleValue;
use serde::Serialize;

use self::oracle::Oracle;
use self::replay::{Counts, Replay};
use crate::config::Config;
use crate::learn::horizons::Horizons;
use crate::learn::rows::Rows;
use crate::learn::trace::{Request, Trace};
use crate::learn::{self, Model, Thresholds};
use crate::policy::{self, Objective, Policy};
use crate::predict;

/// How many requests are replayed between two reports of progress.
const STRIDE: u64 = 4096;

/// A policy of the proxy, or a bound that only a simulation can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Eviction {
    Policy(policy::Kind),
    Oracle,
    Infinite,
}

impl Eviction {
    pub fn all() -> impl Iterator<Item = Self> {
        policy::Kind::value_variants()
            .iter()
            .copied()
            .map(Self::Policy)
            .chain([Self::Oracle, Self::Infinite])
    }

    pub fn possible_value(self) -> PossibleValue {
        match self {
            Self::Policy(kind) => kind.to_possible_value().unwrap_or_default(),
            Self::Oracle => PossibleValue::new("oracle"),
            Self::Infinite => PossibleValue::new("infinite"),
        }
    }

    pub fn name(self) -> String {
        self.possible_value().get_name().to_owned()
    }
}

/// One replay to make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub eviction: Eviction,
    pub predictor: predict::Kind,
    pub objective: Objective,
    pub cache_bytes: u64,
    pub thresholds: Thresholds,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Row {
    pub policy: String,
    pub prefetch: String,
    pub objective: String,
    pub support: u32,
    pub confidence: f32,
    pub cache_bytes: u64,
    pub requests: u64,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
    /// Origin bytes, prefetches included, over requested bytes.
    pub traffic_ratio: f64,
    /// The time that clients waited, over what they would have without a cache.
    pub latency_ratio: f64,
    pub prefetches: u64,
    pub prefetch_precision: f64,
}

/// Gives a row for each run, in order. `progress` hears how many more requests have been replayed.
pub fn simulate(
    trace: &Trace,
    config: &Config,
    runs: &[Run],
    progress: &(dyn Fn(u64) + Sync),
) -> Vec<Row> {
    let models = Models::new(trace, config, runs);
    let replay = |run: &Run| {
        let mut replayed = 0;
        let counts = run.replay(trace, config, &models, |_| {
            replayed += 1;
            if replayed % STRIDE == 0 {
                progress(STRIDE);
            }
        });
        run.row(&counts)
    };

    let (rows, next) = (vec![OnceLock::new(); runs.len()], AtomicUsize::new(0));
    let work = || {
        let indexes = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        indexes
            .take_while(|&index| index < runs.len())
            .for_each(|index| _ = rows[index].set(replay(&runs[index])));
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism()
            .map_or(1, NonZero::get)
            .min(runs.len())
        {
            scope.spawn(work);
        }
        // Training goes on beside the first warm-ups.
        runs.iter().for_each(|run| drop(models.of(run)));
    });
    rows.into_iter().filter_map(OnceLock::into_inner).collect()
}

/// The requests that train the model and warm the cache, and those that are counted.
fn split(trace: &Trace) -> (&[Request], &[Request]) {
    trace.requests.split_at(trace.requests.len() * 7 / 10)
}

/// One model for each pair of thresholds, trained on the warm-up alone when it is first needed.
struct Models<'a> {
    trace: &'a Trace,
    settings: learn::Settings,
    needs_classifier: bool,
    horizons: OnceLock<Horizons>,
    trained: Vec<(Thresholds, OnceLock<Arc<Model>>)>,
}

impl<'a> Models<'a> {
    fn new(trace: &'a Trace, config: &Config, runs: &[Run]) -> Self {
        Self {
            trace,
            settings: config.learn.settings(),
            needs_classifier: runs.iter().any(|run| run.policy().uses_classifier()),
            horizons: OnceLock::new(),
            trained: runs
                .iter()
                .map(|run| (run.thresholds, OnceLock::new()))
                .collect(),
        }
    }

    fn of(&self, run: &Run) -> Arc<Model> {
        let is_needed = run.policy().uses_classifier() || run.uses_thresholds();
        match self
            .trained
            .iter()
            .find(|(thresholds, _)| is_needed && *thresholds == run.thresholds)
        {
            Some((thresholds, model)) => model
                .get_or_init(|| Arc::new(self.train(*thresholds)))
                .clone(),
            None => Arc::default(),
        }
    }

    fn train(&self, thresholds: Thresholds) -> Model {
        let (warm_up, _) = split(self.trace);
        let fit = || Horizons::fit(&Rows::take(self.trace, warm_up), &|_| ());
        let settings = learn::Settings {
            thresholds,
            ..self.settings.clone()
        };
        let mut model = learn::navigation(self.trace, warm_up, &settings);
        if self.needs_classifier {
            model.horizons = self.horizons.get_or_init(fit).clone();
        }
        // The planner has seen the whole warm-up for itself. Seeding it only for some runs would be unfair.
        model.shareable.clear();
        model
    }
}

impl Run {
    /// Whether support and confidence can change the result.
    pub fn uses_thresholds(&self) -> bool {
        self.predictor.uses_model() || self.policy() == policy::Kind::NgramGdsf
    }

    /// A bound asks as little of the planner and the model as LRU does.
    fn policy(&self) -> policy::Kind {
        match self.eviction {
            Eviction::Policy(kind) => kind,
            Eviction::Oracle | Eviction::Infinite => policy::Kind::Lru,
        }
    }

    /// `watch` sees the replay after each request.
    fn replay(
        &self,
        trace: &Trace,
        config: &Config,
        models: &Models,
        mut watch: impl FnMut(&Replay),
    ) -> Counts {
        let mut play = |replay: &mut Replay, requests: &[Request]| {
            for request in requests {
                replay.request(request);
                watch(replay);
            }
        };
        let (mut replay, (warm_up, counted)) = (self.prepare(trace, config), split(trace));
        play(&mut replay, warm_up);
        replay.start_counting(&models.of(self));
        play(&mut replay, counted);
        replay.counts
    }

    fn prepare<'a>(&self, trace: &'a Trace, config: &'a Config) -> Replay<'a> {
        let mut own = config.clone();
        (own.cache.policy, own.cache.objective) = (self.policy(), self.objective);
        (own.prefetch.predictor, own.learn.confidence) =
            (self.predictor, self.thresholds.confidence.into());
        let capacity = if self.eviction == Eviction::Infinite {
            u64::MAX
        } else {
            self.cache_bytes
        };
        let policy: Box<dyn Policy> = match self.eviction {
            Eviction::Oracle => Box::new(Oracle::new(trace, capacity, self.objective)),
            Eviction::Policy(_) | Eviction::Infinite => {
                policy::build(&own.policy_settings(capacity))
            }
        };
        Replay::new(
            trace,
            &config.cache.prefer,
            policy,
            own.planner_settings(capacity),
        )
    }

    fn row(&self, counts: &Counts) -> Row {
        let ratio = |part: u128, whole: u128| {
            if whole == 0 {
                0.0
            } else {
                part as f64 / whole as f64
            }
        };
        Row {
            policy: self.eviction.name(),
            prefetch: name_of(&self.predictor),
            objective: name_of(&self.objective),
            support: self.thresholds.support,
            confidence: self.thresholds.confidence,
            cache_bytes: self.cache_bytes,
            requests: counts.requests,
            hit_ratio: ratio(counts.hits.into(), counts.requests.into()),
            byte_hit_ratio: ratio(counts.hit_bytes, counts.bytes),
            traffic_ratio: ratio(counts.origin_bytes, counts.bytes),
            latency_ratio: ratio(counts.waited.into(), counts.uncached_wait.into()),
            prefetches: counts.prefetches,
            prefetch_precision: ratio(counts.used_prefetches.into(), counts.prefetches.into()),
        }
    }
}

fn name_of(value: &impl ValueEnum) -> String {
    value
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default()
}
