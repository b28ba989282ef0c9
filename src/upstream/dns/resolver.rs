//! Runs lookups, each on a thread of its own, and lets an old answer stand in for a slow one.
//!
//! All who want one name at once share one lookup.

use std::collections::HashMap;
use std::net::IpAddr;
use std::panic::catch_unwind;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};
use tokio::time::{Instant, timeout_at};
use tracing::Instrument;

use super::answers::Answers;
use super::lanes::Lanes;
use super::overrides::{Overrides, known};
use super::query::{Outcome, ask_system};
use super::system::System;
use crate::upstream::error::UpstreamError;

/// How long a lookup is waited for by those who can do without it.
const BRIEFLY: Duration = Duration::from_secs(1);

type Announcer = watch::Sender<Option<Outcome>>;

pub struct Resolver {
    answers: Mutex<Answers>,
    /// Each has a thread, or a request that waits for it.
    running: Mutex<HashMap<String, Announcer>>,
    lanes: Lanes,
    pub(super) system: System,
    /// It blocks.
    query: fn(&str) -> Outcome,
}

impl Default for Resolver {
    fn default() -> Self {
        Self {
            answers: Mutex::default(),
            running: Mutex::default(),
            lanes: Lanes::default(),
            system: System::default(),
            query: ask_system,
        }
    }
}

impl Resolver {
    /// Gives one address at least.
    pub async fn resolve(
        self: &Arc<Self>,
        host: &str,
        overrides: &Overrides,
    ) -> Result<Vec<IpAddr>, UpstreamError> {
        let outcome = match known(host, overrides) {
            Some(addresses) => Outcome::Found(addresses),
            None => self.find(host).await,
        };
        match outcome {
            Outcome::Found(addresses) if !addresses.is_empty() => Ok(addresses),
            Outcome::Fault => Err(UpstreamError::Internal),
            _ => Err(UpstreamError::Dns(host.to_owned())),
        }
    }

    /// Waits as long as the lookup takes, unless old addresses can stand in.
    pub(super) async fn find(self: &Arc<Self>, host: &str) -> Outcome {
        let recalled = self.answers.lock().recall(host);
        match recalled {
            Some(it) if it.expires > Instant::now() => it.outcome,
            Some(it) if matches!(it.outcome, Outcome::Found(_)) => {
                self.wait_until(host, Instant::now() + BRIEFLY).await
            }
            _ => outcome_of(self.join(host)).await,
        }
    }

    /// Takes whatever was last heard, and renews that behind. If nothing was, it waits until
    /// `deadline`.
    pub(super) async fn find_quickly(self: &Arc<Self>, host: &str, deadline: Instant) -> Outcome {
        let Some(recalled) = self.answers.lock().recall(host) else {
            return self.wait_until(host, deadline).await;
        };
        if recalled.expires <= Instant::now() {
            self.join(host);
        }
        recalled.outcome
    }

    async fn wait_until(self: &Arc<Self>, host: &str, deadline: Instant) -> Outcome {
        let waited = timeout_at(deadline, outcome_of(self.join(host))).await;
        waited.unwrap_or_else(|_| self.answers.lock().note_slow(host))
    }

    fn join(self: &Arc<Self>, host: &str) -> watch::Receiver<Option<Outcome>> {
        let mut running = self.running.lock();
        if let Some(announcer) = running.get(host) {
            return announcer.subscribe();
        }
        let (announcer, listener) = watch::channel(None);
        running.insert(host.to_owned(), announcer.clone());
        tokio::spawn(
            self.clone()
                .look_up(host.to_owned(), announcer)
                .in_current_span(),
        );
        listener
    }

    /// A task of its own, so that an answer which comes too late for one request serves the next.
    async fn look_up(self: Arc<Self>, host: String, announcer: Announcer) {
        let lane = tokio::select! {
            biased;
            lane = self.lanes.enter(&host, &self.system) => lane,
            () = self.abandoned(&host, &announcer) => return,
        };
        let outcome = self.query_on_thread(host.clone(), lane).await;
        tracing::debug!(host, ?outcome, "looked up in DNS");
        let outcome = self.answers.lock().note(&host, outcome);
        self.running.lock().remove(&host);
        announcer.send_replace(Some(outcome));
    }

