//! Idle HTTP/1 connections to origins, kept for reuse.
//!
//! Their number and their idle time are bounded. The newest is taken first, as the origin is least
//! likely to have closed it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::connection::Connection;
use super::upload::Progress;

const MAX_IDLE: usize = 1024;
const MAX_IDLE_PER_SITE: usize = 128;
pub const IDLE_LIFETIME: Duration = Duration::from_secs(30);
/// Hardly any origin closes a connection that has been idle for less.
const SURELY_KEPT: Duration = Duration::from_secs(1);
/// For a request on its way and a close on its way back, which must not cross.
const CLOSING_MARGIN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Pool(Mutex<Sites>);

#[derive(Default)]
struct Sites {
    by_key: HashMap<Arc<str>, Site>,
    /// Of all sites.
    count: usize,
}

#[derive(Default)]
struct Site {
    /// The most recently used connection is last.
    idle: Vec<Idle>,
    /// The longest that the origin has been seen to leave one open.
    kept_for: Duration,
}

struct Idle {
    connection: Box<Connection>,
    since: Instant,
}

/// What it would cost a request if the origin closed its connection just as it was sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stake {
    /// Only another try.
    Low,
    /// An error, so it takes only a connection that the origin is unlikely to be closing.
    High,
}

impl Pool {
    pub fn take(
        &self,
        key: &str,
        stake: Stake,
        is_permitted: impl Fn(SocketAddr) -> bool,
    ) -> Option<Box<Connection>> {
        let Sites { by_key, count } = &mut *self.0.lock();
        let site = by_key.get_mut(key)?;
        let idle_at_most = match stake {
            Stake::Low => IDLE_LIFETIME,
            Stake::High => site
                .kept_for
                .saturating_sub(CLOSING_MARGIN)
                .max(SURELY_KEPT),
        };
        let now = Instant::now();
        let position = site.idle.iter_mut().rposition(|idle| {
            now - idle.since <= idle_at_most
                && is_permitted(idle.connection.peer)
                && !idle.connection.is_closed()
        })?;
        *count -= 1;
        Some(site.idle.remove(position).connection)
    }

    /// Keeps it if it can carry another exchange. A full pool closes the newcomer, and a full site
    /// its oldest connection.
    pub fn put(&self, mut connection: Box<Connection>) {
        let Some(key) = connection.end_exchange() else {
            return;
        };
        let Sites { by_key, count } = &mut *self.0.lock();
        if *count >= MAX_IDLE {
            return;
        }
        let idle = &mut by_key.entry(key).or_default().idle;
        if idle.len() >= MAX_IDLE_PER_SITE {
            idle.remove(0);
        } else {
            *count += 1;
        }
        idle.push(Idle {
            connection,
            since: Instant::now(),
        });
    }

    /// Closes the connections that have been idle for longer than `lifetime`.
    pub fn sweep(&self, lifetime: Duration) {
        let Sites { by_key, count } = &mut *self.0.lock();
        by_key.retain(|_, site| {
            *count -= site.idle.len();
            site.idle
                .retain_mut(|idle| !idle.connection.is_closed() && idle.since.elapsed() < lifetime);
            *count += site.idle.len();
            let Some(oldest) = site.idle.first() else {
                return false;
            };
            site.kept_for = site.kept_for.max(oldest.since.elapsed());
            true
        });
        debug_assert_eq!(
            *count,
            by_key.values().map(|site| site.idle.len()).sum::<usize>()
        );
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
    pub fn give_back(self) {
        // An origin that answered early would take the next request for the rest of the upload.
        if self.upload.is_none_or(|upload| upload.is_finished()) {
            self.pool.put(self.connection);
        }
    }
}
