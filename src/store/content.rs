//! A body in slices, which fills write and any number of readers follow.
//!
//! Every reader gets the bytes of the one response that began the content. A slice fetched later is accepted
//! only under the same strong validator and length, or if its digest equals the one first seen.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderValue;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit};

use super::disk::SliceDirectory;

/// The unit of storing, checking and fetching a large body. Part of the disk format.
pub const SLICE: u64 = 256 << 10;
/// A reader this close ahead of a fill waits for it instead of starting another.
const WITHIN_REACH: u64 = 8 * SLICE;

pub struct Content {
    pub(super) validator: Option<HeaderValue>,
    pub(super) state: Mutex<State>,
    /// Tells readers of new bytes, and of fills that end.
    pub(super) changed: Notify,
    /// Tells fills that readers have moved on or left.
    pub(super) wanted: Notify,
    pub(super) directory: OnceLock<SliceDirectory>,
}

#[derive(Default)]
pub(super) struct State {
    pub length: Option<u64>,
    pub slices: BTreeMap<u64, Slice>,
    pub fills: Vec<Cursor>,
    pub next_fill: u64,
    pub readers: usize,
    /// Set where a fill is not to outlive its readers at all.
    pub is_unwanted: bool,
    pub slices_on_disk: u64,
    /// Whether the origin honours Range, once that has been tried.
    pub honours_ranges: Option<bool>,
    /// Slices that ended fills have left in memory for their readers.
    pub leftovers: VecDeque<u64>,
    /// The start of the slice in which the first fill broke off, and what had arrived of it.
    pub remnant: (u64, Bytes),
    pub times_found: u32,
}

#[derive(Default)]
pub(super) struct Slice {
    pub digest: Option<u64>,
    pub on_disk: bool,
    pub in_memory: Option<(Bytes, Option<OwnedSemaphorePermit>)>,
}

/// Where a fill has got to.
pub(super) struct Cursor {
    pub fill: u64,
    /// From the start of the slice now arriving to the end of what was asked for.
    pub ahead: Range<u64>,
    pub arriving: Vec<u8>,
    /// Whether `arriving` may be read before the slice is whole and its digest checked.
    pub is_trusted: bool,
    /// The furthest that any reader behind this fill has got.
    pub furthest_read: u64,
    pub last_heard: Instant,
}

/// What a reader is to do next.
pub(super) enum Step {
    Take(Bytes),
    ReadDisk,
    Wait,
    Fetch,
    End,
    Broken,
}

impl Slice {
    pub fn is_held(&self) -> bool {
        self.on_disk || self.in_memory.is_some()
    }
}

impl Content {
    pub fn new(length: Option<u64>, validator: Option<HeaderValue>) -> Self {
        let state = Mutex::new(State {
            length,
            ..State::default()
        });
        Self {
            validator,
            state,
            changed: Notify::new(),
            wanted: Notify::new(),
            directory: OnceLock::new(),
        }
    }

    pub fn length(&self) -> Option<u64> {
        self.state.lock().length
    }

    /// Whether missing parts can be fetched and joined to the others.
    pub fn is_resumable(&self) -> bool {
        self.validator.is_some() && self.length().is_some()
    }

    pub fn is_complete(&self) -> bool {
        self.state.lock().is_complete()
    }

    /// Whether a fill has had nothing from its origin for this long.
    pub fn is_stalled(&self, limit: Duration) -> bool {
        self.state
            .lock()
            .fills
            .iter()
            .any(|cursor| !cursor.ahead.is_empty() && cursor.last_heard.elapsed() >= limit)
    }

    pub fn bytes_held(&self) -> u64 {
        let state = self.state.lock();
        let held = state.slices.iter().filter(|(_, slice)| slice.is_held());
        held.map(|(index, _)| {
            state
                .length
                .map_or(SLICE, |length| SLICE.min(length - index * SLICE))
        })
        .sum()
    }

