//! What a body holds and what is on its way, and what its readers and fills are to do next.
//! It does no I/O and never waits.
//!
//! A fill's cursor exists from its claim to its end, so a reader that is told to wait always has a
//! fill to wait for. Bytes whose source is unverified are read by nobody until their digest
//! matches.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::slices::{SLICE, SealedSlice, SliceMap, aligned, slice_span, within_slice};

/// A reader this close ahead of a fill waits for it instead of starting another.
const WITHIN_REACH: u64 = 8 * SLICE;
/// When slices have nowhere to stay, a fill keeps this far ahead of its fastest reader, and keeps
/// this many behind that reader for the others. One that falls further back fetches them again.
const SLICES_AHEAD: u64 = 2;
const SLICES_BEHIND: u64 = 6;
/// In slices, for one body.
const MAX_LEFTOVERS: usize = 32;
/// An origin that ignores Range would have to send everything again, so going on pays more there.
const ABANDONED_FACTOR_WITHOUT_RANGES: u64 = 16;

#[derive(Default)]
pub struct State {
    length: Option<u64>,
    has_validator: bool,
    ranges: RangeSupport,
    pub slices: SliceMap,
    fills: Vec<Cursor>,
    last_fill: FillId,
    /// Each [`Interest`](super::Interest) counts as one.
    readers: usize,
    /// Set where a fill is not to outlive its readers at all.
    is_unwanted: bool,
    /// Slices that ended fills have left in memory for their readers, oldest first.
    leftovers: VecDeque<u64>,
    /// What had arrived of the slice in which the first fill broke off, if it cannot be resumed.
    remnant: Option<Remnant>,
}

struct Remnant {
    index: u64,
    bytes: Bytes,
}

/// Whether the origin answers Range with a 206.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RangeSupport {
    #[default]
    Unknown,
    Honoured,
    Ignored,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FillId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The response that began the body, from its first byte.
    FromStart,
    /// The response that began the body, as a later range of it.
    FromMiddle,
    /// A later response, for slices that a reader lacks.
    Gap,
}

/// Where a fill has got to.
struct Cursor {
    id: FillId,
    role: Role,
    /// From the start of the slice now arriving to the end of what was asked for.
    ahead: Range<u64>,
    arriving: Vec<u8>,
    /// Whether `arriving` may be read before the slice is whole and its digest checked.
    is_trusted: bool,
    /// This fill's slices that are still in memory, oldest first.
    window: VecDeque<u64>,
    /// The furthest that any reader behind this fill has got.
    furthest_read: u64,
    /// What has arrived since the last reader left.
    bytes_unread: u64,
    last_heard: Instant,
}

/// What a reader is to do next.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Take(Bytes),
    ReadDisk,
    Wait,
    /// Fetch these whole slices.
    Fetch(Range<u64>),
    End,
    /// The bytes are gone, and nothing could show that new ones are the same.
    Lost,
}

/// What a fill is to do after a slice.
#[derive(Debug, PartialEq, Eq)]
pub enum Pace {
    GoOn,
    WaitForReaders,
    Stop,
}

/// Why bytes from the origin cannot join the body.
#[derive(Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// They differ from those first seen, or go on past the length.
    Changed,
    /// There is neither a validator nor a digest to hold them against.
    Unverifiable,
}

/// The body as a whole.
impl State {
    pub fn new(length: Option<u64>, has_validator: bool) -> Self {
        Self {
            length,
            has_validator,
            ..Self::default()
        }
    }

    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// Whether missing parts can be fetched and joined to the others (RFC 9111 §3.4).
    pub fn is_resumable(&self) -> bool {
        self.has_validator && self.length.is_some()
    }

    pub fn is_complete(&self) -> bool {
        let Some(all) = self.slice_count() else {
            return false;
        };
        self.slices.count_on_disk() == all || self.slices.held_from(0).count() as u64 == all
    }

    pub fn slice_count(&self) -> Option<u64> {
        self.length.map(|length| length.div_ceil(SLICE))
    }

