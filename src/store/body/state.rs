//! What a body holds and what is on its way. It does no I/O and never waits. `reading.rs` says from
//! it what a reader is to do next, and `filling.rs` what a fill is.
//!
//! A fill's cursor exists from its claim to its end, so a reader that is told to wait always has a
//! fill to wait for, and that fill always goes on for it. Bytes whose source is unverified are read
//! by nobody until their digest matches.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;

use super::cursor::{Cursor, FillId};
use super::extents::{ExtentMap, SLICE};

#[derive(Default)]
pub struct State {
    pub(super) length: Option<u64>,
    /// Whether missing parts can be fetched and joined to the others (RFC 9111 §3.4).
    pub(super) is_resumable: bool,
    pub(super) ranges: RangeSupport,
    pub(super) extents: ExtentMap,
    pub(super) fills: Vec<Cursor>,
    pub(super) last_fill: FillId,
    /// How many extents readers have taken from an origin, and not from the disk that has them.
    pub(super) detours: u64,
    /// What each still wants, from its position to its last byte. `None` for one that has not said
    /// yet. Each [`Interest`](super::Interest) counts as one.
    pub(super) readers: HashMap<ReaderId, Option<Range<u64>>>,
    pub(super) last_reader: ReaderId,
    /// Set where a fill is not to outlive its readers at all.
    pub(super) is_unwanted: bool,
    /// Its first fill has been stopped, and without a validator no other can take it up.
    pub(super) is_abandoned: bool,
    /// Extents that ended fills have left in memory for their readers, oldest first.
    pub(super) leftovers: VecDeque<Range<u64>>,
    /// What ended fills brought and no reader has come to yet, oldest first.
    pub(super) unread: VecDeque<Range<u64>>,
    /// What had arrived of the extent in which the first fill broke off, if it cannot be resumed.
    pub(super) remnant: Option<Remnant>,
}

pub struct Remnant {
    pub start: u64,
    pub bytes: Bytes,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ReaderId(pub u64);

/// Whether the origin answers Range with a 206.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RangeSupport {
    #[default]
    Unknown,
    Honoured,
    Ignored,
}

/// Why bytes from the origin cannot join the body.
#[derive(Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// They differ from those first seen, or go on past the length.
    Changed,
    /// There is neither a validator nor a digest to hold them against.
    Unverifiable,
}

impl State {
    pub fn new(length: Option<u64>, has_validator: bool) -> Self {
        Self {
            length,
            is_resumable: has_validator,
            ..Self::default()
        }
    }

    pub fn is_complete(&self) -> bool {
        self.length.is_some_and(|length| {
            self.extents.on_disk().bytes == length || self.extents.gaps(0..length).next().is_none()
        })
    }

    pub fn slice_count(&self) -> Option<u64> {
        self.length.map(|length| length.div_ceil(SLICE))
    }

    /// Whether a fill has waited for its origin for this long.
    pub fn is_stalled(&self, limit: Duration) -> bool {
        let mut running = self.fills.iter().filter(|cursor| !cursor.ahead.is_empty());
        running.any(|cursor| {
            cursor
                .last_heard
                .is_some_and(|heard| heard.elapsed() >= limit)
        })
    }

    /// Holds an extent that has been fetched again against the one first seen.
    pub fn verify(&self, span: &Range<u64>, digest: u64) -> Result<(), Mismatch> {
        let first_seen = self
            .extents
            .at(span.start)
            .filter(|known| known.span == *span);
        match first_seen.and_then(|known| known.digest) {
            Some(known) if known != digest => Err(Mismatch::Changed),
            None if !self.is_resumable => Err(Mismatch::Unverifiable),
            _ => Ok(()),
        }
    }

    /// Whether this byte, fetched again, could be shown to belong to this body.
    pub(super) fn can_fetch(&self, position: u64) -> bool {
        self.is_resumable
            || self
                .extents
                .at(position)
                .is_some_and(|known| known.digest.is_some())
    }

    /// Where a new request for this byte would begin. `None` if at the top, or not at all.
    pub(super) fn seek_point(&self, position: u64) -> Option<u64> {
        let can_seek = self.can_fetch(position) && self.ranges != RangeSupport::Ignored;
        let step = if self.is_resumable { 1 } else { SLICE };
        can_seek.then(|| position / step * step)
    }

    /// The bytes that were fetched for nothing, once nobody is left who might read them.
    pub fn take_unread(&mut self) -> u64 {
        if !self.readers.is_empty() {
            return 0;
        }
        let unread = std::mem::take(&mut self.unread);
        unread.iter().map(|span| span.end - span.start).sum()
    }
}
