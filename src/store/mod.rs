//! Holds bytes in memory, on disk and in the shared tier, and the fills in progress. Policies choose the victims.

mod content;
mod disk;
mod fill;
mod flights;
mod keep;
mod memory;
mod object;
mod packed;
mod purges;
mod reader;
mod record;
mod shared;
mod table;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

pub use self::content::{SLICE, aligned};
use self::disk::Disk;
pub use self::fill::FillBody;
use self::flights::{CacheLock, HitForMiss};
pub use self::flights::{LockOutcome, WritePermit};
use self::memory::Memory;
pub use self::object::{Body, Head, Key, Object};
pub use self::packed::PackedFields;
use self::purges::Purges;
pub use self::purges::{Epoch, Purge};
pub use self::reader::{Broken, Interest, RangeFetcher, Reader};
use self::shared::Shared;
pub use self::shared::client as shared_client;
use self::table::Table;
use crate::base::pattern::{HostPattern, any_matches};
use crate::base::traffic::{Id, Millis, host_of};
use crate::config::Config;
use crate::policy::{self, Access, Arrival, Policy};
use crate::semantics::vary::Selector;
use crate::telemetry::metrics::Metrics;

pub const MAX_VARIANTS: usize = 16;
const MAX_BUFFERED_HITS: usize = 1024;
const LARGE_OBJECT: u64 = 32 << 20;
/// What all fills together may hold on to for the memory tiers, unless one object may be larger.
const BYTES_IN_FLIGHT: u64 = 40 << 20;

pub struct Store {
    memory: Memory,
    /// Objects whose first fill is running.
    filling: Table,
    disk: Option<Arc<Disk>>,
    shared: Option<Shared>,
    pub flights: CacheLock,
    pub refusals: HitForMiss,
    purges: Purges,
    /// Hits that the policies have not been told of yet.
    hits: ArrayQueue<(Arc<Object>, Id)>,
    largest_in_memory: u64,
    slices_in_flight: Arc<Semaphore>,
    prefer: Vec<HostPattern>,
    limits: Mutex<FillLimits>,
    tasks: TaskTracker,
}

#[derive(Clone, Copy, Default)]
struct FillLimits {
    abandoned_fill: u64,
    reader_timeout: Duration,
}

/// For whom, and since when, an object is being fetched.
#[derive(Clone, Copy, Debug)]
pub struct FillContext {
    pub client: Id,
    pub arrival: Arrival,
    pub began: Epoch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Memory,
    Filling,
    Disk,
    Shared,
}

#[derive(Clone)]
pub struct Found {
    pub object: Arc<Object>,
    pub tier: Tier,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub memory: policy::Usage,
    pub memory_objects: u64,
    pub disk_bytes: u64,
    pub disk_objects: u64,
    pub has_disk: bool,
    pub shared_is_connected: Option<bool>,
}

impl Store {
    /// A disk tier that cannot be used is left out, with a warning.
    pub fn open(
        config: &Config,
        data_dir: &Path,
        metrics: &Arc<Metrics>,
    ) -> anyhow::Result<Arc<Self>> {
        let cache = &config.cache;
        let disk = (cache.disk.0 > 0).then(|| disk::Settings {
            root: data_dir.join("cache"),
            policy: config.policy_settings(cache.disk.0),
            max_objects: cache.disk_objects,
            reserve: cache.disk_reserve.0,
            prefer: cache.prefer.clone(),
        });
        let warn = |error: &anyhow::Error| tracing::warn!("the disk tier is off: {error:#}");
        let disk =
            disk.and_then(|settings| Disk::open(settings, metrics.clone()).inspect_err(warn).ok());
        let largest_in_memory = match disk {
            Some(_) => (cache.memory.0 / 4).min(LARGE_OBJECT),
            None => cache.memory.0.min(LARGE_OBJECT).max(cache.memory.0 / 2),
        };
        let client = config
            .shared
            .url
            .as_deref()
            .map(shared::client)
            .transpose()?;
        let store = Arc::new(Self {
            memory: Memory::new(&config.policy_settings(cache.memory.0)),
            filling: Table::default(),
            disk,
            shared: client.map(|client| {
                Shared::new(client, config.shared.clone(), data_dir, metrics.clone())
            }),
            flights: CacheLock::default(),
            refusals: HitForMiss::default(),
            purges: Purges::default(),
            hits: ArrayQueue::new(MAX_BUFFERED_HITS),
            largest_in_memory,
            slices_in_flight: Arc::new(Semaphore::new(
                (BYTES_IN_FLIGHT.max(largest_in_memory) / SLICE + 1) as usize,
            )),
            prefer: cache.prefer.clone(),
            limits: Mutex::default(),
            tasks: TaskTracker::new(),
        });
        store.reconfigure(config);
        let connected = store.clone();
        tokio::spawn(async move {
            if let Some(shared) = &connected.shared {
                shared.stay_connected(&connected).await;
            }
        });
        Ok(store)
    }

