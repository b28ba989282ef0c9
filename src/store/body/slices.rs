//! Which slices of a body are held, and where.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

/// The unit of storing, checking and fetching a large body. Part of the disk format.
pub const SLICE: u64 = 256 << 10;

/// Widens a span to whole slices, so that all that is fetched for it can be stored.
pub fn aligned(span: &Range<u64>) -> Range<u64> {
    span.start / SLICE * SLICE..span.end.checked_next_multiple_of(SLICE).unwrap_or(u64::MAX)
}

/// The bytes of a body that slice `index` holds. Only the last is short.
pub fn slice_span(index: u64, length: Option<u64>) -> Range<u64> {
    let start = index * SLICE;
    start
        ..start
            .saturating_add(SLICE)
            .min(length.unwrap_or(u64::MAX))
            .max(start)
}

/// Where `span` lies in the slice that it starts in, of which `held` bytes are there.
pub fn within_slice(span: &Range<u64>, held: usize) -> Range<usize> {
    let offset = span.start % SLICE;
    let end = offset
        .saturating_add(span.end - span.start)
        .min(held as u64);
    offset as usize..end as usize
}

/// A whole slice, as a fill hands it on.
#[derive(Clone)]
pub struct SealedSlice {
    pub index: u64,
    pub bytes: Bytes,
    pub digest: u64,
}

#[derive(Default)]
pub struct SliceMap {
    slices: BTreeMap<u64, Slice>,
    /// How many of `slices` are on disk, so that a complete body is known without a walk.
    on_disk: u64,
}

/// Its digest outlives its bytes, to check them if they are fetched again.
#[derive(Default)]
struct Slice {
    digest: Option<u64>,
    is_on_disk: bool,
    in_memory: Option<Bytes>,
    /// Its share of the memory that all fills together may hold.
    room: Option<OwnedSemaphorePermit>,
}

impl Slice {
    fn is_held(&self) -> bool {
        self.is_on_disk || self.in_memory.is_some()
    }
}

impl SliceMap {
    pub fn count_on_disk(&self) -> u64 {
        self.on_disk
    }

    pub fn is_on_disk(&self, index: u64) -> bool {
        self.slices
            .get(&index)
            .is_some_and(|slice| slice.is_on_disk)
    }

    pub fn is_held(&self, index: u64) -> bool {
        self.slices.get(&index).is_some_and(Slice::is_held)
    }

    pub fn in_memory(&self, index: u64) -> Option<&Bytes> {
        self.slices.get(&index)?.in_memory.as_ref()
    }

    pub fn digest(&self, index: u64) -> Option<u64> {
        self.slices.get(&index)?.digest
    }

    /// The indexes of the slices that are held, from `first` on.
    pub fn held_from(&self, first: u64) -> impl Iterator<Item = u64> {
        let held = self
            .slices
            .range(first..)
            .filter(|(_, slice)| slice.is_held());
        held.map(|(&index, _)| index)
    }

    pub fn set_digest(&mut self, index: u64, digest: u64) {
        let known = &mut self.slices.entry(index).or_default().digest;
        debug_assert!(
            known.is_none_or(|known| known == digest),
            "a slice has changed"
        );
        *known = Some(digest);
    }

    pub fn add_on_disk(&mut self, index: u64) {
        let slice = self.slices.entry(index).or_default();
        self.on_disk += u64::from(!slice.is_on_disk);
        slice.is_on_disk = true;
    }

    pub fn remove_from_disk(&mut self, index: u64) {
        if let Some(slice) = self.slices.get_mut(&index) {
            self.on_disk -= u64::from(slice.is_on_disk);
            slice.is_on_disk = false;
        }
    }

    /// Gives back any room that an earlier copy took.
    pub fn add_in_memory(&mut self, index: u64, bytes: Bytes) {
        debug_assert!(bytes.len() as u64 <= SLICE);
        let slice = self.slices.entry(index).or_default();
        slice.in_memory = Some(bytes);
        slice.room = None;
    }

    /// Keeps `room` for as long as the slice is in memory.
    pub fn charge(&mut self, index: u64, room: OwnedSemaphorePermit) {
        debug_assert!(self.in_memory(index).is_some());
        self.slices.entry(index).or_default().room = Some(room);
    }

    pub fn remove_from_memory(&mut self, index: u64) {
        if let Some(slice) = self.slices.get_mut(&index) {
            slice.in_memory = None;
            slice.room = None;
        }
    }

    /// Digests of slices that are not held are kept for 16 GiB, so that an endless body takes
    /// bounded memory.
    pub fn trim_digests(&mut self) {
        const MAX_DIGESTS: usize = 1 << 16;
        if self.slices.len() > MAX_DIGESTS
            && let Some(first) = self.slices.first_entry()
            && !first.get().is_held()
        {
            first.remove();
        }
    }
}
