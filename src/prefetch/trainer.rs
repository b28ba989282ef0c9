//! The thread that retrains from the proxy's own log, and takes up a `model.json` that someone else has written.

use std::fs;
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use super::Learner;
use crate::base::clock;
use crate::base::heap;
use crate::base::traffic::Millis;
use crate::base::units::counted;
use crate::learn::Model;
use crate::telemetry::access_log;
use crate::training;
use crate::training::files::{self, FileError};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// An overdue retraining leaves a start this long to itself.
const SETTLING: Duration = Duration::from_secs(120);

/// Tells a file from its replacement.
type Stamp = Option<(u64, u64, SystemTime)>;

struct Trainer {
    learner: Arc<Learner>,
    path: PathBuf,
    model_seen: Stamp,
    log_seen: Stamp,
    /// When the interval to the next retraining began.
    trained_at: Millis,
    started: Instant,
}

/// Why the model is made anew.
#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    Interval,
    /// Clients have been excluded. `were_known` if the model had clusters of theirs.
    Exclusion {
        were_known: bool,
    },
}

/// The first model is loaded before this returns, so that the very first request benefits.
pub fn start(learner: Arc<Learner>) -> std::io::Result<()> {
    let path = learner.data_dir.join("model.json");
    // The interval runs on across restarts, or a proxy that is often restarted would never learn.
    let oldest_log = access_log::files(&learner.data_dir)
        .first()
        .and_then(|log| log.metadata().ok()?.created().ok());
    let (model_seen, started) = (stamp(&path), Instant::now());
    let trained_at = model_seen
        .map(|(.., written)| written)
        .or(oldest_log)
        .map_or_else(clock::now, clock::millis);
    let mut trainer = Trainer {
        model_seen,
        learner,
        path,
        log_seen: None,
        trained_at,
        started,
    };
    let loaded = files::read_model(&trainer.path).or_else(|error| match error.is_missing() {
        true => Err(error),
        false => {
            tracing::warn!("{error}; going on with the last good model, if there is one");
            files::read_model(&trainer.last_good())
        }
    });
    if let Ok(model) = loaded {
        trainer.adopt(model);
    }
    std::thread::Builder::new()
        .name("trainer".into())
        .spawn(move || trainer.run())
        .map(drop)
}

/// Keeps a file that cannot be read from being overwritten: a later release may have written it.
pub fn set_aside(path: &Path, error: &FileError) {
    let aside = path.with_added_extension("unreadable");
    if fs::rename(path, &aside).is_ok() {
        tracing::warn!("{error}; it is kept as {}", aside.display());
    }
}

fn stamp(path: &Path) -> Stamp {
    fs::metadata(path)
        .ok()
        .and_then(|found| Some((found.ino(), found.len(), found.modified().ok()?)))
}

impl Trainer {
    fn run(&mut self) {
        // On Linux this lowers only the calling thread.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(10);
        loop {
            std::thread::sleep(LOOK_EVERY);
            let interval = self.learner.proxy.setup.load().config.learn.interval.0;
            let result = if stamp(&self.path) != self.model_seen {
                self.consider_file()
            } else if self.learner.must_forget.swap(false, Relaxed) {
                self.forget(!interval.is_zero())
            } else if self.is_due(interval) {
                self.retrain(Occasion::Interval)
            } else {
                continue;
            };
            heap::release();
            if let Err(error) = result {
                tracing::warn!("the model in use is kept: {error}");
            }
        }
    }

    fn is_due(&self, interval: Duration) -> bool {
        let since = Duration::from_millis(clock::now().abs_diff(self.trained_at));
        !interval.is_zero() && since >= interval && self.started.elapsed() >= interval.min(SETTLING)
    }