    /// Whether a fill has had nothing from its origin for this long.
    pub fn is_stalled(&self, limit: Duration) -> bool {
        let mut running = self.fills.iter().filter(|cursor| !cursor.ahead.is_empty());
        running.any(|cursor| cursor.last_heard.elapsed() >= limit)
    }

    pub fn note_range_support(&mut self, ranges: RangeSupport) {
        self.ranges = ranges;
    }

    /// Holds a slice that has been fetched again against the one first seen.
    pub fn verify(&self, index: u64, digest: u64) -> Result<(), Mismatch> {
        match self.slices.digest(index) {
            Some(known) if known != digest => Err(Mismatch::Changed),
            None if !self.is_resumable() => Err(Mismatch::Unverifiable),
            _ => Ok(()),
        }
    }
}

/// The readers' side.
impl State {
    pub fn add_reader(&mut self) {
        self.readers += 1;
    }

    pub fn remove_reader(&mut self) {
        debug_assert!(self.readers > 0);
        self.readers -= 1;
    }

    pub fn mark_unwanted(&mut self) {
        self.is_unwanted = true;
    }

    /// How to get the first bytes of `span`. It also tells the fills how far this reader has come.
    pub fn step(&mut self, span: &Range<u64>) -> Step {
        if span.is_empty() || self.length.is_some_and(|length| span.start >= length) {
            return Step::End;
        }
        for cursor in self
            .fills
            .iter_mut()
            .filter(|cursor| span.start < cursor.ahead.end)
        {
            cursor.furthest_read = cursor.furthest_read.max(span.start);
        }
        let index = span.start / SLICE;
        let offset = (span.start % SLICE) as usize;
        let has_it_arriving = |cursor: &&Cursor| {
            cursor.is_trusted
                && cursor.ahead.start == index * SLICE
                && cursor.arriving.len() > offset
        };
        if let Some(bytes) = self.slices.in_memory(index) {
            Step::Take(bytes.slice(within_slice(span, bytes.len())))
        } else if self.slices.is_on_disk(index) {
            Step::ReadDisk
        } else if let Some(Cursor { arriving, .. }) = self.fills.iter().find(has_it_arriving) {
            Step::Take(Bytes::copy_from_slice(
                &arriving[within_slice(span, arriving.len())],
            ))
        } else if self.is_coming(index) {
            Step::Wait
        } else if self.can_fetch(index) {
            Step::Fetch(self.gap(index, span.end))
        } else if let Some(Remnant { index: at, bytes }) = &self.remnant
            && *at == index
            && bytes.len() > offset
        {
            Step::Take(bytes.slice(within_slice(span, bytes.len())))
        } else {
            Step::Lost
        }
    }

    /// The first slices of `spans` that a reader would have to fetch, if they can be.
    pub fn first_gap(&self, spans: &[Range<u64>]) -> Option<Range<u64>> {
        let length = self.length?;
        if Some(self.slices.count_on_disk()) == self.slice_count() {
            return None;
        }
        for span in spans {
            if let Some(index) = self.first_missing(&(span.start..span.end.min(length))) {
                return self.can_fetch(index).then(|| self.gap(index, span.end));
            }
        }
        None
    }

    /// The first slice of `span` that is not held, and that no running fill would bring before a
    /// reader needs it.
    fn first_missing(&self, span: &Range<u64>) -> Option<u64> {
        let first = span.start / SLICE;
        let mut index = first;
        while index < span.end.div_ceil(SLICE) {
            let covering = self
                .fills
                .iter()
                .find(|cursor| cursor.ahead.contains(&(index * SLICE)));
            index = match covering {
                _ if self.slices.is_held(index) => index + 1,
                // By the time a reader has got past the first slice, that fill will have moved on.
                Some(cursor) if index > first || self.is_coming(index) => {
                    cursor.ahead.end.div_ceil(SLICE)
                }
                _ => return Some(index),
            };
        }
        None
    }