    pub(super) fn step(&self, state: &mut State, span: &Range<u64>) -> Step {
        let (index, offset) = (span.start / SLICE, (span.start % SLICE) as usize);
        if span.is_empty() || state.length.is_some_and(|length| span.start >= length) {
            return Step::End;
        }
        for cursor in state
            .fills
            .iter_mut()
            .filter(|cursor| span.start < cursor.ahead.end)
        {
            cursor.furthest_read = cursor.furthest_read.max(span.start);
        }
        let wanted = |held: usize| offset..held.min((span.end - index * SLICE).min(SLICE) as usize);
        let arriving = |cursor: &&Cursor| {
            cursor.is_trusted
                && cursor.ahead.start == index * SLICE
                && cursor.arriving.len() > offset
        };
        let slice = state.slices.get(&index);
        if let Some((bytes, _)) = slice.and_then(|slice| slice.in_memory.as_ref()) {
            Step::Take(bytes.slice(wanted(bytes.len())))
        } else if slice.is_some_and(|slice| slice.on_disk) {
            Step::ReadDisk
        } else if let Some(cursor) = state.fills.iter().find(arriving) {
            Step::Take(Bytes::copy_from_slice(
                &cursor.arriving[wanted(cursor.arriving.len())],
            ))
        } else if self.is_coming(state, index) {
            Step::Wait
        } else if self.can_fetch(state, index) {
            Step::Fetch
        } else if state.remnant.0 == index * SLICE && state.remnant.1.len() > offset {
            Step::Take(state.remnant.1.slice(wanted(state.remnant.1.len())))
        } else {
            Step::Broken
        }
    }

    /// The first slice of `span` that is not held, and that no running fill would bring before a reader needs it.
    pub(super) fn first_missing(&self, state: &State, span: &Range<u64>) -> Option<u64> {
        let (first, end) = (span.start / SLICE, span.end.div_ceil(SLICE));
        let mut index = first;
        while index < end {
            let covering = state
                .fills
                .iter()
                .find(|cursor| cursor.ahead.contains(&(index * SLICE)));
            index = match covering {
                _ if state.slices.get(&index).is_some_and(Slice::is_held) => index + 1,
                Some(cursor) if index > first || self.is_coming(state, index) => {
                    cursor.ahead.end.div_ceil(SLICE)
                }
                _ => return Some(index),
            };
        }
        None
    }

    pub(super) fn can_fetch(&self, state: &State, index: u64) -> bool {
        self.validator.is_some() && state.length.is_some()
            || state
                .slices
                .get(&index)
                .is_some_and(|slice| slice.digest.is_some())
    }

    fn is_coming(&self, state: &State, index: u64) -> bool {
        let start = index * SLICE;
        let can_seek = self.can_fetch(state, index) && state.honours_ranges != Some(false);
        let reaches = |ahead: &Range<u64>| {
            ahead.contains(&start) && (!can_seek || start - ahead.start <= WITHIN_REACH)
        };
        state.fills.iter().any(|cursor| reaches(&cursor.ahead))
    }

    /// The whole slices to fetch from `index` on: up to the end of the span, or to what is held or being fetched.
    pub(super) fn gap(&self, state: &State, index: u64, span_end: u64) -> Range<u64> {
        let next_held = state
            .slices
            .range(index + 1..)
            .find(|(_, slice)| slice.is_held())
            .map(|(at, _)| at * SLICE);
        let next_fills = state
            .fills
            .iter()
            .map(|cursor| cursor.ahead.start)
            .filter(|&start| start > index * SLICE);
        let limits = next_fills.chain(next_held).chain(state.length);
        index * SLICE
            ..limits.fold(
                span_end.checked_next_multiple_of(SLICE).unwrap_or(u64::MAX),
                u64::min,
            )
    }
}

impl State {
    pub fn is_complete(&self) -> bool {
        let held = || self.slices.values().filter(|slice| slice.is_held()).count() as u64;
        self.length
            .map(|length| length.div_ceil(SLICE))
            .is_some_and(|all| self.slices_on_disk == all || held() == all)
    }

    pub fn add_fill(&mut self, span: Range<u64>) -> u64 {
        self.next_fill += 1;
        let (fill, furthest_read) = (self.next_fill, span.start);
        self.fills.push(Cursor {
            fill,
            ahead: span,
            arriving: Vec::new(),
            is_trusted: false,
            furthest_read,
            last_heard: Instant::now(),
        });
        fill
    }

    pub fn cursor(&mut self, fill: u64) -> &mut Cursor {
        self.fills
            .iter_mut()
            .find(|cursor| cursor.fill == fill)
            .expect("a fill removes its cursor only when dropped")
    }

    pub fn set_on_disk(&mut self, index: u64, on_disk: bool) {
        let was = std::mem::replace(&mut self.slices.entry(index).or_default().on_disk, on_disk);
        self.slices_on_disk = self.slices_on_disk + u64::from(on_disk) - u64::from(was);
    }

    pub fn release(&mut self, index: u64) {
        if let Some(slice) = self.slices.get_mut(&index) {
            slice.in_memory = None;
        }
    }
}

/// Widens a span to whole slices, so that all that is fetched for it can be stored.
pub fn aligned(span: &Range<u64>) -> Range<u64> {
    span.start / SLICE * SLICE..span.end.checked_next_multiple_of(SLICE).unwrap_or(u64::MAX)
}
