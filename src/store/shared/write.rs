//! Puts an object in the server. No request waits for this.

use std::time::{Duration, Instant};

use redis::{Pipeline, Value};
use tokio::time::timeout;
use twox_hash::XxHash3_64;

use super::entry::EntryId;
use super::journal::first_id;
use super::lane::Turn;
use super::link::{Failure, LONGEST_EXCHANGE};
use super::session::Session;
use super::settings::SINCE;
use super::tier::Shared;
use crate::store::object::{Body, Head, MAX_VARIANTS, Object};
use crate::store::record::{self, ObjectDescription};

/// A stale object is still worth revalidating.
const KEPT_PAST_LIFETIME_S: u64 = 24 * 3600;
/// The room that the smallest object takes. It keeps the tasks that wait here from using up those
/// that fills may have.
const LEAST_ROOM: u64 = 16 << 10;
/// The server refuses an object only once all of it has been sent.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);
/// Beyond this, an object is long enough on its way for a purge to overtake it.
const LONGEST_SENT_AT_ONCE: usize = 32 << 10;

/// What the server held just after the write.
struct Written {
    variants: usize,
    /// The hash has been given its `SINCE` by this write.
    is_newly_dated: bool,
    newest_purge: Option<EntryId>,
}

impl Shared {
    /// Shares an object if it is whole and there is room. `is_purged` is asked before and after.
    pub async fn put(&self, object: &Object, is_purged: impl Fn() -> bool) {
        let Some(session) = self.session() else {
            return;
        };
        let size = object.footprint().max(LEAST_ROOM);
        let Ok(_room) = self
            .room
            .try_acquire_many(size.try_into().unwrap_or(u32::MAX))
        else {
            return;
        };
        // A purge that is still to be sent would delete it again.
        let is_unwanted = || is_purged() || self.outbox.covers(&object.head.key.text);
        let writing = self.write(&session, object, is_unwanted);
        let Some(Err(failure)) = session.ended.run_until_cancelled(writing).await else {
            return;
        };
        if failure.is_refusal() {
            *self.last_refusal.lock() = Some(Instant::now());
        }
        self.note_failure(&failure);
    }

    pub(super) fn has_just_refused(&self) -> bool {
        let last = *self.last_refusal.lock();
        last.is_some_and(|last| last.elapsed() < PAUSE_AFTER_REFUSAL)
    }

    async fn write(
        &self,
        session: &Session,
        object: &Object,
        is_unwanted: impl Fn() -> bool,
    ) -> Result<(), Failure> {
        let Body::Whole(body) = &object.body else {
            return Ok(());
        };
        let Ok(Some(turn)) = timeout(LONGEST_EXCHANGE, session.writes.turn(body.len())).await
        else {
            return Ok(());
        };
        if is_unwanted() || (body.len() > LONGEST_SENT_AT_ONCE && self.has_just_refused()) {
            return Ok(());
        }
        let transfer = self.transfer(session, &turn, &object.head, body, &is_unwanted);
        let Some(written) = transfer.await? else {
            return Ok(());
        };
        drop(turn);

        // Another node's purge may be ahead of this write in the server, and not have been read
        // yet.
        if let Some(newest) = written.newest_purge {
            let mut followed = session.followed.subscribe();
            let caught_up = followed.wait_for(|&place| place >= newest);
            _ = timeout(self.settings.timeout, caught_up).await;
        }
        let name = self.settings.object_name(&object.head.key.text);
        // A hash has no order to tell its oldest variant by, so one with too many starts afresh.
        if written.variants > MAX_VARIANTS || is_unwanted() {
            session.ask(redis::pipe().unlink(&name)).await
        } else if written.is_newly_dated && written.variants > 1 {
            // The others are from a node that gives no date, and may be of any age.
            session.ask(redis::pipe().hdel(&name, SINCE)).await
        } else {
            Ok(())
        }
    }

    /// `None` if the object was purged on its way, and has not been stored.
    async fn transfer(
        &self,
        session: &Session,
        turn: &Turn<'_>,
        head: &Head,
        body: &[u8],
        is_unwanted: impl Fn() -> bool,
    ) -> Result<Option<Written>, Failure> {
        let link = turn.link(&self.settings).await?;
        let mut commands = self.open_transaction(session, head, body);
        if body.len() > LONGEST_SENT_AT_ONCE {
            // The server says nothing until it has all. If it dies meanwhile, the session ends.
            link.ask_patiently::<()>(&commands, LONGEST_EXCHANGE)
                .await?;
            if is_unwanted() {
                // Closing the connection discards the transaction.
                return Ok(None);
            }
            commands = redis::pipe();
        }
        let answer = link
            .ask_patiently(commands.cmd("EXEC"), LONGEST_EXCHANGE)
            .await;
        if answer.as_ref().err().is_none_or(Failure::is_refusal) {
            turn.give_back(link);
        }
        let ((_, is_newly_dated, _, fields, newest),): ((Value, bool, Value, usize, Value),) =
            answer?;
        Ok(Some(Written {
            variants: fields.saturating_sub(1),
            is_newly_dated,
            newest_purge: first_id(&newest),
        }))
    }

    /// All but the EXEC.
    fn open_transaction(&self, session: &Session, head: &Head, body: &[u8]) -> Pipeline {
        let description = ObjectDescription::of(head, None);
        let mut record = record::encode_front(&description, body.len(), XxHash3_64::oneshot(body));
        record.extend_from_slice(body);
        let name = self.settings.object_name(&head.key.text);
        let seconds = head.freshness.lifetime_ms / 1000 + KEPT_PAST_LIFETIME_S;

        let mut commands = redis::pipe();
        commands.cmd("MULTI").ignore();
        commands.hset(&name, head.id().0, record).ignore();
        commands
            .hset_nx(&name, SINCE, session.server_time())
            .ignore();
        commands.expire(&name, seconds as i64).ignore();
        commands.hlen(&name).ignore();
        commands.add_command(self.journal.ask_for_newest()).ignore();
        commands
    }
}
