//! Idle connections to origins, kept for reuse.
//!
//! Their number and their idle time are bounded. The newest is taken first, as the origin is least
//! likely to have closed it.

use std::sync::Arc;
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
    idle: HashMap<Arc<str>, Vec<Idle>>,
    /// Of all sites.
    count: usize,
}

struct Idle {
    connection: Box<Connection>,
    since: Instant,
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
        let position = site.iter_mut().rposition(|idle| {
            now - idle.since <= idle_at_most
                && suits(&idle.connection)
                && !idle.connection.is_closed()
        })?;
        if let Some(shared) = site[position].connection.share() {
            site[position].since = now;
            return Some(shared);
        }
        *count -= 1;
        Some(site.remove(position).connection)
    }

    /// A full pool closes the newcomer, and a full site its oldest connection.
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
        site.push(Idle {
            connection,
            since: Instant::now(),
        });
    }

    /// Closes the connections that have been idle for longer than `lifetime`.
    pub fn sweep(&self, lifetime: Duration) {
        let Sites { idle, count } = &mut *self.0.lock();
        debug_assert_eq!(*count, idle.values().map(Vec::len).sum::<usize>());
        idle.retain(|_, site| {
            site.retain_mut(|idle| !idle.connection.is_closed() && idle.since.elapsed() < lifetime);
            !site.is_empty()
        });
        *count = idle.values().map(Vec::len).sum();
    }
}

/// A connection in use. Dropping it closes the connection.
pub struct Lease {
    pub pool: Arc<Pool>,
    pub connection: Box<Connection>,
    /// `None` for a request without a body.
    pub upload: Option<Arc<Progress>>,
}

impl Lease {
    pub fn give_back(mut self) {
        // An origin that answered early would take the next request for the rest of the upload.
        let is_sent = self.upload.is_none_or(|upload| upload.is_finished());
        if self.connection.end_exchange() && is_sent {
            self.pool.put(self.connection);
        }
    }
}
