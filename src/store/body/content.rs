//! The part of a sliced body that its fills, its readers and the tiers share.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::Notify;

use super::extents::{OnDisk, slice_span};
use super::state::{ReaderId, State};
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
    /// `validator` is the strong one under which parts may be joined, if there is one.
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
        self.state().length
    }

    pub fn is_complete(&self) -> bool {
        self.state().is_complete()
    }

    /// Whether a fill has had nothing from its origin for this long.
    pub fn is_stalled(&self, limit: Duration) -> bool {
        self.state().is_stalled(limit)
    }

    /// While this stays the same, the bytes that readers get are the ones that are stored. `None`
    /// while several responses are arriving, which might disagree.
    pub fn generation(&self) -> Option<u64> {
        let state = self.state();
        (state.fills.len() <= 1).then_some(state.last_fill.0 + state.detours)
    }

    pub fn bytes_held(&self) -> u64 {
        let state = self.state();
        state
            .extents
            .held()
            .map(|extent| extent.span.end - extent.span.start)
            .sum()
    }

    pub fn on_disk(&self) -> OnDisk {
        self.state().extents.on_disk()
    }

    pub fn note_on_disk(&self, span: Range<u64>) {
        self.state().extents.add_on_disk(span);
    }

    /// In order, if together they are the whole body.
    pub fn extents_on_disk(&self) -> Option<Vec<Range<u64>>> {
        let state = self.state();
        let spans = state.extents.held().map(|extent| extent.span.clone());
        (state.length == Some(state.extents.on_disk().bytes)).then(|| spans.collect())
    }

    /// Of every slice, if the body is complete and has no validator.
    pub fn digests(&self) -> Option<Vec<u64>> {
        let state = self.state();
        debug_assert!(!state.is_resumable, "its extents need not be slices");
        let digests = state.extents.held().map(|extent| extent.digest);
        state.is_complete().then(|| digests.collect())?
    }

    /// Takes back what [`Self::digests`] gave in an earlier process.
    pub fn restore_digests(&self, digests: &[u64]) {
        let mut state = self.state();
        for (index, &digest) in (0..state.slice_count().unwrap_or(0)).zip(digests) {
            let span = slice_span(index, state.length);
            state.extents.set_digest(span, digest);
        }
    }
}

/// Counts as a reader, and so keeps a body's fills from ending.
pub struct Interest {
    content: Arc<Content>,
    pub(super) reader: ReaderId,
    unread_bytes: Counter,
}

impl Interest {
    pub(super) fn new(content: &Arc<Content>, unread_bytes: Counter) -> Self {
        Self {
            reader: content.state().add_reader(),
            content: content.clone(),
            unread_bytes,
        }
    }

    pub fn another(&self) -> Self {
        Self::new(&self.content, self.unread_bytes.clone())
    }

    /// The fill is to end with its last reader, however little is left of it.
    pub fn forgo_rest(&self) {
        self.content.state().is_unwanted = true;
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        let mut state = self.content.state();
        state.remove_reader(self.reader);
        self.unread_bytes.inc_by(state.take_unread());
        drop(state);
        self.content.wanted.notify_waiters();
    }
}
