//! The disk tier. A small object is one file; a large one is a file for its head and a folder of
//! extents. docs/formats.md describes both.
//!
//! The index in memory is the truth, and one thread makes the files follow it. The runtime's threads
//! read only what the page cache holds, and no file is touched under the index's lock. Every read is
//! checked against its checksum, so nothing needs syncing.

mod extents;
mod files;
mod index;
mod inodes;
mod load;
mod open_files;
mod page_cache;
mod rebuild;
mod tier;
mod tombstones;
mod writer;

use std::path::Path;
use std::sync::{Arc, mpsc};

use self::files::Files;
pub use self::index::FlushError;
pub use self::tier::{Disk, DiskUsage, Settings, cost};
use self::tombstones::Tombstones;
use self::writer::Writer;
use crate::telemetry::health::Health;
use crate::telemetry::metrics::Metrics;

impl Disk {
    /// Returns at once. The index is rebuilt in the background, and serves while it is.
    pub fn open(
        settings: Settings,
        data_dir: &Path,
        metrics: Arc<Metrics>,
        health: &Health,
    ) -> anyhow::Result<Arc<Self>> {
        let files = Files::open(data_dir.join("cache"))?;
        let tombstones = Tombstones::load(data_dir.join("undeleted.json"))?;
        let undeleted = tombstones.ids().clone();
        let (jobs, queue) = mpsc::channel();
        let disk = Arc::new(Self::new(settings, files, jobs, metrics));

        let writer = Writer::new(disk.clone(), tombstones);
        health.spawn("disk-writer", move || writer.run(&queue))?;
        let rebuilding = disk.clone();
        std::thread::Builder::new()
            .name("disk-index".into())
            .spawn(move || rebuilding.rebuild(&undeleted))?;
        Ok(disk)
    }
}
