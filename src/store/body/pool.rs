//! What all fills share: their number, their memory and their limits.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::extents::SLICE;

/// With this many running, new responses are passed on without being stored.
const MAX_TASKS: usize = 8192;
/// What all fills together may hold on to for the memory tiers, unless one object may be larger.
const BYTES_IN_FLIGHT: u64 = 40 << 20;

pub struct FillPool {
    /// The longest body that the memory tiers take.
    pub largest_in_memory: u64,
    pub unread_bytes: Counter,
    limits: Mutex<FillLimits>,
    /// One permit for each slice.
    room: Arc<Semaphore>,
    tasks: TaskTracker,
}

/// The limits that a reload may change.
#[derive(Clone, Copy)]
pub struct FillLimits {
    /// How many bytes a fill may still take once its last reader has left.
    pub abandoned_fill: u64,
    /// How long a fill waits for a reader to move on.
    pub reader_timeout: Duration,
}

impl FillPool {
    pub fn new(largest_in_memory: u64, limits: FillLimits, unread_bytes: Counter) -> Self {
        let slices = BYTES_IN_FLIGHT.max(largest_in_memory) / SLICE + 1;
        Self {
            largest_in_memory,
            unread_bytes,
            limits: Mutex::new(limits),
            room: Arc::new(Semaphore::new(slices as usize)),
            tasks: TaskTracker::new(),
        }
    }

    pub fn limits(&self) -> FillLimits {
        *self.limits.lock()
    }

    pub fn set_limits(&self, limits: FillLimits) {
        *self.limits.lock() = limits;
    }

    pub fn is_full(&self) -> bool {
        self.tasks.len() >= MAX_TASKS
    }

    /// Room to hold this many slices in memory, if there is some now.
    pub fn reserve(&self, slices: u64) -> Option<OwnedSemaphorePermit> {
        self.room
            .clone()
            .try_acquire_many_owned(slices.try_into().ok()?)
            .ok()
    }

    /// Runs work that outlives its request, and that a stop waits for.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(work.in_current_span());
    }

    pub async fn finish(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }
}
