//! Which bytes of a body are held, and where.
//!
//! An extent is a run of bytes that is stored and checked as one. Extents never overlap, and each
//! lies within one slice. A body that is fetched from end to end has one for each slice.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

/// The grid on which bodies are cut. Part of the disk format.
pub const SLICE: u64 = 256 << 10;
/// An extent counts as no smaller, so that a disk's capacity bounds their number.
const LEAST_CHARGED: u64 = 28 << 10;

/// The bytes of a body that slice `index` holds. Only the last is short.
pub fn slice_span(index: u64, length: Option<u64>) -> Range<u64> {
    let start = index.saturating_mul(SLICE);
    let end = start.saturating_add(SLICE).min(length.unwrap_or(u64::MAX));
    start..end.max(start)
}

/// What `bytes`, which begin at `start`, have of `span`. They hold its first byte.
pub fn part_of(start: u64, bytes: &[u8], span: &Range<u64>) -> Range<usize> {
    let end = (span.end - start).min(bytes.len() as u64);
    (span.start - start) as usize..end as usize
}

/// An extent, as a fill hands it on.
#[derive(Clone)]
pub struct SealedExtent {
    pub start: u64,
    pub bytes: Bytes,
    pub digest: u64,
}

impl SealedExtent {
    pub fn span(&self) -> Range<u64> {
        self.start..self.start + self.bytes.len() as u64
    }
}

/// Kept up to date, so that a complete body is known without a walk.
#[derive(Clone, Copy, Debug, Default)]
pub struct OnDisk {
    pub extents: u64,
    pub bytes: u64,
    /// The same bytes, as they count against the disk's capacity.
    pub charged: u64,
}

#[derive(Default)]
pub struct ExtentMap {
    by_start: BTreeMap<u64, Extent>,
    on_disk: OnDisk,
}

/// Its digest outlives its bytes, to check them if they are fetched again.
#[derive(Default)]
pub struct Extent {
    pub span: Range<u64>,
    pub digest: Option<u64>,
    pub is_on_disk: bool,
    pub in_memory: Option<Bytes>,
    /// Its share of the memory that all fills together may hold.
    room: Option<OwnedSemaphorePermit>,
}

impl Extent {
    pub fn is_held(&self) -> bool {
        self.is_on_disk || self.in_memory.is_some()
    }

    fn size(&self) -> u64 {
        self.span.end - self.span.start
    }
}

impl ExtentMap {
    pub fn on_disk(&self) -> OnDisk {
        self.on_disk
    }

    /// The extent that has this byte, held or not.
    pub fn at(&self, position: u64) -> Option<&Extent> {
        let (_, extent) = self.by_start.range(..=position).next_back()?;
        extent.span.contains(&position).then_some(extent)
    }

    /// In order, and held or not.
    pub fn overlapping(&self, span: Range<u64>) -> impl Iterator<Item = &Extent> {
        let first = self
            .at(span.start)
            .map_or(span.start, |extent| extent.span.start);
        let later = self.by_start.range(first..).map(|(_, extent)| extent);
        later.take_while(move |extent| extent.span.start < span.end)
    }

    pub fn held(&self) -> impl Iterator<Item = &Extent> {
        self.by_start.values().filter(|extent| extent.is_held())
    }

    /// The runs of `span` that are not held, in order.
    pub fn gaps(&self, span: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let held = self
            .overlapping(span.clone())
            .filter(|extent| extent.is_held());
        let mut position = span.start;
        held.map(|extent| extent.span.clone())
            .chain(std::iter::once(span.end..span.end))
            .map(move |held| std::mem::replace(&mut position, held.end)..held.start)
            .filter(|gap| gap.start < gap.end)
    }

    pub fn set_digest(&mut self, span: Range<u64>, digest: u64) {
        if let Some(extent) = self.enter(span) {
            extent.digest = Some(digest);
        }
    }

    /// Does nothing if another extent holds some of these bytes.
    pub fn add_on_disk(&mut self, span: Range<u64>) {
        if let Some(extent) = self.enter(span)
            && !std::mem::replace(&mut extent.is_on_disk, true)
        {
            let size = extent.size();
            self.on_disk.extents += 1;
            self.on_disk.bytes += size;
            self.on_disk.charged += size.max(LEAST_CHARGED);
        }
    }

    pub fn remove_from_disk(&mut self, span: &Range<u64>) {
        if let Some(extent) = self.exactly(span)
            && std::mem::take(&mut extent.is_on_disk)
        {
            let size = extent.size();
            self.on_disk.extents -= 1;
            self.on_disk.bytes -= size;
            self.on_disk.charged -= size.max(LEAST_CHARGED);
        }
    }

    /// Gives back any room that an earlier copy took.
    pub fn add_in_memory(&mut self, start: u64, bytes: Bytes) {
        if let Some(extent) = self.enter(start..start + bytes.len() as u64) {
            extent.in_memory = Some(bytes);
            extent.room = None;
        }
    }

    /// Keeps `room` for as long as the extent is in memory.
    pub fn charge(&mut self, span: &Range<u64>, room: OwnedSemaphorePermit) {
        if let Some(extent) = self.exactly(span) {
            debug_assert!(extent.in_memory.is_some());
            extent.room = Some(room);
        }
    }

    pub fn remove_from_memory(&mut self, span: &Range<u64>) {
        if let Some(extent) = self.exactly(span) {
            extent.in_memory = None;
            extent.room = None;
        }
    }

    /// Forgets an extent that is not held, digest and all.
    pub fn forget(&mut self, span: &Range<u64>) {
        if self.exactly(span).is_some_and(|extent| !extent.is_held()) {
            self.by_start.remove(&span.start);
        }
    }

    /// Digests of extents that are not held are kept for 16 GiB, so that an endless body takes
    /// bounded memory.
    pub fn trim_digests(&mut self) {
        const MAX_DIGESTS: usize = 1 << 16;
        if self.by_start.len() > MAX_DIGESTS
            && let Some(first) = self.by_start.first_entry()
            && !first.get().is_held()
        {
            first.remove();
        }
    }

    fn exactly(&mut self, span: &Range<u64>) -> Option<&mut Extent> {
        self.by_start
            .get_mut(&span.start)
            .filter(|extent| extent.span == *span)
    }

    /// The extent with just this span. It displaces others that are not held.
    fn enter(&mut self, span: Range<u64>) -> Option<&mut Extent> {
        debug_assert!(!span.is_empty() && span.start / SLICE == (span.end - 1) / SLICE);
        let mut displaced = Vec::new();
        for other in self
            .overlapping(span.clone())
            .filter(|other| other.span != span)
        {
            if other.is_held() {
                return None;
            }
            displaced.push(other.span.start);
        }
        for start in displaced {
            self.by_start.remove(&start);
        }
        let entry = self.by_start.entry(span.start);
        Some(entry.or_insert_with(|| Extent {
            span,
            ..Extent::default()
        }))
    }
}
