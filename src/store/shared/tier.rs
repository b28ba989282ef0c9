//! What a node keeps about the shared tier, and what every operation on it needs.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::bookmark::Bookmark;
use super::journal::Journal;
use super::ledger::Ledger;
use super::link::Failure;
use super::lost::LostPurges;
use super::outbox::Outbox;
use super::session::Session;
use super::settings::Settings;
use crate::telemetry::metrics::Metrics;

const MAX_BYTES_TO_WRITE: usize = 64 << 20;
/// A server at its limit takes and refuses writes by turns, so a recovery does not reset this.
const BETWEEN_WARNINGS: Duration = Duration::from_secs(600);

pub struct Shared {
    pub(super) settings: Settings,
    /// Tells this process's own entries from the others'.
    pub(super) node: u64,
    pub(super) journal: Journal,
    pub(super) bookmark: Bookmark,
    pub(super) ledger: Ledger,
    pub(super) outbox: Outbox,
    /// Set for as long as the server may hold objects that these purges had removed.
    pub(super) lost: ArcSwapOption<LostPurges>,
    /// `None` while the server is out of reach, and until the purges have caught up.
    pub(super) session: ArcSwapOption<Session>,
    /// One permit for each byte that waits to go to the server, or is on its way.
    pub(super) room: Semaphore,
    /// When the server last refused an object.
    pub(super) last_refusal: Mutex<Option<Instant>>,
    last_warning: Mutex<Option<Instant>>,
    pub(super) metrics: Arc<Metrics>,
}

impl Shared {
    pub fn new(settings: Settings, data_dir: &Path, metrics: Arc<Metrics>) -> Self {
        Self {
            node: fastrand::u64(..),
            journal: Journal::new(&settings),
            bookmark: Bookmark::load(data_dir.join("last-purge")),
            ledger: Ledger::load(data_dir.join("recent-purges.json")),
            outbox: Outbox::load(data_dir.join("unsent-purges.json")),
            settings,
            lost: ArcSwapOption::empty(),
            session: ArcSwapOption::empty(),
            room: Semaphore::new(MAX_BYTES_TO_WRITE),
            last_refusal: Mutex::default(),
            last_warning: Mutex::default(),
            metrics,
        }
    }

    pub fn is_connected(&self) -> bool {
        self.session().is_some()
    }

    /// Makes what this node knows of purges outlast the process.
    pub async fn save_purges(&self) -> io::Result<()> {
        // In this order a purge that has just been sent is in one file or the other.
        self.ledger.save().await;
        self.outbox.save().await
    }

    pub(super) fn session(&self) -> Option<Arc<Session>> {
        let session = self.session.load_full();
        session.filter(|session| !session.ended.is_cancelled())
    }

    pub(super) fn note_failure(&self, failure: &Failure) {
        self.metrics.shared_errors.inc();
        let code = match failure {
            Failure::Refused(code) => code,
            // The kind alone, as the crate's words may quote an answer.
            Failure::Broken(error) => {
                return tracing::debug!(kind = ?error.kind(), "the shared tier has failed");
            }
            Failure::Silent => return tracing::debug!("the shared tier has failed to answer"),
        };
        let mut last_warning = self.last_warning.lock();
        if last_warning.is_none_or(|last| last.elapsed() > BETWEEN_WARNINGS) {
            *last_warning = Some(Instant::now());
            tracing::warn!(
                "the shared tier refuses commands with {code}: objects are not shared while it \
                 does, and the purges that it refuses wait"
            );
        }
    }
}
