//! Idle connections to origins, kept for reuse.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::connection::Connection;
use super::upload::Progress;

const MAX_IDLE: usize = 1024;
const MAX_IDLE_PER_SITE: usize = 128;
pub const IDLE_LIFETIME: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Pool(Mutex<Sites>);

#[derive(Default)]
struct Sites {
    /// The most recently used connection is last.
    idle: HashMap<Arc<str>, Vec<(Box<Connection>, Instant)>>,
    count: usize,
}

impl Pool {
    /// An HTTP/2 connection is shared, and stays in the pool.
    pub fn take(
        &self,
        key: &str,
        idle_at_most: Duration,
        suits: impl Fn(&Connection) -> bool,
    ) -> Option<Box<Connection>> {
        let Sites { idle, count } = &mut *self.0.lock();
        let site = idle.get_mut(key)?;
        let now = Instant::now();
        let at = site.iter_mut().rposition(|(each, since)| {
            now - *since <= idle_at_most && suits(each) && !each.is_closed()
        })?;
        if let Some(shared) = site[at].0.share() {
            site[at].1 = now;
            return Some(shared);
        }
        *count -= 1;
        Some(site.remove(at).0)
    }

    pub fn put(&self, connection: Box<Connection>) {
        let Sites { idle, count } = &mut *self.0.lock();
        if *count >= MAX_IDLE {
            return;
        }
        let site = idle.entry(connection.key.clone()).or_default();
        if site.len() >= MAX_IDLE_PER_SITE {
            site.remove(0);
        } else {
            *count += 1;
        }
        site.push((connection, Instant::now()));
    }

    /// Closes the connections that have been idle for longer than `lifetime`.
    pub fn sweep(&self, lifetime: Duration) {
        let Sites { idle, count } = &mut *self.0.lock();
        idle.retain(|_, site| {
            site.retain_mut(|(connection, since)| {
                !connection.is_closed() && since.elapsed() < lifetime
            });
            !site.is_empty()
        });
        *count = idle.values().map(Vec::len).sum();
    }
}

/// A connection in use. Dropping it closes the connection.
pub struct Lease {
    pub pool: Arc<Pool>,
    pub connection: Box<Connection>,
    pub upload: Option<Arc<Progress>>,
}

impl Lease {
    pub fn give_back(mut self) {
        if self.connection.rest()
            && self
                .upload
                .is_none_or(|upload| upload.is_finished.load(Relaxed))
        {
            self.pool.put(self.connection);
        }
    }
}
