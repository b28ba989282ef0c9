//! The tiers of one node, and what every operation on them needs.

use std::sync::Arc;

use crossbeam_queue::ArrayQueue;

use super::body::FillPool;
use super::disk::{self, Disk, DiskUsage};
use super::memory::{Memory, MemoryUsage};
use super::object::{Head, Object};
use super::purges::{Epoch, Purges};
use super::shared::Shared;
use super::table::Table;
use crate::base::host_set::HostList;
use crate::base::traffic::Id;
use crate::policy::{Access, Arrival, Policy};

/// Further hits are served as ever, but the policies do not hear of them.
pub(super) const MAX_BUFFERED_HITS: usize = 1024;

pub struct Store {
    pub(super) memory: Memory,
    /// Objects whose first fill is running.
    pub(super) filling: Table,
    pub(super) disk: Option<Arc<Disk>>,
    pub(super) shared: Option<Shared>,
    pub(super) fills: Arc<FillPool>,
    pub(super) purges: Purges,
    /// Hits that the policies have not been told of yet.
    pub(super) hits: ArrayQueue<Hit>,
    pub(super) preferred_hosts: HostList,
}

pub(super) struct Hit {
    object: Arc<Object>,
    client: Id,
}

/// For whom, and since when, an object is being fetched.
#[derive(Clone, Copy, Debug)]
pub struct FillContext {
    pub(super) client: Id,
    pub(super) arrival: Arrival,
    /// A purge after this keeps the object out.
    pub(super) began: Epoch,
}

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub memory: MemoryUsage,
    pub disk: Option<DiskUsage>,
    /// `None` without a shared tier.
    pub is_shared_connected: Option<bool>,
}

impl Store {
    /// To be taken before the request is sent, so that a purge during its journey is noticed.
    pub fn begin_fetch(&self, client: Id, arrival: Arrival) -> FillContext {
        FillContext {
            client,
            arrival,
            began: self.purges.epoch(),
        }
    }

    /// Removes this body from the node, wherever it is, and leaves any newer one.
    pub fn discard(&self, object: &Object) {
        let id = object.head.id();
        self.filling
            .remove_if(id, |other| other.has_body_of(object));
        self.memory.remove_if(id, |other| other.has_body_of(object));
        if let Some(disk) = &self.disk {
            disk.remove_version(id, object.head.version);
        }
    }

    /// Notes a hit without taking a lock. Under load it may be dropped.
    pub fn touch(&self, object: Arc<Object>, client: Id) {
        _ = self.hits.push(Hit { object, client });
    }

    /// Tells the policies of the hits noted since the last call. Whatever may evict calls this
    /// first, so that a policy does not choose a victim on old news.
    pub fn apply_hits(&self) {
        let mut in_memory = Vec::new();
        let mut on_disk = Vec::new();
        // Sizes are worked out before a policy is locked, as that lock is the busiest.
        for Hit { object, client } in std::iter::from_fn(|| self.hits.pop()).take(MAX_BUFFERED_HITS)
        {
            let access = self.access(&object.head, client);
            in_memory.push(Access {
                size: self.memory.cost(&object),
                ..access
            });
            on_disk.push(Access {
                size: disk::cost(&object),
                ..access
            });
        }
        if in_memory.is_empty() {
            return;
        }
        let tell = |policy: &mut dyn Policy, hits: &[Access]| {
            for access in hits {
                policy.hit(access);
            }
        };
        self.memory.with_policy(|policy| tell(policy, &in_memory));
        if let Some(disk) = &self.disk {
            disk.with_policy(|policy| tell(policy, &on_disk));
        }
    }

    /// `act` runs under each policy's lock in turn.
    pub fn with_policies(&self, mut act: impl FnMut(&mut dyn Policy)) {
        self.memory.with_policy(&mut act);
        if let Some(disk) = &self.disk {
            disk.with_policy(&mut act);
        }
    }

    pub(super) fn access(&self, head: &Head, client: Id) -> Access {
        head.access(client, &self.preferred_hosts)
    }

    /// Waits for running fills to end.
    pub async fn finish_fills(&self) {
        self.fills.finish().await;
    }

    pub fn usage(&self) -> Usage {
        Usage {
            memory: self.memory.usage(),
            disk: self.disk.as_deref().map(Disk::usage),
            is_shared_connected: self.shared.as_ref().map(Shared::is_connected),
        }
    }
}