    async fn abandoned(&self, host: &str, announcer: &Announcer) {
        loop {
            announcer.closed().await;
            let mut running = self.running.lock();
            // Somebody may have joined since.
            if announcer.is_closed() {
                running.remove(host);
                return;
            }
        }
    }

    /// Not in the blocking pool, which the disk and password checks need.
    async fn query_on_thread(&self, host: String, lane: Option<OwnedSemaphorePermit>) -> Outcome {
        let query = self.query;
        let (done, outcome) = oneshot::channel();
        _ = std::thread::Builder::new()
            .name("dns".into())
            .spawn(move || {
                let _held = lane;
                _ = done.send(catch_unwind(|| query(&host)).unwrap_or(Outcome::Fault));
            });
        // The system may have had no thread to give.
        outcome.await.unwrap_or(Outcome::Unavailable)
    }
}

async fn outcome_of(mut lookup: watch::Receiver<Option<Outcome>>) -> Outcome {
    let announced = lookup.wait_for(Option::is_some).await;
    announced
        .ok()
        .and_then(|it| it.clone())
        .unwrap_or(Outcome::Fault)
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures_util::future::join_all;

    use super::*;

    const OLD: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
    const FIXED: IpAddr = IpAddr::V6(Ipv6Addr::LOCALHOST);

    fn asking(query: fn(&str) -> Outcome) -> Arc<Resolver> {
        Arc::new(Resolver {
            query,
            ..Resolver::default()
        })
    }

    /// For `a.test`, whose address was found `seconds` ago.
    async fn resolve_after(seconds: u64, query: fn(&str) -> Outcome) -> Option<Vec<IpAddr>> {
        let resolver = asking(query);
        resolver
            .answers
            .lock()
            .note("a.test", Outcome::Found(vec![OLD]));
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(seconds)).await;
        tokio::time::resume();
        resolver.resolve("a.test", &Overrides::new()).await.ok()
    }

    #[tokio::test]
    async fn a_name_is_looked_up_once_and_an_override_never() {
        static ASKED: AtomicUsize = AtomicUsize::new(0);
        let resolver = asking(|host| {
            ASKED.fetch_add(1, Relaxed);
            match host {
                "a.test" => Outcome::Found(vec![OLD]),
                _ => Outcome::Missing,
            }
        });
        let overrides = Overrides::from([("Fixed.test".to_owned(), vec![FIXED])]);

        let answers = join_all((0..5).map(|_| resolver.resolve("a.test", &overrides))).await;

        assert!(answers.iter().all(|answer| *answer == Ok(vec![OLD])));
        assert_eq!(resolver.resolve("a.test", &overrides).await, Ok(vec![OLD]));
        assert_eq!(
            resolver.resolve("fixed.test.", &overrides).await,
            Ok(vec![FIXED])
        );
        assert_eq!(ASKED.load(Relaxed), 1);
        assert_eq!(
            resolver.resolve("b.test", &overrides).await,
            Err(UpstreamError::Dns("b.test".into()))
        );
    }

    #[tokio::test]
    async fn a_panic_in_a_lookup_is_not_taken_for_a_missing_name() {
        let resolver = asking(|_| panic!("on purpose"));

        let resolved = resolver.resolve("a.test", &Overrides::new()).await;

        assert_eq!(resolved, Err(UpstreamError::Internal));
    }

    #[tokio::test]
    async fn old_addresses_stand_in_for_a_day_and_only_when_no_server_answers() {
        let hang = |_: &str| loop {
            std::thread::park();
        };
        assert_eq!(resolve_after(61, hang).await, Some(vec![OLD]));
        assert_eq!(
            resolve_after(61, |_| Outcome::Unavailable).await,
            Some(vec![OLD])
        );
        assert_eq!(resolve_after(90_000, |_| Outcome::Unavailable).await, None);
        assert_eq!(resolve_after(61, |_| Outcome::Missing).await, None);
        assert_eq!(
            resolve_after(61, |_| Outcome::Found(vec![FIXED])).await,
            Some(vec![FIXED])
        );
    }

    #[tokio::test]
    async fn a_flood_of_failures_displaces_no_address() {
        let mut answers = Answers::default();
        answers.note("a.test", Outcome::Found(vec![OLD]));
        for count in 0..10_000 {
            answers.note(&format!("{count}.test"), Outcome::Unavailable);
        }
        assert_eq!(
            answers.recall("a.test").unwrap().outcome,
            Outcome::Found(vec![OLD])
        );
    }
}
