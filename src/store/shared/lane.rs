//! Connections that carry one object at a time, in one direction.
//!
//! The server answers a connection's commands in order, so whatever shared one with a large object
//! would wait for all of it.

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::link::{Failure, Link};
use super::settings::Settings;

/// Longer records queue apart, so that they never hold up the shorter.
pub const LONGEST_ORDINARY: usize = 1 << 20;
const ORDINARY_AT_ONCE: usize = 16;
const LARGE_AT_ONCE: usize = 8;
/// A record that is longer still goes alone.
const LARGE_BYTES_AT_ONCE: usize = 64 << 20;

pub struct Lane {
    /// One permit for each transfer.
    ordinary: Semaphore,
    /// One permit for each byte.
    large: Semaphore,
    /// At most `ORDINARY_AT_ONCE`, as only the holder of such a permit adds one.
    idle: Mutex<Vec<Link>>,
}

/// The right to move one record.
pub struct Turn<'a> {
    /// `None` for a large record: the redis crate never shrinks a connection's buffers.
    idle: Option<&'a Mutex<Vec<Link>>>,
    _permit: SemaphorePermit<'a>,
}

impl Lane {
    pub fn new() -> Self {
        Self {
            ordinary: Semaphore::new(ORDINARY_AT_ONCE),
            large: Semaphore::new(LARGE_BYTES_AT_ONCE),
            idle: Mutex::default(),
        }
    }

    /// The caller bounds the wait.
    pub async fn turn(&self, length: usize) -> Option<Turn<'_>> {
        let is_ordinary = length <= LONGEST_ORDINARY;
        let permit = if is_ordinary {
            self.ordinary.acquire().await
        } else {
            let cost = length.clamp(LARGE_BYTES_AT_ONCE / LARGE_AT_ONCE, LARGE_BYTES_AT_ONCE);
            self.large.acquire_many(cost as u32).await
        };
        Some(Turn {
            idle: is_ordinary.then_some(&self.idle),
            _permit: permit.ok()?,
        })
    }
}

impl Turn<'_> {
    pub async fn link(&self, settings: &Settings) -> Result<Link, Failure> {
        let rested = self.idle.and_then(|idle| {
            let mut idle = idle.lock();
            idle.retain(Link::is_worth_reusing);
            idle.pop()
        });
        match rested {
            Some(link) => Ok(link),
            None => Link::open(settings).await,
        }
    }

    /// Only for a link that has had all its answers.
    pub fn give_back(&self, link: Link) {
        if let Some(idle) = self.idle {
            idle.lock().push(link);
        }
    }
}
