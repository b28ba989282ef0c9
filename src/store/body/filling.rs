//! The fills' side of a body's state: what arrives, and whether more is wanted.

use std::ops::Range;
use std::time::Instant;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::cursor::{Cursor, FillId, Role};
use super::extents::{SLICE, SealedExtent, part_of, slice_span};
use super::state::{Mismatch, RangeSupport, Remnant, State};

/// How far a fill runs ahead of its fastest reader. The sockets' buffers hold more on either side.
const MAX_AHEAD: u64 = SLICE;
/// When extents have nowhere to stay, a fill keeps this much behind its fastest reader for the
/// others. One that falls further back fetches it again.
const KEPT_BEHIND: u64 = 6 * SLICE;
/// For one body.
const MAX_LEFTOVERS: usize = 32;
/// An origin that ignores Range would have to send everything again, so going on pays more there.
const ABANDONED_FACTOR_WITHOUT_RANGES: u64 = 16;

/// What a fill is to do next.
#[derive(Debug, PartialEq, Eq)]
pub enum Pace {
    GoOn,
    WaitForReaders,
    /// Nobody reads it, but a client that comes soon would have to begin again from the top.
    Linger,
    Stop,
}

impl State {
    /// Readers wait for this fill from now on, even while its request is still on its way.
    pub fn claim(&mut self, span: Range<u64>, role: Role) -> FillId {
        self.last_fill.0 += 1;
        self.fills.push(Cursor::new(self.last_fill, role, span));
        self.last_fill
    }