    pub fn reconfigure(&self, config: &Config) {
        let (abandoned_fill, reader_timeout) =
            (config.cache.abandoned_fill.0, config.limits.body_timeout.0);
        *self.limits.lock() = FillLimits {
            abandoned_fill,
            reader_timeout,
        };
    }

    fn limits(&self) -> FillLimits {
        *self.limits.lock()
    }

    pub fn visit(&self, client: Id, arrival: Arrival) -> FillContext {
        FillContext {
            client,
            arrival,
            began: self.purges.epoch(),
        }
    }

    pub fn find_in_memory(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Object>> {
        self.memory.table.select(key, request)
    }

    /// The newest response in this node that suits the request, fresh or not.
    pub async fn find(self: &Arc<Self>, key: &Key, request: &HeaderMap) -> Option<Found> {
        // A fill enters its tier before it leaves this table, so in this order neither can be missed.
        if let Some(object) = self.filling.select(key, request) {
            return Some(Found {
                object,
                tier: Tier::Filling,
            });
        }
        if let Some(object) = self.find_in_memory(key, request) {
            return Some(Found {
                object,
                tier: Tier::Memory,
            });
        }
        let disk = self.disk.as_ref().filter(|disk| disk.may_hold(key.id))?;
        let object = Box::pin(disk.find(key, request)).await?;
        self.promote(&object);
        Some(Found {
            object,
            tier: Tier::Disk,
        })
    }

    /// What another node has stored, if it is newer than `ours`. This node then keeps it too.
    pub async fn find_shared(
        self: &Arc<Self>,
        key: &Key,
        request: &HeaderMap,
        ours: Option<&Found>,
    ) -> Option<Found> {
        let visit = self.visit(Id::default(), Arrival::Restored);
        let object = Box::pin(self.shared.as_ref()?.find(key, request)).await?;
        if ours.is_some_and(|ours| {
            ours.object.head.freshness.received >= object.head.freshness.received
        }) {
            return None;
        }
        Box::pin(self.keep_here(&object, visit)).await;
        Some(Found {
            object,
            tier: Tier::Shared,
        })
    }

    pub fn is_shared(&self) -> bool {
        self.shared.is_some()
    }

    /// The id of the variant that this request would fetch, as far as the responses in memory tell.
    pub fn flight_id(&self, key: &Key, request: &HeaderMap) -> Id {
        let known = self
            .filling
            .variants(key)
            .pop()
            .or_else(|| self.memory.table.variants(key).pop());
        object::variant_id(
            key.id,
            known.map_or(Selector::ANY, |known| known.head.selector_for(request)),
        )
    }

    /// Every stored response for a key, for people to look at.
    pub async fn variants(&self, key: &Key) -> Vec<Found> {
        let on_disk = match &self.disk {
            Some(disk) => disk.variants(key).await,
            None => Vec::new(),
        };
        let tiers = [
            (Tier::Filling, self.filling.variants(key)),
            (Tier::Memory, self.memory.table.variants(key)),
            (Tier::Disk, on_disk),
        ];
        tiers
            .into_iter()
            .flat_map(|(tier, objects)| {
                objects
                    .into_iter()
                    .map(move |object| Found { object, tier })
            })
            .collect()
    }

    /// Whether a request for `url` would surely not have to wait for an origin. The disk, and responses with
    /// variants, take a real lookup to tell.
    pub fn is_fresh_or_coming(&self, url: Id, now: Millis) -> bool {
        let is_fresh = |object: &Object| {
            object.head.selector == Selector::ANY && object.head.freshness.is_fresh(now)
        };
        self.memory.table.any_variant(url, is_fresh)
            || self.filling.any_variant(url, is_fresh)
            || self.flights.contains(url)
    }

    pub fn holds_site(&self, site: &str) -> bool {
        self.memory.holds_site(Id::of(site))
            || self
                .disk
                .as_ref()
                .is_some_and(|disk| disk.holds_site(Id::of(site)))
    }

    /// Notes a hit without taking a lock. Under load it may be dropped.
    pub fn touch(&self, object: Arc<Object>, client: Id) {
        drop(self.hits.push((object, client)));
    }

    /// Tells the policies of the hits noted since the last call.
    pub fn apply_hits(&self) {
        let hits = std::iter::from_fn(|| self.hits.pop()).take(MAX_BUFFERED_HITS);
        let sized = hits.map(|(object, client)| {
            (
                self.access(&object.head, client),
                self.memory.cost(&object),
                disk::cost(&object),
            )
        });
        let sized: Vec<_> = sized.collect();
        if sized.is_empty() {
            return;
        }
        self.memory.with_policy(|policy| {
            sized
                .iter()
                .for_each(|&(access, size, _)| policy.hit(&Access { size, ..access }))
        });
        if let Some(disk) = &self.disk {
            disk.with_policy(|policy| {
                sized
                    .iter()
                    .for_each(|&(access, _, size)| policy.hit(&Access { size, ..access }))
            });
        }
    }

    pub fn with_policies(&self, mut act: impl FnMut(&mut dyn Policy)) {
        self.memory.with_policy(&mut act);
        self.disk.iter().for_each(|disk| disk.with_policy(&mut act));
    }

    fn access(&self, head: &Head, client: Id) -> Access {
        head.access(
            client,
            !self.prefer.is_empty() && any_matches(&self.prefer, host_of(&head.key.text)),
        )
    }

    /// Removes objects from every tier and every node. Returns how many this node held.
    pub async fn purge(&self, purge: &Purge) -> usize {
        if let Some(shared) = &self.shared {
            shared.purge(purge).await;
        }
        self.purge_here(purge).await
    }

    async fn purge_here(&self, purge: &Purge) -> usize {
        self.purges.record(purge.clone());
        let mut removed = match &self.disk {
            Some(disk) => disk.purge(purge).await,
            None => Vec::new(),
        };
        let ids_in = |table: &Table| match purge {
            Purge::Url(url) => table
                .variants(&Key::new(url.as_str().into()))
                .iter()
                .map(|each| each.head.id())
                .collect(),
            Purge::Prefix(prefix) => table.ids_with_prefix(prefix),
        };
        removed.extend(
            ids_in(&self.filling)
                .into_iter()
                .filter(|&id| self.filling.remove_if(id, |_| true).is_some()),
        );
        removed.extend(
            ids_in(&self.memory.table)
                .into_iter()
                .filter(|&id| self.memory.remove_if(id, |_| true)),
        );
        removed.sort_unstable();
        removed.dedup();
        removed.len()
    }

    /// Waits until what has been stored or purged so far is so on disk too.
    pub async fn flush(&self) {
        if let Some(disk) = &self.disk {
            disk.flush().await;
        }
    }

    /// Waits for running fills to end.
    pub async fn finish_fills(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    pub fn usage(&self) -> Usage {
        let (memory, memory_objects) = self.memory.usage();
        let (disk_bytes, disk_objects) = self.disk.as_ref().map_or((0, 0), |disk| disk.usage());
        let (has_disk, shared_is_connected) = (
            self.disk.is_some(),
            self.shared.as_ref().map(Shared::is_connected),
        );
        Usage {
            memory,
            memory_objects,
            disk_bytes,
            disk_objects,
            has_disk,
            shared_is_connected,
        }
    }
}