    /// Whether a slice that is fetched again could be shown to belong to this body.
    fn can_fetch(&self, index: u64) -> bool {
        self.is_resumable() || self.slices.digest(index).is_some()
    }

    /// Where another request could not skip ahead, any fill on its way to a slice is worth a wait.
    fn is_coming(&self, index: u64) -> bool {
        let start = index * SLICE;
        let can_seek = self.can_fetch(index) && self.ranges != RangeSupport::Ignored;
        self.fills.iter().any(|Cursor { ahead, .. }| {
            ahead.contains(&start) && (!can_seek || start - ahead.start <= WITHIN_REACH)
        })
    }

    /// The whole slices to fetch from `index` on: up to the end of the span, or to what is held or
    /// being fetched.
    fn gap(&self, index: u64, span_end: u64) -> Range<u64> {
        let wanted = aligned(&(index * SLICE..span_end));
        let next_held = self.slices.held_from(index + 1).next().map(|at| at * SLICE);
        let fill_starts = self.fills.iter().map(|cursor| cursor.ahead.start);
        let limits = fill_starts
            .filter(|&start| start > wanted.start)
            .chain(next_held)
            .chain(self.length);
        wanted.start..limits.fold(wanted.end, u64::min)
    }
}

/// The fills' side.
impl State {
    /// Readers wait for this fill from now on, even while its request is still on its way.
    pub fn claim(&mut self, span: Range<u64>, role: Role) -> FillId {
        self.last_fill.0 += 1;
        self.fills.push(Cursor {
            id: self.last_fill,
            role,
            furthest_read: span.start,
            ahead: span,
            arriving: Vec::new(),
            is_trusted: false,
            window: VecDeque::new(),
            bytes_unread: 0,
            last_heard: Instant::now(),
        });
        self.last_fill
    }

    /// `span` is what the response really holds, which may be more or less than was claimed.
    pub fn start(&mut self, fill: FillId, span: Range<u64>) {
        debug_assert!(span.start.is_multiple_of(SLICE));
        let is_resumable = self.is_resumable();
        let cursor = self.cursor(fill);
        cursor.ahead = span;
        cursor.is_trusted = cursor.role != Role::Gap || is_resumable;
    }

    /// How many fills have this position still before them.
    pub fn fills_covering(&self, position: u64) -> usize {
        self.fills
            .iter()
            .filter(|cursor| cursor.ahead.contains(&position))
            .count()
    }

    /// Moves bytes into the arriving slice. True once that is whole.
    pub fn append(&mut self, fill: FillId, data: &mut Bytes) -> Result<bool, Mismatch> {
        let length = self.length;
        let cursor = self.cursor(fill);
        let size = SLICE.min(
            length
                .unwrap_or(u64::MAX)
                .saturating_sub(cursor.ahead.start),
        ) as usize;
        let lacking = size.saturating_sub(cursor.arriving.len());
        if lacking == 0 {
            return Err(Mismatch::Changed);
        }
        if length.is_some() {
            cursor.arriving.reserve_exact(lacking);
        }
        cursor
            .arriving
            .extend_from_slice(&data.split_to(data.len().min(lacking)));
        cursor.last_heard = Instant::now();
        Ok(cursor.arriving.len() == size)
    }

    /// The response has ended, which tells a length that was not stated. True if a short last slice
    /// is left to seal.
    pub fn note_end_of_response(&mut self, fill: FillId) -> bool {
        let cursor = self.cursor(fill);
        let arrived = cursor.arriving.len() as u64;
        let end = cursor.ahead.start + arrived;
        if cursor.is_trusted {
            self.length.get_or_insert(end);
        }
        arrived > 0 && self.length == Some(end)
    }

