//! Names to addresses: static overrides first, then the system's resolver behind a cache.
//!
//! All who want one name at once share one lookup.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use super::error::UpstreamError;

const MAX_NAMES: usize = 4096;
const MAX_ADDRESSES: usize = 16;
/// Each lookup holds a thread, and while the link is down each holds it for long.
const MAX_LOOKUPS: usize = 64;
/// The system's resolver does not tell a record's own lifetime.
const FOUND_LIFETIME: Duration = Duration::from_secs(60);
/// Short, as a lookup that failed because the link was down counts as missing too.
const MISSING_LIFETIME: Duration = Duration::from_secs(3);

/// `upstream.hosts`
pub type Overrides = BTreeMap<String, Vec<IpAddr>>;

struct Answer {
    /// Empty if the name was not found.
    addresses: Vec<IpAddr>,
    expires: Instant,
}

pub struct Resolver {
    /// A cell is empty while its lookup runs, and others who want that name wait at it.
    answers: Mutex<LruCache<String, Arc<OnceCell<Answer>>>>,
    lookups: Arc<Semaphore>,
    /// It blocks.
    query: fn(&str) -> Vec<IpAddr>,
}

impl Default for Resolver {
    fn default() -> Self {
        Self {
            answers: Mutex::new(LruCache::new(MAX_NAMES)),
            lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            query: query_system,
        }
    }
}

fn query_system(host: &str) -> Vec<IpAddr> {
    let found = (host, 0).to_socket_addrs().unwrap_or_default();
    found.map(|address| address.ip()).collect()
}

/// The addresses of a host that need no lookup.
pub fn known(host: &str, overrides: &Overrides) -> Option<Vec<IpAddr>> {
    let host = host.trim_end_matches('.');
    if let Ok(literal) = host.parse() {
        return Some(vec![literal]);
    }
    if let Some((_, addresses)) = overrides
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(host))
    {
        return Some(addresses.clone());
    }
    // RFC 6761 §6.3
    let is_localhost = host == "localhost" || host.ends_with(".localhost");
    is_localhost.then(|| vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()])
}

impl Resolver {
    /// Gives one address at least.
    pub async fn resolve(
        &self,
        host: &str,
        overrides: &Overrides,
    ) -> Result<Vec<IpAddr>, UpstreamError> {
        let addresses = match known(host, overrides) {
            Some(addresses) => addresses,
            None => {
                let slot = self.slot(host);
                let answer = slot.get_or_try_init(|| self.look_up(host)).await?;
                answer.addresses.clone()
            }
        };
        if addresses.is_empty() {
            return Err(UpstreamError::Dns(host.to_owned()));
        }
        Ok(addresses)
    }

    /// It holds a current answer, or none yet.
    fn slot(&self, host: &str) -> Arc<OnceCell<Answer>> {
        let mut answers = self.answers.lock();
        if let Some(slot) = answers.get(host)
            && slot
                .get()
                .is_none_or(|answer| answer.expires > Instant::now())
        {
            return slot.clone();
        }
        let slot = Arc::default();
        answers.insert(host.to_owned(), Arc::clone(&slot));
        slot
    }

    async fn look_up(&self, host: &str) -> Result<Answer, UpstreamError> {
        let permit = self.lookups.clone().acquire_owned().await;
        let name = host.to_owned();
        let query = self.query;
        let lookup = tokio::task::spawn_blocking(move || {
            // The thread runs on when its caller has timed out, so the permit stays with it.
            let _held = permit;
            query(&name)
        });
        let mut addresses = lookup.await.map_err(|_| UpstreamError::Internal)?;
        addresses.truncate(MAX_ADDRESSES);
        tracing::debug!(host, ?addresses, "looked up in DNS");
        let lifetime = if addresses.is_empty() {
            MISSING_LIFETIME
        } else {
            FOUND_LIFETIME
        };
        Ok(Answer {
            addresses,
            expires: Instant::now() + lifetime,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[tokio::test]
    async fn a_name_is_looked_up_once_and_an_override_never() {
        static ASKED: AtomicUsize = AtomicUsize::new(0);
        let query = |host: &str| {
            ASKED.fetch_add(1, Relaxed);
            if host == "a.test" {
                vec![Ipv4Addr::LOCALHOST.into()]
            } else {
                Vec::new()
            }
        };
        let resolver = Resolver {
            query,
            ..Resolver::default()
        };
        let overrides =
            BTreeMap::from([("Fixed.test".to_owned(), vec![Ipv6Addr::LOCALHOST.into()])]);

        let answers =
            futures_util::future::join_all((0..5).map(|_| resolver.resolve("a.test", &overrides)))
                .await;

        assert!(
            answers
                .iter()
                .all(|answer| *answer == Ok(vec![Ipv4Addr::LOCALHOST.into()]))
        );
        assert_eq!(
            resolver.resolve("fixed.test.", &overrides).await,
            Ok(vec![Ipv6Addr::LOCALHOST.into()])
        );
        assert_eq!(ASKED.load(Relaxed), 1);
        assert_eq!(
            resolver.resolve("b.test", &overrides).await,
            Err(UpstreamError::Dns("b.test".into()))
        );
    }

    #[tokio::test]
    async fn a_panic_in_a_lookup_is_not_taken_for_a_missing_name() {
        let resolver = Resolver {
            query: |_| panic!("on purpose"),
            ..Resolver::default()
        };

        let resolved = resolver.resolve("a.test", &Overrides::new()).await;

        assert_eq!(resolved, Err(UpstreamError::Internal));
    }
}
