//! Removes objects on request, from every tier and every node.
//!
//! A purge goes from the furthest tier to the nearest, so that no tier can refill another behind
//! it: the shared tier gives nothing that a purge in its outbox covers. A purge is recorded before
//! this node's own tiers are emptied, so that no fetch in progress can undo it there.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::disk::FlushError;
use super::object::Object;
use super::scope::{Purge, Reach};
use super::tiers::Store;

impl Store {
    /// Returns how many objects this node held. [`Self::flush`] makes it outlast the process.
    pub async fn purge(&self, purge: &Purge) -> usize {
        // Queued at once and sent last, so that a caller who gives up waiting for the server loses
        // neither half.
        let sending = self.shared.as_ref().map(|shared| shared.purge(purge));
        let removed = self.purge_here(purge, Reach::All).await;
        if let Some(sending) = sending {
            sending.await;
        }
        removed
    }

    /// Waits until what has been stored or purged so far would be so after a restart too.
    pub async fn flush(&self) -> Result<(), FlushError> {
        let shared = match &self.shared {
            Some(shared) => shared.save_purges().await.map_err(FlushError::Unrecorded),
            None => Ok(()),
        };
        if let Some(disk) = &self.disk {
            disk.flush().await?;
        }
        shared
    }

    /// Applies the purges of other nodes, for as long as the process runs.
    pub(super) async fn follow_other_nodes(self: Arc<Self>) {
        if let Some(shared) = &self.shared {
            shared.stay_connected(|purges| self.apply(purges)).await;
        }
    }

    async fn apply(&self, purges: Vec<(Purge, Reach)>) {
        let mut removed = 0;
        for (purge, reach) in &purges {
            removed += self.purge_here(purge, *reach).await;
        }
        if removed > 0
            && let Err(error) = self.flush().await
        {
            tracing::warn!("after another node's purge: {error}");
        }
    }

    async fn purge_here(&self, purge: &Purge, reach: Reach) -> usize {
        self.purges.record(purge.clone());
        let mut removed = BTreeSet::new();
        if let Some(disk) = &self.disk {
            removed.extend(disk.purge(purge, reach).await);
        }
        let is_covered = |Object { head, .. }: &Object| {
            purge.covers(&head.key.text) && reach.includes(head.freshness.received)
        };
        for id in self.filling.ids_where(purge.url(), is_covered) {
            removed.extend(self.filling.remove_if(id, |_| true).map(|_| id));
        }
        for id in self.memory.table.ids_where(purge.url(), is_covered) {
            if self.memory.remove_if(id, |_| true) {
                removed.insert(id);
            }
        }
        removed.len()
    }
}
