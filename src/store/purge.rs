//! Removes objects on request, from every tier and every node.
//!
//! A purge goes from the furthest tier to the nearest, so that no tier can refill another behind
//! it. It is recorded before this node's own tiers are emptied, so that no fetch in progress can
//! undo it there.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::disk::FlushError;
use super::object::Key;
use super::purges::Purge;
use super::table::Table;
use super::tiers::Store;
use crate::base::traffic::Id;

impl Store {
    /// Returns how many objects this node held. [`Self::flush`] makes it outlast the process.
    pub async fn purge(&self, purge: &Purge) -> usize {
        if let Some(shared) = &self.shared {
            shared.purge(purge).await;
        }
        self.purge_here(purge).await
    }

    /// Waits until what has been stored or purged so far would be so after a restart too.
    pub async fn flush(&self) -> Result<(), FlushError> {
        let shared = match &self.shared {
            Some(shared) => shared.save_unsent().await.map_err(FlushError::Unrecorded),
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

    async fn apply(&self, purges: Vec<Purge>) {
        let mut removed = 0;
        for purge in &purges {
            removed += self.purge_here(purge).await;
        }
        if removed > 0
            && let Err(error) = self.flush().await
        {
            tracing::warn!("after another node's purge: {error}");
        }
    }

    async fn purge_here(&self, purge: &Purge) -> usize {
        self.purges.record(purge.clone());
        let mut removed = BTreeSet::new();
        if let Some(disk) = &self.disk {
            removed.extend(disk.purge(purge).await);
        }
        for id in covered(&self.filling, purge) {
            removed.extend(self.filling.remove_if(id, |_| true).map(|_| id));
        }
        for id in covered(&self.memory.table, purge) {
            if self.memory.remove_if(id, |_| true) {
                removed.insert(id);
            }
        }
        removed.len()
    }
}

fn covered(table: &Table, purge: &Purge) -> Vec<Id> {
    match purge {
        Purge::Url(url) => {
            let variants = table.variants(&Key::new(url.as_str().into()));
            variants.iter().map(|object| object.head.id()).collect()
        }
        Purge::Prefix(prefix) => table.ids_with_prefix(prefix),
    }
}
