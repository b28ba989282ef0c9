//! What lookups have lately given.

use std::net::IpAddr;
use std::time::Duration;

use hashlink::LruCache;
use tokio::time::Instant;

use super::query::Outcome;

const MAX_NAMES: usize = 4096;
/// The system's resolver does not tell a record's own lifetime.
const FOUND_LIFETIME: Duration = Duration::from_secs(60);
const FAILED_LIFETIME: Duration = Duration::from_secs(3);
/// How long addresses may stand in for a lookup that gets no answer, and how soon it is tried
/// again (RFC 8767 §5).
const LONGEST_STALE: Duration = Duration::from_secs(24 * 3600);
const RECHECK_AFTER: Duration = Duration::from_secs(30);

struct Found {
    addresses: Vec<IpAddr>,
    at: Instant,
    expires: Instant,
}

#[derive(Clone)]
pub struct Recalled {
    pub outcome: Outcome,
    pub expires: Instant,
}

/// Failures have a table of their own, so that a flood of them displaces no address.
pub struct Answers {
    found: LruCache<String, Found>,
    failed: LruCache<String, Recalled>,
}

impl Default for Answers {
    fn default() -> Self {
        Self {
            found: LruCache::new(MAX_NAMES),
            failed: LruCache::new(MAX_NAMES),
        }
    }
}

impl Answers {
    /// Expired or not.
    pub fn recall(&mut self, host: &str) -> Option<Recalled> {
        match self.usable(host) {
            Some(found) => Some(Recalled {
                outcome: Outcome::Found(found.addresses.clone()),
                expires: found.expires,
            }),
            None => self.failed.get(host).cloned(),
        }
    }

    /// Gives what is to be made of `outcome`, which is the old addresses if they may stand in.
    pub fn note(&mut self, host: &str, outcome: Outcome) -> Outcome {
        let now = Instant::now();
        if outcome == Outcome::Unavailable
            && let Some(old) = self.stand_in(host)
        {
            return old;
        }
        match &outcome {
            Outcome::Found(addresses) => {
                let found = Found {
                    addresses: addresses.clone(),
                    at: now,
                    expires: now + FOUND_LIFETIME,
                };
                self.failed.remove(host);
                self.found.insert(host.to_owned(), found);
            }
            Outcome::Missing | Outcome::Unavailable => {
                let failed = Recalled {
                    outcome: outcome.clone(),
                    expires: now + FAILED_LIFETIME,
                };
                self.found.remove(host);
                self.failed.insert(host.to_owned(), failed);
            }
            Outcome::Fault => {}
        }
        outcome
    }

    /// For a lookup that goes on, but that somebody has stopped waiting for.
    pub fn note_slow(&mut self, host: &str) -> Outcome {
        self.stand_in(host).unwrap_or_else(|| {
            // Born expired, so whoever needs an address still waits for the lookup.
            let failed = Recalled {
                outcome: Outcome::Unavailable,
                expires: Instant::now(),
            };
            self.failed.insert(host.to_owned(), failed);
            Outcome::Unavailable
        })
    }

    fn stand_in(&mut self, host: &str) -> Option<Outcome> {
        let found = self.usable(host)?;
        found.expires = found.expires.max(Instant::now() + RECHECK_AFTER);
        Some(Outcome::Found(found.addresses.clone()))
    }

    fn usable(&mut self, host: &str) -> Option<&mut Found> {
        let found = self.found.get_mut(host)?;
        (found.at.elapsed() < LONGEST_STALE).then_some(found)
    }
}
