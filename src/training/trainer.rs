//! The thread that retrains from the proxy's own log, and takes up a `model.json` that someone else
//! has written.
//!
//! No model that it publishes has the clusters of an excluded client. Apart from that, a model is
//! replaced only by one that does no worse on held-out rows.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::ensure;
use arc_swap::ArcSwap;
use tokio::sync::watch;

use super::model_file::{ModelFile, Stamp};
use super::train::{self, Trained};
use crate::base::traffic::Millis;
use crate::base::{clock, heap};
use crate::config::Config;
use crate::config::learning::Learn;
use crate::config::values::{Network, any_contains};
use crate::learn::Model;
use crate::telemetry::access_log;
use crate::telemetry::health::Health;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// An overdue retraining leaves a start this long to itself.
const SETTLING: Duration = Duration::from_secs(120);

/// The model to use, once there is one.
pub type Models = watch::Receiver<Option<Arc<Model>>>;

pub struct Settings {
    learn: Learn,
    excluded: Vec<Network>,
}

impl Settings {
    pub fn new(config: &Config) -> Self {
        Self {
            learn: config.learn.clone(),
            excluded: config.log.exclude.clone(),
        }
    }

    fn is_excluded(&self, client: IpAddr) -> bool {
        any_contains(&self.excluded, client)
    }
}

/// What the thread shares with the rest of the process.
pub struct Trainer {
    settings: ArcSwap<Settings>,
    /// Set when clients have been excluded, until the model has been made anew without them.
    must_forget: AtomicBool,
    model: watch::Sender<Option<Arc<Model>>>,
}

impl Trainer {
    /// The first model is published before this returns, so that the very first request benefits.
    pub fn start(settings: Settings, data_dir: &Path, health: &Health) -> io::Result<Arc<Self>> {
        let trainer = Arc::new(Self {
            settings: ArcSwap::from_pointee(settings),
            must_forget: AtomicBool::new(false),
            model: watch::Sender::new(None),
        });
        let worker = Worker::new(trainer.clone(), data_dir);
        health.spawn("trainer", move || worker.run())?;
        Ok(trainer)
    }

    pub fn models(&self) -> Models {
        self.model.subscribe()
    }

    pub fn reconfigure(&self, settings: Settings) {
        let settings = Arc::new(settings);
        let previous = self.settings.swap(settings.clone());
        if settings
            .excluded
            .iter()
            .any(|network| !previous.excluded.contains(network))
        {
            self.must_forget.store(true, SeqCst);
        }
    }

    fn current(&self) -> Option<Arc<Model>> {
        self.model.borrow().clone()
    }

    /// As the settings now stand, even in the middle of a training.
    fn is_excluded(&self, client: IpAddr) -> bool {
        self.settings.load().is_excluded(client)
    }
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

struct Worker {
    trainer: Arc<Trainer>,
    data_dir: PathBuf,
    file: ModelFile,
    /// The newest log, at the last retraining.
    log_seen: Option<Stamp>,
    /// When the interval to the next retraining began.
    trained_at: Millis,
    started: Instant,
}

impl Worker {
    fn new(trainer: Arc<Trainer>, data_dir: &Path) -> Self {
        let mut file = ModelFile::new(data_dir);
        let model = file.read_or_last_good();
        // The interval runs on across restarts, or a proxy that is often restarted would never
        // learn.
        let oldest_log = || {
            access_log::files(data_dir)
                .first()?
                .metadata()
                .ok()?
                .created()
                .ok()
        };
        let since = file.seen.map(|stamp| stamp.modified).or_else(oldest_log);
        let mut worker = Self {
            trainer,
            data_dir: data_dir.to_owned(),
            file,
            log_seen: None,
            trained_at: since.map_or_else(clock::now, clock::millis),
            started: Instant::now(),
        };
        if let Some(model) = model {
            worker.publish(model);
        }
        worker
    }

