//! A fill: the task that moves one origin response into a body's extents, for as long as some
//! reader needs it.
//!
//! However it ends, its readers are woken. The body is then complete, or can be resumed, or is
//! discarded.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Frame;
use tokio::time::timeout;

use super::backend::{ExtentStore, FetchedRange, FillBody};
use super::content::{Content, Interest};
use super::cursor::{FillId, Role};
use super::extents::{OnDisk, SLICE, SealedExtent};
use super::filling::Pace;
use super::pool::FillPool;
use super::state::{Mismatch, State};
use crate::base::panics;
use crate::upstream::UpstreamError;

/// A client that reads a file in ranges asks for the next within this.
const LINGER: Duration = Duration::from_secs(2);
/// Beyond one for each slice. Further small ranges of a body are served, and not stored.
const MAX_EXTRA_EXTENTS: u64 = 4096;

/// All that a fill or a reader needs of one body.
#[derive(Clone)]
pub struct BodyHandle {
    pub content: Arc<Content>,
    pub store: Arc<dyn ExtentStore>,
    pub pool: Arc<FillPool>,
}

impl BodyHandle {
    pub fn interest(&self) -> Interest {
        Interest::new(&self.content, self.pool.unread_bytes.clone())
    }
}

/// Dropping it gives up its claim and wakes the readers, even if it was never started.
pub struct Fill {
    body: BodyHandle,
    id: FillId,
    role: Role,
    /// Whether the body is still on course for the memory tiers.
    keeps_all_in_memory: bool,
    /// Set once an extent has found no room anywhere.
    is_discarded: bool,
}

/// Why a fill ended before its response did.
#[derive(Debug, thiserror::Error)]
enum Stop {
    #[error(transparent)]
    Origin(#[from] UpstreamError),
    #[error("nobody wants the rest")]
    Unwanted,
    #[error("its readers have stopped")]
    ReadersStalled,
    #[error("its bytes do not fit those stored: {0:?}")]
    Mismatch(Mismatch),
    #[error("it panicked")]
    Panicked,
}

impl Fill {
    /// Claims `span` for the response that begins a body.
    pub fn first(body: BodyHandle, span: Range<u64>) -> Self {
        let role = if span.start == 0 {
            Role::FromStart
        } else {
            Role::FromMiddle
        };
        let mut state = body.content.state();
        let largest = body.pool.largest_in_memory.max(SLICE);
        let may_fit = state
            .length
            .is_none_or(|length| length <= largest && length <= span.end);
        let id = state.claim(span, role);
        drop(state);
        Self {
            body,
            id,
            role,
            keeps_all_in_memory: role == Role::FromStart && may_fit,
            is_discarded: false,
        }
    }

    /// Claims a gap under the lock that found it, so that no other reader fetches it too.
    pub(super) fn for_gap(body: &BodyHandle, state: &mut State, gap: Range<u64>) -> Self {
        Self {
            body: body.clone(),
            id: state.claim(gap, Role::Gap),
            role: Role::Gap,
            keeps_all_in_memory: false,
            is_discarded: false,
        }
    }

    /// Reads the response in a task of its own.
    pub fn start(mut self, response: FetchedRange) {
        let mut state = self.body.content.state();
        state.ranges = response.ranges;
        state.length = state.length.or(response.length);
        state.start(self.id, response.span);
        drop(state);
        self.body.content.changed.notify_waiters();

        self.body.pool.clone().spawn(async move {
            let ended = panics::catch(self.run(response.body)).await;
            self.conclude(ended.unwrap_or(Err(Stop::Panicked))).await;
        });
    }

    async fn run(&mut self, response: FillBody) -> Result<(), Stop> {
        let ended = self.receive(response).await;
        let has_rest = {
            let mut state = self.body.content.state();
            match &ended {
                Ok(()) => state.note_end_of_response(self.id),
                Err(Stop::Mismatch(_)) => false,
                // What has arrived is kept for the next client.
                Err(_) => state.is_resumable,
            }
        };
        if has_rest {
            self.seal().await?;
        }
        ended
    }

    /// Takes the response, and closes it before anything slow follows.
    async fn receive(&mut self, mut response: FillBody) -> Result<(), Stop> {
        while let Some(frame) = self.next_frame(&mut response).await? {
            // Trailers are not stored (RFC 9111 §3.1).
            let mut data = frame.into_data().unwrap_or_default();
            while !data.is_empty() {
                let appended = self.body.content.state().append(self.id, &mut data);
                self.body.content.changed.notify_waiters();
                if appended.map_err(Stop::Mismatch)? {
                    self.seal().await?;
                }
            }
        }
        Ok(())
    }