    /// Makes the arriving slice one of the body's, in memory.
    pub fn seal(&mut self, fill: FillId) -> Result<SealedSlice, Mismatch> {
        let cursor = self.cursor(fill);
        let index = cursor.ahead.start / SLICE;
        let bytes = Bytes::from(std::mem::take(&mut cursor.arriving).into_boxed_slice());
        cursor.ahead.start += bytes.len() as u64;
        let digest = xxh3_64(&bytes);
        if cursor.role == Role::Gap || self.slices.digest(index).is_some() {
            self.verify(index, digest)?;
        }
        debug_assert_eq!(
            slice_span(index, self.length).end,
            index * SLICE + bytes.len() as u64
        );
        self.slices.set_digest(index, digest);
        self.slices.add_in_memory(index, bytes.clone());
        self.cursor(fill).window.push_back(index);
        Ok(SealedSlice {
            index,
            bytes,
            digest,
        })
    }

    /// Lets go of slices that need not stay in memory, and says whether too many must.
    pub fn pace(&mut self, fill: FillId) -> Pace {
        let position = self.position(fill);
        let Self { fills, slices, .. } = self;
        let cursor = &mut fills[position];
        let next = cursor.ahead.start / SLICE;
        let read = cursor.furthest_read / SLICE;
        while let Some(&oldest) = cursor.window.front()
            && (oldest + SLICES_BEHIND < read
                || slices.is_on_disk(oldest) && oldest + SLICES_AHEAD < next)
        {
            slices.remove_from_memory(oldest);
            cursor.window.pop_front();
        }
        let is_storing = slices.is_on_disk(next.saturating_sub(1));
        if !is_storing {
            slices.trim_digests();
        }
        // The next slice is stored already, and any gap after it can be fetched by itself.
        let has_caught_up = slices.is_on_disk(next) && self.ranges == RangeSupport::Honoured;
        if cursor.ahead.is_empty() {
            Pace::GoOn
        } else if has_caught_up || self.readers == 0 && !is_storing {
            Pace::Stop
        } else if is_storing || next <= read + SLICES_AHEAD {
            Pace::GoOn
        } else {
            Pace::WaitForReaders
        }
    }

    /// A fill outlives its readers, but only if the rest is within `abandoned_limit` bytes.
    pub fn is_still_wanted(&mut self, fill: FillId, arrived: u64, abandoned_limit: u64) -> bool {
        let limit = match self.ranges {
            RangeSupport::Ignored => {
                abandoned_limit.saturating_mul(ABANDONED_FACTOR_WITHOUT_RANGES)
            }
            _ if self.is_unwanted => 0,
            _ => abandoned_limit,
        };
        let Self {
            length, readers, ..
        } = *self;
        let cursor = self.cursor(fill);
        cursor.bytes_unread = if readers == 0 {
            cursor.bytes_unread + arrived
        } else {
            0
        };
        // An unknown length leaves nothing to foresee, and only what has arrived counts.
        let end = length.map_or(0, |length| length.min(cursor.ahead.end));
        let remaining = end.saturating_sub(cursor.ahead.start);
        cursor.bytes_unread == 0 || cursor.bytes_unread.max(remaining) <= limit
    }

    /// Removes a fill's cursor, and leaves its readers what the disk cannot give them.
    pub fn end_fill(&mut self, fill: FillId) {
        let cursor = self.fills.remove(self.position(fill));
        if cursor.role == Role::FromStart && !self.is_resumable() {
            self.remnant = Some(Remnant {
                index: cursor.ahead.start / SLICE,
                bytes: cursor.arriving.into(),
            });
        }
        for index in cursor.window {
            if self.slices.is_on_disk(index) {
                self.slices.remove_from_memory(index);
            } else if cursor.role != Role::FromStart {
                self.leftovers.push_back(index);
            }
        }
        let surplus = self.leftovers.len().saturating_sub(MAX_LEFTOVERS);
        for index in self.leftovers.drain(..surplus) {
            self.slices.remove_from_memory(index);
        }
    }

    fn position(&self, fill: FillId) -> usize {
        let position = self.fills.iter().position(|cursor| cursor.id == fill);
        position.expect("a fill removes its cursor only when dropped")
    }

    fn cursor(&mut self, fill: FillId) -> &mut Cursor {
        let position = self.position(fill);
        &mut self.fills[position]
    }
}
