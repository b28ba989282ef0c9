//! The store's settings, and opening its tiers.

use std::path::Path;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;

use super::body::{FillLimits, FillPool};
use super::disk::{self, Disk};
use super::memory::Memory;
use super::purges::Purges;
use super::shared::{self, Shared};
use super::table::Table;
use super::tiers::{MAX_BUFFERED_HITS, Store};
use crate::base::host_set::HostList;
use crate::config::Config;
use crate::policy;
use crate::telemetry::health::Health;
use crate::telemetry::metrics::Metrics;

/// Beyond this a body is read from disk, where there is one.
const LARGE_OBJECT: u64 = 32 << 20;

pub struct Settings {
    memory: policy::Settings,
    disk: Option<disk::Settings>,
    shared: Option<shared::Settings>,
    preferred_hosts: HostList,
    fills: FillLimits,
}

impl Settings {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        let cache = &config.cache;
        let disk = disk::Settings {
            policy: config.policy_settings(cache.disk.0),
            max_objects: cache.disk_objects,
            reserve: cache.disk_reserve.0,
            preferred_hosts: cache.prefer.clone(),
        };
        Ok(Self {
            memory: config.policy_settings(cache.memory.0),
            disk: (cache.disk.0 > 0).then_some(disk),
            shared: shared::Settings::new(&config.shared)?,
            preferred_hosts: cache.prefer.clone(),
            fills: FillLimits {
                abandoned_fill: cache.abandoned_fill.0,
                reader_timeout: config.limits.body_timeout.0,
            },
        })
    }
}

impl Store {
    /// A disk tier that cannot be used is left out, with a warning.
    pub fn open(
        settings: Settings,
        data_dir: &Path,
        metrics: &Arc<Metrics>,
        health: &Health,
    ) -> Arc<Self> {
        let disk = settings.disk.and_then(|disk| {
            let opened = Disk::open(disk, data_dir, metrics.clone(), health);
            opened
                .inspect_err(|error| tracing::warn!("the disk tier is off: {error:#}"))
                .ok()
        });
        let memory = settings.memory.capacity;
        // With a disk to fall back on, no one object may take much of the memory. Without one, what
        // memory refuses is not stored at all.
        let largest_in_memory = match disk {
            Some(_) => (memory / 4).min(LARGE_OBJECT),
            None => memory.min(LARGE_OBJECT).max(memory / 2),
        };
        let store = Arc::new(Self {
            memory: Memory::new(&settings.memory),
            filling: Table::default(),
            disk,
            shared: settings
                .shared
                .map(|shared| Shared::new(shared, data_dir, metrics.clone())),
            fills: Arc::new(FillPool::new(
                largest_in_memory,
                settings.fills,
                metrics.unread_bytes.clone(),
            )),
            purges: Purges::default(),
            hits: ArrayQueue::new(MAX_BUFFERED_HITS),
            preferred_hosts: settings.preferred_hosts,
        });
        tokio::spawn(store.clone().follow_other_nodes());
        store
    }

    /// Only the fills' limits can change while the store is open.
    pub fn reconfigure(&self, settings: &Settings) {
        self.fills.set_limits(settings.fills);
    }
}
