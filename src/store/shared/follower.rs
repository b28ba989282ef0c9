//! Reads the journal for one session: applies what is news, and repeats what the server has lost.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::delete;
use super::entry::{self, Entry, EntryId, Notice};
use super::link::{Failure, Link};
use super::lost::LostPurges;
use super::session::Session;
use super::tier::Shared;
use crate::base::clock;
use crate::store::scope::{Purge, Reach};

const REPEATED_AT_ONCE: usize = 128;

pub struct Follower<'a, A> {
    shared: &'a Shared,
    session: &'a Session,
    /// Waiting on the journal holds a connection up, so it has one of its own.
    link: Link,
    apply: &'a A,
    /// Purges in the ledger that the journal has not shown, by their ids.
    missing: HashMap<u64, Notice>,
    /// An entry that was there has gone, so an audit is due.
    pub has_seen_loss: bool,
}

/// Why the journal is read from its start.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// The server may have restarted, from a snapshot of any age.
    Connected,
    /// The journal has been evicted, or the server flushed.
    Loss,
}

/// What this node knows of the entries up to some id.
#[derive(Clone, Copy)]
enum Past {
    /// It has applied them, or they are from before its time.
    Settled(EntryId),
    /// It had come that far in a journal that has since been lost.
    Doubtful(EntryId),
}

impl<'a, A: Fn(Vec<(Purge, Reach)>) -> F, F: Future<Output = ()>> Follower<'a, A> {
    pub fn new(shared: &'a Shared, session: &'a Session, link: Link, apply: &'a A) -> Self {
        Self {
            shared,
            session,
            link,
            apply,
            missing: HashMap::new(),
            has_seen_loss: false,
        }
    }

    /// Reads the whole journal, and holds it against the ledger.
    pub async fn audit(&mut self, occasion: Occasion) -> Result<(), Failure> {
        let shared = self.shared;
        self.has_seen_loss = false;
        self.missing = shared.ledger.notices();
        let horizon = shared.ledger.horizon();
        let past = match shared.bookmark.get() {
            // A new node has nothing to catch up on.
            None => Past::Settled(shared.journal.extent(&self.link).await?.newest),
            Some(place) if shared.journal.holds(&self.link, place).await? => Past::Settled(place),
            Some(place) => Past::Doubtful(place),
        };
        self.read_on(EntryId::default(), past).await?;

        if let Some(trimmed) = shared.journal.extent(&self.link).await?.trimmed {
            self.missing.retain(|_, notice| notice.made > trimmed.0);
        }
        if self.missing.is_empty() {
            // Whoever has repeated a purge has deleted its objects first.
            shared.lost.store(None);
            return Ok(());
        }
        let mut lost = LostPurges::default();
        self.missing
            .values()
            .for_each(|notice| lost.add(notice.clone()));
        // The purges that the ledger has forgotten are lost too, and may have covered anything.
        if occasion == Occasion::Connected
            && let Some(oldest) = horizon.and_then(|id| self.missing.get(&id))
        {
            lost.add(Notice {
                purge: Purge::Prefix(String::new()),
                ..*oldest
            });
        }
        shared.lost.store(Some(Arc::new(lost)));
        tracing::info!(
            "the shared tier has lost purges, and this node repeats the {} that it knows",
            self.missing.len()
        );
        Ok(())
    }

    /// Returns once there is news, or `limit` has passed.
    pub async fn wait(&self, limit: Duration) -> Result<(), Failure> {
        let place = *self.session.followed.borrow();
        self.shared.journal.wait(&self.link, place, limit).await
    }

    pub async fn catch_up(&mut self) -> Result<(), Failure> {
        let place = *self.session.followed.borrow();
        self.read_on(place, Past::Settled(place)).await
    }

    /// Deletes what has come back, and then tells the nodes that never saw those purges.
    pub async fn repeat_lost(&mut self) -> Result<(), Failure> {
        let Self {
            shared, session, ..
        } = *self;
        if let Some(lost) = shared.lost.load_full() {
            // A scan is too dear to find out by.
            session.ask::<()>(&delete::probe(&shared.settings)).await?;
            delete::returned(session, &shared.settings, &lost).await?;
            shared.lost.store(None);
        }
        while !self.missing.is_empty() {
            // Each node's map has an order of its own, so nodes that do this at once share the
            // work.
            let notices = || self.missing.values().take(REPEATED_AT_ONCE);
            let ids: Vec<_> = notices().map(|notice| notice.id).collect();
            let fields: Vec<_> = notices()
                .map(|old| entry::encode(shared.node, old.id, Some(old.made), &old.purge))
                .collect();
            shared.journal.add(session, &fields).await?;
            ids.iter().for_each(|id| drop(self.missing.remove(id)));
            self.catch_up().await?;
        }
        Ok(())
    }

    /// The ledger and the bookmark move on only once `apply` has returned.
    async fn read_on(&mut self, mut place: EntryId, past: Past) -> Result<(), Failure> {
        let shared = self.shared;
        let (Past::Settled(passed) | Past::Doubtful(passed)) = past;
        loop {
            let batch = shared.journal.read(&self.link, place).await?;
            self.has_seen_loss |= !batch.is_joined;
            let Some(last) = batch.last else {
                break;
            };
            place = last;
            let due = batch.entries.iter().filter_map(|entry| {
                let reach = self.reach_of(entry, past)?;
                Some((entry.notice.purge.clone(), reach))
            });
            (self.apply)(due.collect()).await;
            for entry in batch.entries {
                self.missing.remove(&entry.notice.id);
                shared.ledger.add(entry.notice);
            }
            if place > passed {
                self.note_place(place).await;
            }
        }
        self.note_place(place).await;
        Ok(())
    }

    async fn note_place(&self, place: EntryId) {
        self.session.followed.send_replace(place);
        self.shared.ledger.save().await;
        self.shared.bookmark.set(place).await;
    }

    /// `None` if this node has nothing to do.
    fn reach_of(&self, entry: &Entry, past: Past) -> Option<Reach> {
        if entry.node == self.shared.node || self.shared.ledger.knows(entry.notice.id) {
            return None;
        }
        let is_old = match past {
            Past::Settled(passed) if entry.id <= passed => return None,
            Past::Doubtful(passed) if entry.id <= passed => true,
            _ => entry.is_repeat,
        };
        if !is_old {
            return Some(Reach::All);
        }
        // By way of its age, as this node's clock need not agree with the server's.
        let age = self.session.server_time().saturating_sub(entry.notice.made);
        let now = clock::now();
        Some(Reach::Older {
            made: now.saturating_sub(age),
            now,
        })
    }
}
