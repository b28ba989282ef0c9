//! The part of a sliced body that its fills, its readers and the tiers share.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use tokio::sync::Notify;

use super::slices::slice_span;
use super::state::State;
use crate::base::lock::{Rank, RankedGuard, RankedMutex};

pub struct Content {
    validator: Option<HeaderValue>,
    state: RankedMutex<State>,
    /// Tells readers of new bytes, and of fills that end.
    pub(super) changed: Notify,
    /// Tells fills that readers have moved on or left.
    pub(super) wanted: Notify,
}

impl Content {
    /// `validator` is the strong one under which slices may be joined, if there is one.
    pub fn new(length: Option<u64>, validator: Option<HeaderValue>) -> Self {
        Self {
            state: RankedMutex::new(Rank::BodyState, State::new(length, validator.is_some())),
            validator,
            changed: Notify::new(),
            wanted: Notify::new(),
        }
    }

    pub(super) fn state(&self) -> RankedGuard<'_, State> {
        self.state.lock()
    }

    pub fn validator(&self) -> Option<&HeaderValue> {
        self.validator.as_ref()
    }

    /// `None` while a body of unstated length is still arriving.
    pub fn length(&self) -> Option<u64> {
        self.state().length()
    }

    pub fn is_complete(&self) -> bool {
        self.state().is_complete()
    }

    /// Whether a fill has had nothing from its origin for this long.
    pub fn is_stalled(&self, limit: Duration) -> bool {
        self.state().is_stalled(limit)
    }

    pub fn bytes_held(&self) -> u64 {
        let state = self.state();
        let spans = state
            .slices
            .held_from(0)
            .map(|index| slice_span(index, state.length()));
        spans.map(|span| span.end - span.start).sum()
    }

    pub fn slices_on_disk(&self) -> u64 {
        self.state().slices.count_on_disk()
    }

    pub fn note_on_disk(&self, index: u64) {
        self.state().slices.add_on_disk(index);
    }

    /// Of every slice, if the body is complete.
    pub fn digests(&self) -> Option<Vec<u64>> {
        let state = self.state();
        let count = state.slice_count().filter(|_| state.is_complete())?;
        (0..count).map(|index| state.slices.digest(index)).collect()
    }

    /// Takes back what [`Self::digests`] gave in an earlier process.
    pub fn restore_digests(&self, digests: &[u64]) {
        let mut state = self.state();
        for (index, &digest) in (0..state.slice_count().unwrap_or(0)).zip(digests) {
            state.slices.set_digest(index, digest);
        }
    }
}

/// Counts as a reader, and so keeps a body's fills going.
pub struct Interest(Arc<Content>);

impl Interest {
    pub fn new(content: &Arc<Content>) -> Self {
        content.state().add_reader();
        Self(content.clone())
    }

    /// Ends the interest, and the fill with it unless a client is reading too.
    pub fn withdraw(self) {
        self.0.state().mark_unwanted();
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        self.0.state().remove_reader();
        self.0.wanted.notify_waiters();
    }
}
