//! Names to addresses: static overrides first, then the system's resolver behind a cache.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use super::UpstreamError;

const MAX_NAMES: usize = 4096;
const MAX_ADDRESSES: usize = 16;
/// Each lookup holds a thread, and while the link is down each holds it for long.
const MAX_LOOKUPS: usize = 64;
/// The system's resolver does not tell a record's own lifetime.
const FOUND_LIFETIME: Duration = Duration::from_secs(60);
const MISSING_LIFETIME: Duration = Duration::from_secs(3);

struct Answer {
    addresses: Vec<IpAddr>,
    expires: Instant,
}

pub struct Resolver {
    answers: Mutex<LruCache<String, Arc<OnceCell<Answer>>>>,
    lookups: Arc<Semaphore>,
    ask: fn(&str) -> Vec<IpAddr>,
}

impl Default for Resolver {
    fn default() -> Self {
        let ask = |host: &str| {
            (host, 0)
                .to_socket_addrs()
                .into_iter()
                .flatten()
                .map(|found| found.ip())
                .collect()
        };
        Self {
            answers: Mutex::new(LruCache::new(MAX_NAMES)),
            lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            ask,
        }
    }
}

/// The addresses of a host that need no lookup.
pub fn known(host: &str, overrides: &BTreeMap<String, Vec<IpAddr>>) -> Option<Vec<IpAddr>> {
    let host = host.trim_end_matches('.');
    let overridden = || {
        overrides
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(host))
            .map(|(_, list)| list.clone())
    };
    // RFC 6761 §6.3
    let is_localhost = || host == "localhost" || host.ends_with(".localhost");
    (host.parse().ok().map(|address| vec![address]))
        .or_else(overridden)
        .or_else(|| {
            is_localhost().then(|| vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()])
        })
}

impl Resolver {
    pub async fn resolve(
        &self,
        host: &str,
        overrides: &BTreeMap<String, Vec<IpAddr>>,
    ) -> Result<Vec<IpAddr>, UpstreamError> {
        let addresses = match known(host, overrides) {
            Some(addresses) => addresses,
            None => self
                .slot(host)
                .get_or_init(|| self.look_up(host))
                .await
                .addresses
                .clone(),
        };
        if addresses.is_empty() {
            Err(UpstreamError::Dns(host.to_owned()))
        } else {
            Ok(addresses)
        }
    }

    /// Shared by all who ask for one name at once.
    fn slot(&self, host: &str) -> Arc<OnceCell<Answer>> {
        let mut answers = self.answers.lock();
        let current = answers.get(host).filter(|slot| {
            slot.get()
                .is_none_or(|answer| answer.expires > Instant::now())
        });
        current.cloned().unwrap_or_else(|| {
            let slot = Arc::default();
            answers.insert(host.to_owned(), Arc::clone(&slot));
            slot
        })
    }

    async fn look_up(&self, host: &str) -> Answer {
        let (permit, host, ask) = (
            self.lookups.clone().acquire_owned().await,
            host.to_owned(),
            self.ask,
        );
        let lookup = tokio::task::spawn_blocking(move || {
            let _held = permit;
            ask(&host)
        });
        let mut addresses = lookup.await.unwrap_or_default();
        addresses.truncate(MAX_ADDRESSES);
        let lifetime = if addresses.is_empty() {
            MISSING_LIFETIME
        } else {
            FOUND_LIFETIME
        };
        Answer {
            addresses,
            expires: Instant::now() + lifetime,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[tokio::test]
    async fn a_name_is_looked_up_once_and_an_override_never() {
        static ASKED: AtomicUsize = AtomicUsize::new(0);
        let ask = |host: &str| {
            ASKED.fetch_add(1, Relaxed);
            if host == "a.test" {
                vec![Ipv4Addr::LOCALHOST.into()]
            } else {
                Vec::new()
            }
        };
        let resolver = Resolver {
            ask,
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
}
