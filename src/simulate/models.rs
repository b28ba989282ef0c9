//! The models that the runs share. Each is trained once, when first needed, and on the warm-up
//! alone.

use std::sync::{Arc, OnceLock};

use super::run::Run;
use crate::config::Config;
use crate::learn::horizons::Horizons;
use crate::learn::rows::Rows;
use crate::learn::trace::{Request, Trace};
use crate::learn::{self, Model, Thresholds};

/// A trace's requests, cut in time so that no model is tested on what it was trained on.
pub struct Split<'a> {
    /// The first 70%, which train the model and warm the cache.
    pub warm_up: &'a [Request],
    pub counted: &'a [Request],
}

impl<'a> Split<'a> {
    pub fn of(trace: &'a Trace) -> Self {
        let (warm_up, counted) = trace.requests.split_at(trace.requests.len() * 7 / 10);
        Self { warm_up, counted }
    }
}

/// One model for each pair of thresholds.
pub struct Models<'a> {
    trace: &'a Trace,
    settings: learn::Settings,
    needs_classifier: bool,
    /// The classifiers take longest, and no threshold affects them, so all models share one fit.
    horizons: OnceLock<Horizons>,
    /// One for each run. Of those with equal thresholds, only the first is ever filled.
    slots: Vec<Slot>,
}

struct Slot {
    thresholds: Thresholds,
    model: OnceLock<Arc<Model>>,
}

impl<'a> Models<'a> {
    pub fn new(trace: &'a Trace, config: &Config, runs: &[Run]) -> Self {
        let empty_slot = |run: &Run| Slot {
            thresholds: run.thresholds,
            model: OnceLock::new(),
        };
        Self {
            trace,
            settings: config.learn.settings(),
            needs_classifier: runs.iter().any(|run| run.policy().uses_classifier()),
            horizons: OnceLock::new(),
            slots: runs.iter().map(empty_slot).collect(),
        }
    }

    /// Trains the run's model, or waits for the thread that does. A run that uses none gets an
    /// empty one at once.
    pub fn of(&self, run: &Run) -> Arc<Model> {
        let is_needed = run.policy().uses_classifier() || run.uses_thresholds();
        let slot = self.slots.iter().find(|it| it.thresholds == run.thresholds);
        match slot {
            Some(Slot { thresholds, model }) if is_needed => {
                Arc::clone(model.get_or_init(|| Arc::new(self.train(*thresholds))))
            }
            _ => Arc::default(),
        }
    }

    fn train(&self, thresholds: Thresholds) -> Model {
        let warm_up = Split::of(self.trace).warm_up;
        let settings = learn::Settings {
            thresholds,
            ..self.settings.clone()
        };
        let mut model = learn::navigation(self.trace, warm_up, &settings);
        if self.needs_classifier {
            let fit = || Horizons::fit(&Rows::take(self.trace, warm_up), &|_| ());
            model.horizons = self.horizons.get_or_init(fit).clone();
        }
        // The planner has seen the whole warm-up for itself. Seeding it only for some runs would be
        // unfair.
        model.shareable.clear();
        model
    }
}
