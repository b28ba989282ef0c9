//! The planner of a running proxy, with the model and the settings that it works by.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::{ArcSwap, ArcSwapOption};
use crossbeam_queue::SegQueue;
use foldhash::HashMap;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::profiles::Profiles;
use super::settings::Settings;
use crate::base::lock::{Rank, RankedMutex};
use crate::base::traffic::Id;
use crate::base::units::counted;
use crate::cache::Cache;
use crate::learn::Model;
use crate::plan::{Outcome, Planner, Prefetch};
use crate::stats::Stats;
use crate::telemetry::events::EventQueue;
use crate::telemetry::metrics::Metrics;
use crate::training::{self, Models, files};
use crate::upstream::Upstream;

/// What the prefetcher uses of the rest of the process.
pub struct Parts {
    pub cache: Arc<Cache>,
    pub upstream: Arc<Upstream>,
    pub events: Arc<EventQueue>,
    pub stats: Arc<Stats>,
    pub metrics: Arc<Metrics>,
}

pub struct Prefetcher {
    pub(super) parts: Parts,
    pub(super) settings: ArcSwap<Settings>,
    pub(super) state: RankedMutex<PlannerState>,
    pub(super) state_file: PathBuf,
    /// Bounded by the number of prefetches in flight.
    pub(super) finished: SegQueue<(Prefetch, Outcome)>,
    /// The learner's thread is outside the runtime, and starts its prefetches through this.
    pub(super) runtime: Handle,
    pub(super) is_stopping: AtomicBool,
    model: ArcSwapOption<Model>,
}

pub(super) struct PlannerState {
    pub planner: Planner,
    pub profiles: Profiles,
    /// Of the prefetches in flight.
    pub cancellers: HashMap<Id, CancellationToken>,
    /// The uplink's count, when the planner was last told of it.
    pub awaited_bytes: u64,
}

impl Prefetcher {
    /// Loads what the predictors had learned. If that is missing or damaged, they start afresh.
    pub(super) fn new(settings: Settings, parts: Parts, data_dir: &Path) -> Self {
        let state_file = data_dir.join("predictors.json");
        let mut planner = Planner::new(settings.planner.clone());
        match files::read_state(&state_file) {
            Ok(state) => planner.restore(state),
            Err(error) if error.is_missing() => {}
            Err(error) => training::set_aside(&state_file, &error),
        }
        let state = PlannerState {
            planner,
            profiles: Profiles::default(),
            cancellers: HashMap::default(),
            awaited_bytes: 0,
        };
        Self {
            parts,
            settings: ArcSwap::from_pointee(settings),
            state: RankedMutex::new(Rank::Planner, state),
            state_file,
            finished: SegQueue::new(),
            runtime: Handle::current(),
            is_stopping: AtomicBool::new(false),
            model: ArcSwapOption::empty(),
        }
    }

    /// The one that the planner and the policies are using.
    pub fn model(&self) -> Option<Arc<Model>> {
        self.model.load_full()
    }

    /// Clients that are now excluded are forgotten.
    pub fn reconfigure(&self, settings: Settings) {
        let is_excluded = |client| settings.is_excluded(client);
        let PlannerState {
            planner, profiles, ..
        } = &mut *self.state.lock();
        planner.reconfigure(settings.planner.clone());
        for client in profiles.forget(is_excluded) {
            planner.forget(client);
        }
        self.parts.stats.insights.lock().forget(is_excluded);
        self.settings.store(Arc::new(settings));
    }

    /// No more prefetches are started.
    pub fn begin_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    /// Takes the present model into use at once, and each later one as it is published.
    pub(super) fn follow(self: &Arc<Self>, mut models: Models) {
        let first = models.borrow_and_update().clone();
        self.adopt(first);
        let prefetcher = self.clone();
        self.runtime.spawn(async move {
            while models.changed().await.is_ok() {
                let model = models.borrow_and_update().clone();
                let prefetcher = prefetcher.clone();
                // It waits for the planner's lock, and the policies score their objects anew.
                _ = tokio::task::spawn_blocking(move || prefetcher.adopt(model)).await;
            }
        });
    }

    fn adopt(&self, model: Option<Arc<Model>>) {
        let Some(model) = model else { return };
        self.state.lock().planner.set_model(&model);
        self.parts
            .cache
            .store
            .with_policies(|policy| policy.set_model(&model));
        let clients = counted(model.clients().count(), "client");
        self.model.store(Some(model));
        self.parts.metrics.model_loads.inc();
        tracing::info!("a model with the clusters of {clients} is in use");
    }
}
