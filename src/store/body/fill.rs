//! A fill: the task that moves one origin response into a body's slices, whoever is or is not
//! reading.
//!
//! However it ends, its readers are woken. The body is then complete, or can be resumed, or is
//! discarded.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::backend::{FetchedRange, FillBody, SliceStore};
use super::content::Content;
use super::pool::FillPool;
use super::slices::{SLICE, slice_span};
use super::state::{FillId, Mismatch, Pace, Role, State};
use crate::base::panics;
use crate::upstream::UpstreamError;

/// All that a fill or a reader needs of one body.
#[derive(Clone)]
pub struct BodyHandle {
    pub content: Arc<Content>,
    pub store: Arc<dyn SliceStore>,
    pub pool: Arc<FillPool>,
}

/// Dropping it gives up its claim and wakes the readers, even if it was never started.
pub struct Fill {
    body: BodyHandle,
    id: FillId,
    role: Role,
    /// Whether the body is still on course for the memory tiers.
    keeps_all_in_memory: bool,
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
            .length()
            .is_none_or(|length| length <= largest && length <= span.end);
        let id = state.claim(span, role);
        drop(state);
        Self {
            body,
            id,
            role,
            keeps_all_in_memory: role == Role::FromStart && may_fit,
        }
    }

    /// Claims a gap under the lock that found it, so that no other reader fetches it too.
    pub(super) fn for_gap(body: &BodyHandle, state: &mut State, gap: Range<u64>) -> Self {
        Self {
            body: body.clone(),
            id: state.claim(gap, Role::Gap),
            role: Role::Gap,
            keeps_all_in_memory: false,
        }
    }

    /// Reads the response in a task of its own.
    pub fn start(mut self, response: FetchedRange) {
        let mut state = self.body.content.state();
        state.note_range_support(response.ranges);
        state.start(self.id, response.span);
        drop(state);
        self.body.content.changed.notify_waiters();

        self.body.pool.clone().spawn(async move {
            let ended = panics::catch(self.run(response.body)).await;
            self.conclude(ended.unwrap_or(Err(Stop::Panicked))).await;
        });
    }

    async fn run(&mut self, mut response: FillBody) -> Result<(), Stop> {
        while let Some(frame) = response.frame().await {
            if matches!(frame, Err(UpstreamError::UnmarkedEnd)) {
                // Good enough for its present readers, as it would be for a browser, but not to
                // keep.
                if self.body.content.length().is_none() {
                    self.body.store.discard();
                }
                break;
            }
            // Trailers are not stored (RFC 9111 §3.1).
            let Ok(mut data) = frame?.into_data() else {
                continue;
            };
            let limit = self.body.pool.limits().abandoned_fill;
            if !self
                .body
                .content
                .state()
                .is_still_wanted(self.id, data.len() as u64, limit)
            {
                return Err(Stop::Unwanted);
            }
            while !data.is_empty() {
                let appended = self.body.content.state().append(self.id, &mut data);
                self.body.content.changed.notify_waiters();
                if appended.map_err(Stop::Mismatch)? {
                    self.seal().await?;
                    self.keep_pace().await?;
                }
            }
        }
        let has_last_slice = self.body.content.state().note_end_of_response(self.id);
        if has_last_slice {
            self.seal().await
        } else {
            Ok(())
        }
    }

    /// Makes the arriving slice one of the body's, and stores it.
    async fn seal(&mut self) -> Result<(), Stop> {
        let BodyHandle {
            content,
            store,
            pool,
        } = &self.body;
        let slice_to_write = {
            let mut state = content.state();
            let slice = state.seal(self.id).map_err(Stop::Mismatch)?;
            // A body of one slice is stored whole when it is committed, and takes no room.
            let is_small = state.length().is_some_and(|length| length <= SLICE);
            if self.keeps_all_in_memory && !is_small {
                let fits = slice_span(slice.index, state.length()).end <= pool.largest_in_memory;
                match pool.reserve(1).filter(|_| fits) {
                    Some(room) => state.slices.charge(slice.index, room),
                    None => self.keeps_all_in_memory = false,
                }
            }
            let is_stored =
                state.slices.is_on_disk(slice.index) || is_small && self.role == Role::FromStart;
            (!is_stored).then_some(slice)
        };
        content.changed.notify_waiters();

        // With room neither on disk nor in memory, the body goes on for its present readers alone.
        if let Some(slice) = slice_to_write
            && !store.write(slice).await
            && !self.keeps_all_in_memory
        {
            store.discard();
        }
        Ok(())
    }

    /// Waits while too many slices are in memory only for the sake of slow readers.
    async fn keep_pace(&self) -> Result<(), Stop> {
        if self.keeps_all_in_memory {
            return Ok(());
        }
        loop {
            // Taken before the look, so that no signal is lost between the two.
            let wanted = self.body.content.wanted.notified();
            let pace = self.body.content.state().pace(self.id);
            match pace {
                Pace::GoOn => return Ok(()),
                Pace::Stop => return Err(Stop::Unwanted),
                Pace::WaitForReaders => {
                    let limit = self.body.pool.limits().reader_timeout;
                    timeout(limit, wanted)
                        .await
                        .map_err(|_| Stop::ReadersStalled)?;
                }
            }
        }
    }

    async fn conclude(self, ended: Result<(), Stop>) {
        let is_suspect = matches!(
            ended,
            Err(Stop::Mismatch(Mismatch::Changed) | Stop::Panicked)
        );
        let is_complete = self.body.content.is_complete();
        let can_resume = {
            let state = self.body.content.state();
            state.slices.count_on_disk() > 0 && state.is_resumable()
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
                self.join_slices()
            } else {
                None
            };
            self.body.store.commit(whole).await;
        }
    }

    /// The body in one piece. Readers go on from that piece, which frees the slices.
    fn join_slices(&self) -> Option<Bytes> {
        let parts: Vec<Bytes> = {
            let state = self.body.content.state();
            let indexes = 0..state.slice_count()?;
            indexes
                .map(|index| state.slices.in_memory(index).cloned())
                .collect::<Option<_>>()?
        };
        // Copied outside the lock, as it may be many megabytes.
        let whole = match parts.as_slice() {
            [only] => only.clone(),
            _ => Bytes::from(parts.concat()),
        };
        let mut state = self.body.content.state();
        for (index, part) in (0..).zip(whole.chunks(SLICE as usize)) {
            state.slices.add_in_memory(index, whole.slice_ref(part));
        }
        drop(state);
        Some(whole)
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.body.content.state().end_fill(self.id);
        self.body.content.changed.notify_waiters();
    }
}