    fn run(mut self) {
        // On Linux this lowers only the calling thread.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(10);
        loop {
            std::thread::sleep(LOOK_EVERY);
            let result = if self.file.has_changed() {
                self.consider_file()
            } else if self.trainer.must_forget.swap(false, SeqCst) {
                self.forget()
            } else if self.is_due() {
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

    /// `None` if the proxy is not to retrain.
    fn interval(&self) -> Option<Duration> {
        let interval = self.trainer.settings.load().learn.interval.0;
        (!interval.is_zero()).then_some(interval)
    }

    fn is_due(&self) -> bool {
        // A file's time may be ahead of the clock, which must not put it off for as long.
        let since = Duration::from_millis(clock::now().abs_diff(self.trained_at));
        self.interval().is_some_and(|interval| {
            since >= interval && self.started.elapsed() >= interval.min(SETTLING)
        })
    }

    fn consider_file(&mut self) -> anyhow::Result<()> {
        let candidate = self.file.read()?;
        if let Some(current) = self.trainer.current() {
            let logs = access_log::files(&self.data_dir);
            let settings = self.trainer.settings.load_full();
            let is_excluded = |client| self.trainer.is_excluded(client);
            let verdict = train::compare_models(
                &logs,
                &settings.learn,
                &candidate,
                Some(&current),
                &is_excluded,
            );
            // Without a log to judge by, whoever wrote the file is believed.
            let is_worse = verdict.is_ok_and(|verdict| verdict.is_worse());
            ensure!(
                !is_worse,
                "{} does worse on held-out rows",
                self.file.path.display()
            );
        }
        self.publish(candidate);
        Ok(())
    }

    fn retrain(&mut self, occasion: Occasion) -> anyhow::Result<()> {
        let logs = access_log::files(&self.data_dir);
        self.trained_at = clock::now();
        let newest = logs.last().and_then(|newest| Stamp::of(newest));
        let is_empty = newest.is_none_or(|stamp| stamp.length == 0 && logs.len() == 1);
        // An idle proxy would only learn the same model again.
        let is_unchanged = std::mem::replace(&mut self.log_seen, newest) == newest;
        if is_empty || is_unchanged && occasion == Occasion::Interval {
            return Ok(());
        }

        let settings = self.trainer.settings.load_full();
        let current = self.trainer.current();
        let is_excluded = |client| self.trainer.is_excluded(client);
        let trained = train::retrain(
            &logs,
            &settings.learn,
            current.as_deref(),
            &is_excluded,
            clock::wall(),
        )?;
        self.trained_at = clock::now();
        match occasion {
            Occasion::Interval => check_no_worse(&trained, current.as_deref())?,
            // The old model rests on their requests, so it must go even if it is the better one.
            Occasion::Exclusion { were_known }
                if were_known || trained.summary.tally.has_excluded() => {}
            Occasion::Exclusion { .. } => return Ok(()),
        }
        // If someone wrote a model meanwhile, the next look takes that up instead.
        if !self.file.has_changed() {
            self.file.write(&trained.model);
            self.publish(trained.model);
        }
        Ok(())
    }

    /// The excluded clients' clusters go at once. Retraining also drops their share in the rest.
    fn forget(&mut self) -> anyhow::Result<()> {
        let Some(before) = self.trainer.current() else {
            return Ok(());
        };
        let after = self.publish(Model::clone(&before));
        let were_known = after.habits.len() < before.habits.len();
        if self.interval().is_some() {
            self.retrain(Occasion::Exclusion { were_known })?;
        }
        Ok(())
    }

    /// Gives the model as it was published, without the excluded clients.
    fn publish(&mut self, mut model: Model) -> Arc<Model> {
        let addresses = model.clients().filter_map(|client| client.parse().ok());
        let excluded: Vec<_> = addresses
            .filter(|&client| self.trainer.is_excluded(client))
            .collect();
        for &client in &excluded {
            model = model.without_client(client);
        }
        if !excluded.is_empty() {
            self.file.write(&model);
        }
        self.file.keep_as_last_good(&model);
        let model = Arc::new(model);
        self.trainer.model.send_replace(Some(model.clone()));
        model
    }
}

fn check_no_worse(trained: &Trained, current: Option<&Model>) -> anyhow::Result<()> {
    let had_classifier = current.is_some_and(|current| !current.horizons.is_empty());
    let knows_less =
        trained.summary.tally.used == 0 || had_classifier && !trained.summary.has_classifier;
    ensure!(
        !knows_less,
        "the log is still too small to train a better one"
    );
    ensure!(
        !trained.verdict.is_worse(),
        "the retrained one does worse on held-out rows"
    );
    Ok(())
}
