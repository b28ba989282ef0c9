//! Bounds the threads of lookups, and keeps some for those that will not hang.
//!
//! Any lookup may take the open lane. When that is full, it may take another by showing that it
//! needs no link. A name's looks cannot tell that, since a LAN may use any domain.

use std::future::pending;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::probe;
use super::system::System;

pub struct Lanes {
    open: Arc<Semaphore>,
    /// For names in the hosts file, and those for which a name server has just answered.
    answered: Arc<Semaphore>,
    /// For names that the system may find without DNS, as by multicast.
    on_link: Arc<Semaphore>,
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            open: Arc::new(Semaphore::new(64)),
            answered: Arc::new(Semaphore::new(24)),
            on_link: Arc::new(Semaphore::new(8)),
        }
    }
}

impl Lanes {
    /// A wait holds one socket at most, as the request behind it would in any case.
    pub async fn enter(&self, host: &str, system: &System) -> Option<OwnedSemaphorePermit> {
        if let Ok(permit) = self.open.clone().try_acquire_owned() {
            return Some(permit);
        }
        let setup = system.recent();
        let answered = async {
            let is_listed = setup.hosts.canonical_names(host).is_some();
            if !is_listed && !probe::is_answered(&setup.search, host).await {
                return pending().await;
            }
            self.answered.clone().acquire_owned().await
        };
        let is_on_link = !host.contains('.') || host.trim_end_matches('.').ends_with(".local");
        tokio::select! {
            permit = self.open.clone().acquire_owned() => permit.ok(),
            permit = answered => permit.ok(),
            permit = self.on_link.clone().acquire_owned(), if is_on_link => permit.ok(),
        }
    }
}