    /// Reads only while the readers want more, and stops as soon as they leave.
    async fn next_frame(&self, response: &mut FillBody) -> Result<Option<Frame<Bytes>>, Stop> {
        let BodyHandle {
            content,
            store,
            pool,
        } = &self.body;
        let frame = loop {
            // Taken before the look, so that no signal is lost between the two.
            let wanted = content.wanted.notified();
            let limits = pool.limits();
            let abandoned_limit = if self.is_discarded {
                0
            } else {
                limits.abandoned_fill
            };
            let pace = content.state().pace(self.id, abandoned_limit);
            match pace {
                Pace::GoOn => tokio::select! {
                    biased;
                    frame = response.frame() => break frame,
                    () = wanted => {}
                },
                Pace::WaitForReaders => {
                    let waited = timeout(limits.reader_timeout, wanted).await;
                    waited.map_err(|_| Stop::ReadersStalled)?;
                }
                Pace::Linger | Pace::Stop => {
                    let lingers = pace == Pace::Linger && !self.is_discarded;
                    let has_news = lingers && timeout(LINGER, wanted).await.is_ok();
                    if !has_news && content.state().abandon(self.id) {
                        return Err(Stop::Unwanted);
                    }
                }
            }
        };
        match frame {
            // Good enough for its present readers, as it would be for a browser, but not to keep.
            Some(Err(UpstreamError::UnmarkedEnd)) => {
                if content.length().is_none() {
                    store.discard();
                }
                Ok(None)
            }
            frame => Ok(frame.transpose()?),
        }
    }

    /// Makes what has arrived a part of the body, and stores it.
    async fn seal(&mut self) -> Result<(), Stop> {
        let content = self.body.content.clone();
        let to_write = {
            let mut state = content.state();
            let mut sealed = state.seal(self.id).map_err(Stop::Mismatch)?;
            sealed.retain(|extent| self.place(&mut state, extent));
            sealed
        };
        content.changed.notify_waiters();
        for extent in to_write {
            // With room neither on disk nor in memory, the body goes on for its present readers
            // alone.
            if !self.body.store.write(extent).await && !self.keeps_all_in_memory {
                self.is_discarded = true;
                self.body.store.discard();
            }
        }
        if !self.keeps_all_in_memory {
            content.state().trim_window(self.id);
        }
        Ok(())
    }

    /// Finds a new extent room in memory if it is to stay there. True if it is for the disk.
    fn place(&mut self, state: &mut State, extent: &SealedExtent) -> bool {
        let span = extent.span();
        // A body of one extent is stored whole when it is committed, and takes no room.
        if self.role == Role::FromStart && span.start == 0 && state.length == Some(span.end) {
            return false;
        }
        if self.keeps_all_in_memory {
            let pool = &self.body.pool;
            match pool
                .reserve(1)
                .filter(|_| span.end <= pool.largest_in_memory)
            {
                Some(room) => state.extents.charge(&span, room),
                None => self.keeps_all_in_memory = false,
            }
        }
        let OnDisk { extents, bytes, .. } = state.extents.on_disk();
        span.end - span.start == SLICE || extents < bytes / SLICE + MAX_EXTRA_EXTENTS
    }

    async fn conclude(self, ended: Result<(), Stop>) {
        let is_suspect = matches!(
            ended,
            Err(Stop::Mismatch(Mismatch::Changed) | Stop::Panicked)
        );
        let is_complete = self.body.content.is_complete();
        let can_resume = {
            let state = self.body.content.state();
            state.extents.on_disk().extents > 0 && state.is_resumable && state.length.is_some()
        };
        match ended {
            Ok(()) => tracing::debug!(is_complete, "the fill has ended"),
            Err(cause) => tracing::debug!(%cause, can_resume, "the fill has stopped early"),
        }

        // A fill for a gap adds to an object that is in its tier already, so it commits nothing.
        if is_suspect || !(is_complete || can_resume) {
            self.body.store.discard();
        } else if self.role != Role::Gap {
            let whole = if is_complete && self.keeps_all_in_memory {
                self.join_extents()
            } else {
                None
            };
            self.body.store.commit(whole).await;
        }
    }

    /// The body in one piece. Readers go on from that piece, which frees the extents.
    fn join_extents(&self) -> Option<Bytes> {
        let parts: Vec<Bytes> = {
            let state = self.body.content.state();
            let held = state.extents.held().map(|extent| extent.in_memory.clone());
            state.is_complete().then(|| held.collect::<Option<_>>())??
        };
        // Copied outside the lock, as it may be many megabytes.
        let whole = match parts.as_slice() {
            [only] => only.clone(),
            _ => Bytes::from(parts.concat()),
        };
        let mut state = self.body.content.state();
        let mut start = 0;
        for part in parts {
            state
                .extents
                .add_in_memory(start as u64, whole.slice(start..start + part.len()));
            start += part.len();
        }
        drop(state);
        Some(whole)
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        let mut state = self.body.content.state();
        state.end_fill(self.id);
        self.body.pool.unread_bytes.inc_by(state.take_unread());
        drop(state);
        self.body.content.changed.notify_waiters();
    }
}
