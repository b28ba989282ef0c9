//! Lets one request fetch an object while others for the same one wait.
//!
//! The lock is held only until the response's head has come. Its body is then shared as it arrives.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use tokio_util::sync::CancellationToken;

use crate::base::traffic::Id;
use crate::store::Interest;

/// How long a request waits for another's response to begin before it goes to the origin itself.
pub const COLLAPSE_TIMEOUT: Duration = Duration::from_secs(20);

/// It has one entry for each living [`WritePermit`], so the requests in progress bound it.
#[derive(Clone, Default)]
pub struct CacheLock(Arc<DashMap<Id, Waiter, foldhash::fast::RandomState>>);

pub enum LockOutcome {
    /// Nobody else is fetching it, so the caller is to.
    Write(WritePermit),
    Wait(Waiter),
}

/// It is to be kept until its request has a reader. The writer's client may have left, and a fill
/// that nobody is seen to want is stopped.
#[derive(Clone, Default)]
pub struct Waiter {
    released: CancellationToken,
    interest: Arc<OnceLock<Interest>>,
}

impl Waiter {
    /// Ends when the writer's response can be found, or is known not to be stored.
    pub async fn released(&self) {
        self.released.cancelled().await;
    }
}

/// Dropping it releases the waiters, so no failure or panic of the writer can strand them.
pub struct WritePermit {
    lock: CacheLock,
    id: Id,
}

impl CacheLock {
    pub fn acquire(&self, id: Id) -> LockOutcome {
        match self.0.entry(id) {
            Entry::Occupied(held) => LockOutcome::Wait(held.get().clone()),
            Entry::Vacant(vacant) => {
                vacant.insert(Waiter::default());
                LockOutcome::Write(WritePermit {
                    lock: self.clone(),
                    id,
                })
            }
        }
    }

    pub fn contains(&self, id: Id) -> bool {
        self.0.contains_key(&id)
    }
}

impl WritePermit {
    /// Releases the waiters to a response that is stored. `interest` is that in its fill, if any.
    pub fn release_to(self, interest: Option<&Interest>) {
        if let Some(interest) = interest.map(Interest::another)
            && let Some(waiters) = self.lock.0.get(&self.id)
        {
            _ = waiters.interest.set(interest);
        }
    }
}

impl Drop for WritePermit {
    fn drop(&mut self) {
        let held = self.lock.0.remove(&self.id);
        debug_assert!(held.is_some(), "only a permit removes its entry");
        if let Some((_, waiters)) = held {
            waiters.released.cancel();
        }
    }
}
