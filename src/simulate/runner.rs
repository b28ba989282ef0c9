//! Makes the runs, on all cores. They share nothing that changes, so the number of threads never
//! shows in a row.

use std::num::NonZero;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use super::counts::Counts;
use super::models::{Models, Split};
use super::oracle::Oracle;
use super::replay::Replay;
use super::row::Row;
use super::run::{Eviction, Run};
use crate::config::Config;
use crate::learn::trace::{Request, Trace};
use crate::policy::{self, Policy};

/// How many requests are replayed between two reports of progress.
const STRIDE: u64 = 4096;

/// Gives a row for each run, in order. `progress` hears how many more requests have been replayed.
pub fn simulate(
    trace: &Trace,
    config: &Config,
    runs: &[Run],
    progress: &(dyn Fn(u64) + Sync),
) -> Vec<Row> {
    let runner = Runner::new(trace, config, runs);
    let rows = vec![OnceLock::new(); runs.len()];
    // Runs differ widely in length, so each thread takes the next one when it is free.
    let next_run = AtomicUsize::new(0);
    let work = || {
        loop {
            let index = next_run.fetch_add(1, Ordering::Relaxed);
            let Some(run) = runs.get(index) else { break };
            rows[index].get_or_init(|| runner.row(run, progress));
        }
    };
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    thread::scope(|scope| {
        for _ in 0..cores.min(runs.len()) {
            scope.spawn(work);
        }
        // Training goes on beside the first warm-ups.
        for run in runs {
            runner.models.of(run);
        }
    });
    debug_assert!(rows.iter().all(|row| row.get().is_some()));
    rows.into_iter().filter_map(OnceLock::into_inner).collect()
}

/// What all the runs have in common.
pub struct Runner<'a> {
    trace: &'a Trace,
    config: &'a Config,
    models: Models<'a>,
}

impl<'a> Runner<'a> {
    pub fn new(trace: &'a Trace, config: &'a Config, runs: &[Run]) -> Self {
        Self {
            trace,
            config,
            models: Models::new(trace, config, runs),
        }
    }

    /// `watch` sees the replay after each request.
    pub fn replay(&self, run: &Run, mut watch: impl FnMut(&Replay)) -> Counts {
        let mut play = |replay: &mut Replay, requests: &[Request]| {
            for request in requests {
                replay.request(request);
                watch(replay);
            }
        };
        let Split { warm_up, counted } = Split::of(self.trace);
        let mut replay = self.empty_cache(run);
        play(&mut replay, warm_up);
        replay.start_counting(&self.models.of(run));
        play(&mut replay, counted);
        replay.counts
    }

    fn row(&self, run: &Run, progress: &dyn Fn(u64)) -> Row {
        let mut replayed = 0;
        let counts = self.replay(run, |_| {
            replayed += 1;
            if replayed % STRIDE == 0 {
                progress(STRIDE);
            }
        });
        Row::new(run, &counts)
    }

    fn empty_cache(&self, run: &Run) -> Replay<'a> {
        let config = run.applied_to(self.config);
        let capacity = run.capacity();
        let policy: Box<dyn Policy> = match run.eviction {
            Eviction::Oracle => Box::new(Oracle::new(self.trace, capacity, run.objective)),
            Eviction::Policy(_) | Eviction::Infinite => {
                policy::build(&config.policy_settings(capacity))
            }
        };
        let plan = config.planner_settings(capacity);
        Replay::new(self.trace, &self.config.cache.prefer, policy, plan)
    }
}
