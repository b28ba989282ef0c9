//! The readers' side of a body's state: where each is, and how it gets its next bytes.

use std::ops::Range;

use bytes::Bytes;

use super::cursor::Cursor;
use super::extents::{SLICE, part_of};
use super::state::{ReaderId, Remnant, State};

/// Each gap costs a round trip. With more than this many ahead, small runs of held bytes between
/// them are fetched along, or a whole download would be far slower than without a cache.
const GAPS_FETCHED_SINGLY: usize = 8;
const LONGEST_BRIDGED: u64 = 64 << 10;

/// What a reader is to do next.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Take(Bytes),
    /// Read this extent.
    ReadDisk(Range<u64>),
    Wait,
    Fetch(Range<u64>),
    End,
    /// The bytes are gone, and nothing could show that new ones are the same.
    Lost,
}

impl State {
    pub fn add_reader(&mut self) -> ReaderId {
        self.is_unwanted = false;
        self.last_reader.0 += 1;
        self.readers.insert(self.last_reader, None);
        self.last_reader
    }

    pub fn remove_reader(&mut self, reader: ReaderId) {
        let removed = self.readers.remove(&reader);
        debug_assert!(removed.is_some());
    }

    /// `wanted` runs from its next byte to its last. True if a fill is waiting to hear of it.
    pub fn note_wanted(&mut self, reader: ReaderId, wanted: Range<u64>) -> bool {
        self.readers.insert(reader, Some(wanted));
        self.fills.iter().any(|cursor| cursor.last_heard.is_none())
    }

    /// A reader has been given these bytes.
    pub fn note_read(&mut self, read: &Range<u64>) {
        for cursor in &mut self.fills {
            if read.start < cursor.position() {
                cursor.furthest_read = cursor.furthest_read.max(read.end.min(cursor.position()));
            }
        }
        for unread in &mut self.unread {
            if read.start < unread.end {
                unread.start = unread.start.max(read.end.min(unread.end));
            }
        }
    }

    /// How to get the first bytes of `span`.
    pub fn step(&self, span: &Range<u64>) -> Step {
        let position = span.start;
        if span.is_empty() || self.length.is_some_and(|length| position >= length) {
            return Step::End;
        }
        let has_it_arriving =
            |cursor: &&Cursor| (cursor.ahead.start..cursor.readable_until()).contains(&position);
        if let Some(extent) = self.extents.at(position).filter(|extent| extent.is_held()) {
            match &extent.in_memory {
                Some(bytes) => Step::Take(bytes.slice(part_of(extent.span.start, bytes, span))),
                None => Step::ReadDisk(extent.span.clone()),
            }
        } else if let Some(Cursor {
            ahead, arriving, ..
        }) = self.fills.iter().find(has_it_arriving)
        {
            Step::Take(Bytes::copy_from_slice(
                &arriving[part_of(ahead.start, arriving, span)],
            ))
        } else if self.is_coming(position) {
            Step::Wait
        } else if self.can_fetch(position) {
            Step::Fetch(self.to_fetch(span.clone()))
        } else if let Some(Remnant { start, bytes }) = &self.remnant
            && (*start..start + bytes.len() as u64).contains(&position)
        {
            Step::Take(bytes.slice(part_of(*start, bytes, span)))
        } else {
            Step::Lost
        }
    }

    /// The first bytes of `spans` that a reader would have to fetch, if they can be.
    pub fn first_gap(&self, spans: &[Range<u64>]) -> Option<Range<u64>> {
        let length = self
            .length
            .filter(|&length| self.extents.on_disk().bytes < length)?;
        let missing = spans.iter().find_map(|span| {
            let span = span.start..span.end.min(length);
            Some(self.first_missing(&span)?..span.end)
        })?;
        self.can_fetch(missing.start)
            .then(|| self.to_fetch(missing))
    }

    /// The first byte of `span` that is not held, and that no running fill would bring before a
    /// reader needs it.
    fn first_missing(&self, span: &Range<u64>) -> Option<u64> {
        let mut position = span.start;
        while position < span.end {
            position = self.extents.gaps(position..span.end).next()?.start;
            let covering = self
                .fills
                .iter()
                .find(|cursor| cursor.ahead.contains(&position));
            match covering {
                // By the time a reader has got past its first bytes, that fill will have moved on.
                Some(cursor) if position > span.start || self.is_coming(position) => {
                    position = cursor.ahead.end;
                }
                _ => return Some(position),
            }
        }
        None
    }

    fn is_coming(&self, position: u64) -> bool {
        let seek_point = self.seek_point(position);
        self.fills
            .iter()
            .any(|cursor| cursor.ahead.contains(&position) && cursor.is_worth_awaiting(seek_point))
    }

    /// What to ask for when the first byte of `wanted` is missing: up to its end, or to what is held
    /// or being fetched.
    fn to_fetch(&self, mut wanted: Range<u64>) -> Range<u64> {
        // Without a validator only whole slices can be checked, by their digests.
        if !self.is_resumable {
            let end = wanted.end.checked_next_multiple_of(SLICE);
            wanted = wanted.start / SLICE * SLICE..end.unwrap_or(u64::MAX);
        }
        let fill_starts = self.fills.iter().map(|cursor| cursor.ahead.start);
        let limits = fill_starts
            .filter(|&start| start > wanted.start)
            .chain(self.length);
        let wanted = wanted.start..limits.fold(wanted.end, u64::min);

        let is_scattered = self
            .extents
            .gaps(wanted.clone())
            .nth(GAPS_FETCHED_SINGLY)
            .is_some();
        let mut gaps = self.extents.gaps(wanted.clone());
        let mut fetched = gaps.next().unwrap_or(wanted);
        for gap in gaps {
            if !is_scattered || gap.start - fetched.end > LONGEST_BRIDGED {
                break;
            }
            fetched.end = gap.end;
        }
        fetched
    }
}