    /// `span` is what the response really holds, which may be more or less than was claimed.
    pub fn start(&mut self, fill: FillId, span: Range<u64>) {
        let is_resumable = self.is_resumable;
        debug_assert!(is_resumable || span.start.is_multiple_of(SLICE));
        let cursor = self.cursor(fill);
        cursor.furthest_read = span.start;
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

    /// Moves bytes into the arriving extent. True once that is whole.
    pub fn append(&mut self, fill: FillId, data: &mut Bytes) -> Result<bool, Mismatch> {
        let length = self.length;
        let cursor = self.cursor(fill);
        let end = slice_span(cursor.ahead.start / SLICE, length)
            .end
            .min(cursor.ahead.end);
        let lacking = end.saturating_sub(cursor.position()) as usize;
        if lacking == 0 {
            return Err(Mismatch::Changed);
        }
        if length.is_some() {
            cursor.arriving.reserve_exact(lacking);
        }
        cursor
            .arriving
            .extend_from_slice(&data.split_to(data.len().min(lacking)));
        cursor.last_heard = Some(Instant::now());
        Ok(cursor.position() == end)
    }

    /// The response has ended, which tells a length that was not stated. True if a short last
    /// extent is left to seal.
    pub fn note_end_of_response(&mut self, fill: FillId) -> bool {
        let cursor = self.cursor(fill);
        let has_arrivals = !cursor.arriving.is_empty();
        let end = cursor.position();
        if cursor.is_trusted {
            self.length.get_or_insert(end);
        }
        has_arrivals && self.length == Some(end)
    }

    /// Makes what has arrived a part of the body, in memory. Gives the extents that are new.
    pub fn seal(&mut self, fill: FillId) -> Result<Vec<SealedExtent>, Mismatch> {
        let cursor = self.cursor(fill);
        let span = cursor.ahead.start..cursor.position();
        let bytes = Bytes::from(std::mem::take(&mut cursor.arriving).into_boxed_slice());
        cursor.ahead.start = span.end;
        if bytes.is_empty() {
            return Ok(Vec::new());
        }
        if !cursor.is_trusted {
            self.verify(&span, XxHash3_64::oneshot(&bytes))?;
        }
        // Some origins keep a validator for content that has changed.
        for known in self.extents.overlapping(span.clone()) {
            if span.start <= known.span.start
                && known.span.end <= span.end
                && known.digest.is_some()
            {
                self.verify(
                    &known.span,
                    XxHash3_64::oneshot(&bytes[part_of(span.start, &bytes, &known.span)]),
                )?;
            }
        }

        let gaps: Vec<_> = self.extents.gaps(span.clone()).collect();
        let mut sealed = Vec::new();
        for gap in gaps {
            let bytes = bytes.slice(part_of(span.start, &bytes, &gap));
            let digest = XxHash3_64::oneshot(&bytes);
            self.extents.add_in_memory(gap.start, bytes.clone());
            self.extents.set_digest(gap.clone(), digest);
            sealed.push(SealedExtent {
                start: gap.start,
                bytes,
                digest,
            });
            self.cursor(fill).window.push_back(gap);
        }
        Ok(sealed)
    }

    /// Lets go of a fill's extents that need not stay in memory.
    pub fn trim_window(&mut self, fill: FillId) {
        let index = self.index_of(fill);
        let cursor = &mut self.fills[index];
        while let Some(oldest) = cursor.window.front() {
            let is_on_disk = self
                .extents
                .at(oldest.start)
                .is_some_and(|it| it.is_on_disk);
            // The fastest reader may be a whole read of the socket further back.
            let is_needless = oldest.end + KEPT_BEHIND <= cursor.furthest_read
                || is_on_disk && oldest.end + MAX_AHEAD + SLICE <= cursor.ahead.start;
            if !is_needless {
                break;
            }
            self.extents.remove_from_memory(oldest);
            if !is_on_disk {
                self.extents.trim_digests();
            }
            cursor.window.pop_front();
        }
    }

    /// Without readers, or far ahead of them, a fill goes on only if the rest is within
    /// `abandoned_limit` bytes.
    pub fn pace(&mut self, fill: FillId, abandoned_limit: u64) -> Pace {
        let cursor = &self.fills[self.index_of(fill)];
        let position = cursor.position();
        let fastest = self.fastest_reader(cursor);
        let abandoned_at = fastest
            .is_none()
            .then(|| cursor.abandoned_at.unwrap_or(position));
        let limit = match self.ranges {
            _ if self.is_unwanted => 0,
            RangeSupport::Ignored => {
                abandoned_limit.saturating_mul(ABANDONED_FACTOR_WITHOUT_RANGES)
            }
            _ => abandoned_limit,
        };
        let end = self.length.unwrap_or(u64::MAX).min(cursor.ahead.end);
        let is_rest_small = match abandoned_at {
            // An unknown length leaves nothing to foresee, and only what has arrived counts.
            Some(since) if self.length.is_none() => position - since < limit,
            _ => end.saturating_sub(position) <= limit,
        };
        let pace = match fastest {
            // Only the end of the response is left to read, which frees its connection.
            _ if position >= end => Pace::GoOn,
            _ if self.has_caught_up(cursor) => Pace::Stop,
            _ if is_rest_small => Pace::GoOn,
            Some(reader) if position <= reader.saturating_add(MAX_AHEAD) => Pace::GoOn,
            Some(_) => Pace::WaitForReaders,
            None if self.ranges == RangeSupport::Ignored && !self.is_unwanted => Pace::Linger,
            None => Pace::Stop,
        };
        let cursor = self.cursor(fill);
        cursor.abandoned_at = abandoned_at;
        cursor.last_heard = match pace {
            Pace::WaitForReaders | Pace::Linger => None,
            _ => cursor.last_heard.or_else(|| Some(Instant::now())),
        };
        pace
    }

    /// False if a reader has come since the fill was told to stop. One that comes later is told,
    /// before its client is promised a body that cannot be completed.
    pub fn abandon(&mut self, fill: FillId) -> bool {
        let cursor = &self.fills[self.index_of(fill)];
        if self.has_caught_up(cursor) {
            return true;
        }
        let is_unread = self.fastest_reader(cursor).is_none();
        self.is_abandoned |= is_unread && cursor.role == Role::FromStart && !self.is_resumable;
        is_unread
    }

    /// The position of the furthest reader that will need this fill's next bytes.
    fn fastest_reader(&self, cursor: &Cursor) -> Option<u64> {
        let position = |wanted: &Option<Range<u64>>| {
            let Some(wanted) = wanted else {
                return Some(cursor.furthest_read);
            };
            let needs_it = wanted.start < cursor.ahead.end
                && wanted.end > cursor.readable_until()
                && cursor.is_worth_awaiting(self.seek_point(wanted.start));
            needs_it.then_some(wanted.start)
        };
        self.readers.values().filter_map(position).max()
    }

    /// Whether what comes next is stored or being fetched already, and any gap after it can be
    /// fetched by itself. A short run is cheaper to pass through than a new request.
    fn has_caught_up(&self, cursor: &Cursor) -> bool {
        if self.ranges != RangeSupport::Honoured
            || !cursor.is_trusted && !cursor.arriving.is_empty()
        {
            return false;
        }
        let position = cursor.position();
        let mut stored_until = position;
        for extent in self.extents.overlapping(position..position + SLICE) {
            if extent.is_on_disk && extent.span.start <= stored_until {
                stored_until = extent.span.end;
            }
        }
        let is_leading = |other: &Cursor| {
            other.is_trusted && other.position() > position && other.ahead.contains(&stored_until)
        };
        stored_until >= position + SLICE || self.fills.iter().any(is_leading)
    }

    /// Removes a fill's cursor, and leaves its readers what the disk cannot give them.
    pub fn end_fill(&mut self, fill: FillId) {
        let cursor = self.fills.remove(self.index_of(fill));
        if cursor.furthest_read < cursor.position() {
            self.unread
                .push_back(cursor.furthest_read..cursor.position());
        }
        self.unread.retain(|span| !span.is_empty());
        if self.unread.len() > MAX_LEFTOVERS {
            self.unread.pop_front();
        }
        if cursor.role == Role::FromStart && !self.is_resumable {
            self.remnant = Some(Remnant {
                start: cursor.ahead.start,
                bytes: cursor.arriving.into(),
            });
        }
        for span in cursor.window {
            if self.extents.at(span.start).is_some_and(|it| it.is_on_disk) {
                self.extents.remove_from_memory(&span);
            } else if cursor.role != Role::FromStart {
                self.leftovers.push_back(span);
            }
        }
        let surplus = self.leftovers.len().saturating_sub(MAX_LEFTOVERS);
        for span in self.leftovers.drain(..surplus) {
            self.extents.remove_from_memory(&span);
            // Ranges may come in any number, and the validator vouches for them without a digest.
            if self.is_resumable {
                self.extents.forget(&span);
            }
        }
    }

    fn index_of(&self, fill: FillId) -> usize {
        let index = self.fills.iter().position(|cursor| cursor.id == fill);
        index.expect("a fill removes its cursor only when dropped")
    }

    fn cursor(&mut self, fill: FillId) -> &mut Cursor {
        let index = self.index_of(fill);
        &mut self.fills[index]
    }
}
