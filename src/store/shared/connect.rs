//! Keeps a session with the server, and its heartbeat.

use std::collections::HashSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::delete;
use super::follower::{Follower, Occasion};
use super::link::{Failure, Link};
use super::session::Session;
use super::tier::Shared;
use crate::store::scope::{Purge, Reach};

const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
/// The longest wait on the journal, so that a server which has gone silent is noticed.
const HEARTBEAT: Duration = Duration::from_secs(1);
const LONGEST_AUDIT_PAUSE: Duration = Duration::from_secs(600);

impl Shared {
    /// Keeps connected for as long as the process runs, and gives other nodes' purges to `apply`.
    pub async fn stay_connected<F: Future<Output = ()>>(
        &self,
        apply: impl Fn(Vec<(Purge, Reach)>) -> F,
    ) {
        let mut has_warned = false;
        loop {
            let Err(error) = self.keep_session(&apply, &mut has_warned).await;
            self.session.store(None);
            self.metrics.shared_errors.inc();
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(
                    "the shared tier is out of reach, and service goes on without it: {error}"
                );
            }
            // Nobody waits for the purge that a POST causes, so it is saved here.
            _ = self.save_purges().await;
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn keep_session<F: Future<Output = ()>>(
        &self,
        apply: &impl Fn(Vec<(Purge, Reach)>) -> F,
        has_warned: &mut bool,
    ) -> anyhow::Result<Infallible> {
        let session = Arc::new(Session::open(&self.settings).await?);
        let _ends_with_this = session.ended.clone().drop_guard();
        let link = Link::open(&self.settings).await?;
        let mut follower = Follower::new(self, &session, link, apply);
        follower.audit(Occasion::Connected).await?;
        let mut audits = AuditPace::new();
        let mut deleted = HashSet::new();
        let mut next_beat = Instant::now();
        loop {
            // A busy journal turns this loop far more often than the heartbeat does.
            if Instant::now() >= next_beat {
                next_beat = Instant::now() + HEARTBEAT / 2;
                session.read_clock().await?;
                if follower.has_seen_loss && audits.allows_one() {
                    follower.audit(Occasion::Loss).await?;
                }
                let repeated = follower.repeat_lost().await;
                let sent = self.send_left_over(&session, &mut deleted).await;
                self.bear_refusal(&session, repeated.and(sent)).await?;
                _ = self.save_purges().await;
            }
            // Last before the tier is used, so that it starts with no purge unread.
            follower.catch_up().await?;
            if self.session.swap(Some(session.clone())).is_none() {
                tracing::info!("the shared tier is connected");
                *has_warned = false;
            }
            let waiting = session.ended.run_until_cancelled(follower.wait(HEARTBEAT));
            waiting.await.ok_or(Failure::Silent)??;
            follower.catch_up().await?;
        }
    }

    /// A server that refuses writes still gives hits, so the session goes on. But after a failover
    /// its address leads to another, which only a new connection reaches.
    async fn bear_refusal(
        &self,
        session: &Session,
        sent: Result<(), Failure>,
    ) -> anyhow::Result<()> {
        match sent {
            Ok(()) if !self.has_just_refused() => return Ok(()),
            Ok(()) => {}
            Err(refusal) if refusal.is_refusal() => self.note_failure(&refusal),
            Err(failure) => return Err(failure.into()),
        }
        let probe = delete::probe(&self.settings);
        let is_replica = async || {
            let answer = session.ask::<()>(&probe).await;
            matches!(answer, Err(Failure::Refused(code)) if code == "READONLY")
        };
        // Asked again, in case it is this very server that has been promoted in between.
        if is_replica().await
            && let Ok(link) = Link::open(&self.settings).await
            && link.ask::<()>(&probe).await.is_ok()
            && is_replica().await
        {
            anyhow::bail!("another server has taken this one's place");
        }
        Ok(())
    }
}

/// A server with too little memory may evict the journal as often as it is put back.
struct AuditPace {
    last: Instant,
    pause: Duration,
}

impl AuditPace {
    fn new() -> Self {
        Self {
            last: Instant::now(),
            pause: Duration::ZERO,
        }
    }

    fn allows_one(&mut self) -> bool {
        let rested = self.last.elapsed();
        if rested < self.pause {
            return false;
        }
        self.last = Instant::now();
        self.pause = if rested > 2 * LONGEST_AUDIT_PAUSE {
            HEARTBEAT
        } else {
            (2 * self.pause).clamp(HEARTBEAT, LONGEST_AUDIT_PAUSE)
        };
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_journal_that_is_lost_again_and_again_is_put_back_ever_more_rarely() {
        let mut pace = AuditPace::new();
        let mut audited = Vec::new();
        for second in 0..60 {
            if pace.allows_one() {
                audited.push(second);
            }
            tokio::time::advance(HEARTBEAT).await;
        }
        assert_eq!(audited, [0, 1, 3, 7, 15, 31]);
    }
}
