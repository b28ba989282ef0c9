//! Keeps a reserve of the file system's inodes, which small objects use up long before its bytes.
//!
//! The log, the model and the system's other programs need some too.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Semaphore;

use super::files::Inodes;
use super::index::Index;
use crate::base::lock::RankedMutex;

/// On a small file system, the reserve is a tenth.
const LARGEST_RESERVE: u64 = 1024;
/// A slice, its body's folder, and the folder above that.
const MOST_FOR_A_WRITE: u64 = 3;

pub struct InodeGuard {
    /// Held until what was evicted is deleted. Before that, the same shortfall would be seen again.
    evicting: Arc<Semaphore>,
    has_run_short: AtomicBool,
}

impl Default for InodeGuard {
    fn default() -> Self {
        Self {
            evicting: Arc::new(Semaphore::new(1)),
            has_run_short: AtomicBool::new(false),
        }
    }
}

impl InodeGuard {
    /// Evicts ahead of a write. An error means that the write must not be made.
    pub fn make_room(&self, inodes: Inodes, index: &RankedMutex<Index>) -> io::Result<()> {
        let reserve = (inodes.total / 10).min(LARGEST_RESERVE);
        let floor = reserve + MOST_FOR_A_WRITE;
        // Eviction begins above the reserve, so that writes go on while the writer deletes.
        let shortfall = (floor + reserve / 2).saturating_sub(inodes.free);
        if shortfall == 0 {
            return Ok(());
        }
        self.has_run_short.store(true, Relaxed);
        if let Ok(turn) = self.evicting.clone().try_acquire_owned() {
            let mut index = index.lock();
            // Where others have taken the inodes, emptying the cache might still not allow a write.
            if floor.saturating_sub(inodes.free) <= index.most_inodes() {
                index.evict_inodes(shortfall, turn);
            }
        }
        if inodes.free < floor {
            return Err(io::Error::new(
                io::ErrorKind::StorageFull,
                "the file system is short of inodes",
            ));
        }
        Ok(())
    }

    /// For writes on other threads than the writer's, which could outrun its deletions.
    pub async fn wait_for_deletions(&self) {
        const PATIENCE: Duration = Duration::from_secs(1);
        if self.has_run_short() {
            _ = tokio::time::timeout(PATIENCE, self.evicting.acquire()).await;
        }
    }

    pub fn has_run_short(&self) -> bool {
        self.has_run_short.load(Relaxed)
    }
}
