//! The connections to one run of the server.
//!
//! A server that has restarted may hold purged objects again, so nothing outlives a session.

use parking_lot::Mutex;
use redis::{FromRedisValue, Pipeline};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::entry::EntryId;
use super::lane::Lane;
use super::link::{Failure, Link};
use super::settings::Settings;
use crate::base::clock;
use crate::base::traffic::Millis;

pub struct Session {
    /// For exchanges that are short both ways.
    link: Link,
    pub reads: Lane,
    pub writes: Lane,
    /// Tells the reads that wait for a turn that one has gone silent.
    pub read_stalled: Notify,
    /// The last entry of the journal that this node has acted on.
    pub followed: watch::Sender<EntryId>,
    pub ended: CancellationToken,
    /// What the server's clock showed, and when that was heard.
    clock: Mutex<(Millis, Instant)>,
}

impl Session {
    pub async fn open(settings: &Settings) -> Result<Self, Failure> {
        let session = Self {
            link: Link::open(settings).await?,
            reads: Lane::new(),
            writes: Lane::new(),
            read_stalled: Notify::new(),
            followed: watch::Sender::default(),
            ended: CancellationToken::new(),
            clock: Mutex::new((0, Instant::now())),
        };
        session.read_clock().await?;
        Ok(session)
    }

    /// Any failure but a refusal ends the session.
    pub async fn ask<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, Failure> {
        let answer = self.ended.run_until_cancelled(self.link.ask(commands));
        let answer = answer.await.unwrap_or(Err(Failure::Silent));
        if answer.as_ref().is_err_and(|failure| !failure.is_refusal()) {
            self.ended.cancel();
        }
        answer
    }

    /// This also keeps the server from closing the connection as idle.
    pub async fn read_clock(&self) -> Result<(), Failure> {
        let time = match self.ask::<((u64, u64),)>(redis::pipe().cmd("TIME")).await {
            Ok(((seconds, micros),)) => seconds.saturating_mul(1000).saturating_add(micros / 1000),
            // The server's access rules may leave TIME out.
            Err(Failure::Refused(_)) => clock::wall(),
            Err(failure) => return Err(failure),
        };
        *self.clock.lock() = (time, Instant::now());
        Ok(())
    }

    /// The one clock that all nodes have. It errs on the early side, by the time that an answer
    /// takes to arrive.
    pub fn server_time(&self) -> Millis {
        let (time, heard) = *self.clock.lock();
        time.saturating_add(heard.elapsed().as_millis() as Millis)
    }
}
