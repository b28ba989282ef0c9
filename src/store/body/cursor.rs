//! Where a fill has got to.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

/// A reader this close ahead of a fill waits for it, as a request of its own would take longer.
const WITHIN_REACH: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FillId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The response that began the body, from its first byte.
    FromStart,
    /// The response that began the body, as a later range of it.
    FromMiddle,
    /// A later response, for bytes that a reader lacks.
    Gap,
}

pub struct Cursor {
    pub id: FillId,
    pub role: Role,
    /// From the start of the extent now arriving to the end of what was asked for.
    pub ahead: Range<u64>,
    /// The first byte that was asked for. An origin may begin before it.
    asked_from: u64,
    pub arriving: Vec<u8>,
    /// Whether `arriving` may be read before the extent is whole and its digest checked.
    pub is_trusted: bool,
    /// This fill's extents that are still in memory, oldest first.
    pub window: VecDeque<Range<u64>>,
    /// The furthest that any reader has got in what this fill has brought.
    pub furthest_read: u64,
    /// Where it was when the last reader lost interest in it.
    pub abandoned_at: Option<u64>,
    /// `None` while it waits for its readers, and not for its origin.
    pub last_heard: Option<Instant>,
}

impl Cursor {
    pub fn new(id: FillId, role: Role, span: Range<u64>) -> Self {
        Self {
            id,
            role,
            furthest_read: span.start,
            asked_from: span.start,
            ahead: span,
            arriving: Vec::new(),
            is_trusted: false,
            window: VecDeque::new(),
            abandoned_at: None,
            last_heard: Some(Instant::now()),
        }
    }

    /// Of the next byte to arrive.
    pub fn position(&self) -> u64 {
        self.ahead.start + self.arriving.len() as u64
    }

    /// The end of what may be read.
    pub fn readable_until(&self) -> u64 {
        if self.is_trusted {
            self.position()
        } else {
            self.ahead.start
        }
    }

    /// Whether a reader would sooner wait for this fill than start another at `seek_point`. Where
    /// another could not skip ahead, any fill on its way is worth a wait.
    pub fn is_worth_awaiting(&self, seek_point: Option<u64>) -> bool {
        let reached = self.position().max(self.asked_from);
        seek_point.is_none_or(|point| point.saturating_sub(reached) <= WITHIN_REACH)
    }
}