    fn consider_file(&mut self) -> anyhow::Result<()> {
        self.model_seen = stamp(&self.path);
        let candidate = files::read_model(&self.path)?;
        let (learner, logs) = (&self.learner, access_log::files(&self.learner.data_dir));
        let (setup, current) = (learner.proxy.setup.load_full(), learner.model.load_full());
        let judge = |current| {
            training::compare_models(
                &logs,
                &setup.config.learn,
                &candidate,
                Some(current),
                &|client| learner.is_excluded(client),
            )
        };
        let is_worse = current
            .as_deref()
            .and_then(|current| judge(current).ok())
            .is_some_and(|verdict| verdict.is_worse());
        anyhow::ensure!(
            !is_worse,
            "{} does worse on held-out rows",
            self.path.display()
        );
        self.adopt(candidate);
        Ok(())
    }

    fn retrain(&mut self, occasion: Occasion) -> anyhow::Result<()> {
        let (learner, logs) = (
            self.learner.clone(),
            access_log::files(&self.learner.data_dir),
        );
        self.trained_at = clock::now();
        let log_seen = std::mem::replace(
            &mut self.log_seen,
            logs.last().and_then(|newest| stamp(newest)),
        );
        if self
            .log_seen
            .is_none_or(|(_, length, _)| length == 0 && logs.len() == 1)
            || self.log_seen == log_seen && occasion == Occasion::Interval
        {
            return Ok(());
        }
        let (setup, current) = (learner.proxy.setup.load_full(), learner.model.load_full());
        let is_excluded = |client| learner.is_excluded(client);
        let trained = training::retrain(
            &logs,
            &setup.config.learn,
            current.as_deref(),
            &is_excluded,
            clock::now(),
        )?;
        self.trained_at = clock::now();
        let even_if_worse = match occasion {
            Occasion::Interval => false,
            Occasion::Exclusion { were_known }
                if were_known || trained.summary.tally.has_excluded() =>
            {
                true
            }
            Occasion::Exclusion { .. } => return Ok(()),
        };
        let knows_less = trained.summary.tally.used == 0
            || !trained.summary.has_classifier
                && current.is_some_and(|current| !current.horizons.is_empty());
        anyhow::ensure!(
            even_if_worse || !knows_less,
            "the log is still too small to train a better one"
        );
        anyhow::ensure!(
            even_if_worse || !trained.verdict.is_worse(),
            "the retrained one does worse on held-out rows"
        );
        // Someone wrote a model meanwhile, which the next look takes up.
        if stamp(&self.path) == self.model_seen {
            self.write(&trained.model);
            self.adopt(trained.model);
        }
        Ok(())
    }

    /// Their clusters go at once. Retraining also drops their share in the rest.
    fn forget(&mut self, may_retrain: bool) -> anyhow::Result<()> {
        let Some(model) = self.learner.model.load_full() else {
            return Ok(());
        };
        self.adopt(Model::clone(&model));
        let were_known = self
            .learner
            .model
            .load()
            .as_ref()
            .is_some_and(|now| now.habits.len() < model.habits.len());
        if may_retrain {
            self.retrain(Occasion::Exclusion { were_known })
        } else {
            Ok(())
        }
    }

    fn adopt(&mut self, mut model: Model) {
        let clients = model.clients().count();
        let addresses = model
            .clients()
            .filter_map(|client| client.parse::<IpAddr>().ok());
        for excluded in addresses
            .filter(|&client| self.learner.is_excluded(client))
            .collect::<Vec<_>>()
        {
            model = model.without_client(excluded);
        }
        if model.clients().count() < clients {
            self.write(&model);
        }
        _ = files::write(&self.last_good(), &model);
        tracing::info!(
            "a model with the clusters of {} is in use",
            counted(model.clients().count(), "client")
        );
        self.learner.adopt(Arc::new(model));
    }

    fn write(&mut self, model: &Model) {
        if let Err(error @ FileError::Format { .. }) = files::read_model(&self.path) {
            set_aside(&self.path, &error);
        }
        if let Err(error) = files::write(&self.path, model) {
            tracing::warn!("{error}");
        }
        self.model_seen = stamp(&self.path);
    }

    fn last_good(&self) -> PathBuf {
        self.path.with_added_extension("last-good")
    }
}
