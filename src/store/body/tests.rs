//! A body's state on its own, and readers over a disk and an origin that are only values.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use http_body_util::{BodyExt, Full};
use parking_lot::Mutex;

use super::state::{FillId, Mismatch, Pace, Role, State, Step};
use super::*;
use crate::upstream::UpstreamError;

const LENGTH: u64 = 20 * SLICE + 5;

fn started(state: &mut State, span: Range<u64>, role: Role) -> FillId {
    let fill = state.claim(span.clone(), role);
    state.start(fill, span);
    fill
}

fn add_slice(state: &mut State, fill: FillId, byte: u8) -> Result<u64, Mismatch> {
    assert!(state.append(fill, &mut vec![byte; SLICE as usize].into())?);
    state.seal(fill).map(|slice| slice.index)
}

#[test]
fn a_reader_follows_a_near_fill_and_overtakes_a_far_one_only_if_it_can_seek() {
    let mut state = State::new(Some(LENGTH), true);
    let fill = started(&mut state, 0..u64::MAX, Role::FromStart);
    state.append(fill, &mut "abc".into()).unwrap();

    assert_eq!(state.step(&(1..9)), Step::Take("bc".into()));
    assert_eq!(state.step(&(3..9)), Step::Wait);
    assert_eq!(state.step(&(8 * SLICE..LENGTH)), Step::Wait);
    assert_eq!(
        state.step(&(9 * SLICE + 1..9 * SLICE + 2)),
        Step::Fetch(9 * SLICE..10 * SLICE)
    );
    assert_eq!(state.step(&(LENGTH..u64::MAX)), Step::End);

    state.note_range_support(RangeSupport::Ignored);
    assert_eq!(state.step(&(9 * SLICE..LENGTH)), Step::Wait);
}

#[test]
fn a_gap_ends_at_what_is_held_or_being_fetched() {
    let mut state = State::new(Some(LENGTH), true);
    state.slices.add_on_disk(0);
    state.slices.add_on_disk(3);
    state.claim(15 * SLICE..16 * SLICE, Role::Gap);
    let gap_from = |start| state.first_gap(std::slice::from_ref(&(start..u64::MAX)));

    assert_eq!(gap_from(0), Some(SLICE..3 * SLICE));
    assert_eq!(gap_from(3 * SLICE), Some(4 * SLICE..15 * SLICE));
    assert_eq!(gap_from(15 * SLICE), Some(16 * SLICE..LENGTH));
}

#[test]
fn without_a_validator_a_slice_fetched_again_is_unread_until_its_digest_matches() {
    for (byte, expected) in [(1, Ok(0)), (2, Err(Mismatch::Changed))] {
        let mut state = State::new(Some(LENGTH), false);
        let first = started(&mut state, 0..u64::MAX, Role::FromStart);
        add_slice(&mut state, first, 1).unwrap();
        state.end_fill(first);
        state.slices.remove_from_memory(0);

        let again = started(&mut state, 0..LENGTH, Role::Gap);
        state.append(again, &mut vec![byte].into()).unwrap();
        assert_eq!(state.step(&(0..1)), Step::Wait);
        assert_eq!(add_slice(&mut state, again, byte), expected);
        assert_eq!(
            add_slice(&mut state, again, byte),
            Err(Mismatch::Unverifiable)
        );
    }
}

#[test]
fn what_arrived_before_a_break_can_be_read_and_the_rest_is_lost() {
    let mut state = State::new(None, false);
    let fill = started(&mut state, 0..u64::MAX, Role::FromStart);
    state.append(fill, &mut "abc".into()).unwrap();
    state.end_fill(fill);

    assert_eq!(state.step(&(0..u64::MAX)), Step::Take("abc".into()));
    assert_eq!(state.step(&(3..u64::MAX)), Step::Lost);
    assert!(!state.is_complete());
}

#[test]
fn bytes_past_the_stated_length_are_refused() {
    let mut state = State::new(Some(2), false);
    let fill = started(&mut state, 0..u64::MAX, Role::FromStart);
    let mut data = Bytes::from("abc");

    assert_eq!(state.append(fill, &mut data), Ok(true));
    state.seal(fill).unwrap();
    assert!(state.is_complete());
    assert_eq!(state.append(fill, &mut data), Err(Mismatch::Changed));
}

#[test]
fn a_fill_with_nowhere_to_store_keeps_a_bounded_window_around_its_reader() {
    let mut state = State::new(Some(LENGTH), false);
    let fill = started(&mut state, 0..u64::MAX, Role::FromStart);
    state.add_reader();

    for read in 0..15 {
        state.step(&(read * SLICE..LENGTH));
        while state.pace(fill) == Pace::GoOn {
            add_slice(&mut state, fill, 0).unwrap();
        }
        let held: Vec<_> = state.slices.held_from(0).collect();
        assert_eq!(held, Vec::from_iter(read.saturating_sub(6)..read + 3));
    }
    state.remove_reader();
    assert_eq!(state.pace(fill), Pace::Stop);
}

#[test]
fn an_abandoned_fill_goes_on_only_if_its_rest_is_within_the_limit() {
    let mut state = State::new(Some(1000), true);
    let fill = started(&mut state, 0..u64::MAX, Role::FromStart);

    assert!(state.is_still_wanted(fill, 1, 1000));
    assert!(!state.is_still_wanted(fill, 1, 999));
    state.mark_unwanted();
    assert!(!state.is_still_wanted(fill, 1, 1000));
    state.add_reader();
    assert!(state.is_still_wanted(fill, 1, 0));
}

/// Both the disk and the origin of one body.
#[derive(Default)]
struct Backend {
    on_disk: Mutex<BTreeMap<u64, Bytes>>,
    is_disk_busy: AtomicBool,
    is_discarded: AtomicBool,
    /// `None` while the origin is down.
    at_origin: Mutex<Option<Bytes>>,
    ranges: RangeSupport,
    fetches: AtomicUsize,
}

impl SliceStore for Backend {
    fn read(&self, index: u64) -> BoxFuture<'_, Result<Bytes, SliceError>> {
        if self.is_disk_busy.load(Relaxed) {
            return ready(Err(SliceError::Unavailable(
                rustix::io::Errno::MFILE.into(),
            )))
            .boxed();
        }
        ready(
            self.on_disk
                .lock()
                .get(&index)
                .cloned()
                .ok_or(SliceError::Missing),
        )
        .boxed()
    }

    fn write(&self, slice: SealedSlice) -> BoxFuture<'_, bool> {
        self.on_disk.lock().insert(slice.index, slice.bytes);
        ready(true).boxed()
    }

    fn commit(&self, _: Option<Bytes>) -> BoxFuture<'_, ()> {
        ready(()).boxed()
    }

    fn discard(&self) {
        self.is_discarded.store(true, Relaxed);
    }
}

impl RangeFetcher for Arc<Backend> {
    fn fetch(&self, span: Range<u64>) -> BoxFuture<'_, Result<FetchedRange, BodyError>> {
        self.fetches.fetch_add(1, Relaxed);
        let fetched = self.at_origin.lock().clone().map(|whole| {
            let span = if self.ranges == RangeSupport::Ignored {
                0..whole.len() as u64
            } else {
                span
            };
            let body = Full::new(whole.slice(span.start as usize..span.end as usize));
            FetchedRange {
                body: body.map_err(|never| match never {}).boxed_unsync(),
                span,
                ranges: self.ranges,
            }
        });
        ready(fetched.ok_or(UpstreamError::Refused.into())).boxed()
    }
}

struct Stored {
    bytes: Bytes,
    backend: Arc<Backend>,
    body: BodyHandle,
}

impl Stored {
    /// Three slices, all on disk, with digests and no validator.
    fn new(ranges: RangeSupport) -> Self {
        let bytes: Bytes = (0..2 * SLICE + 9).map(|at| (at % 251) as u8).collect();
        let backend = Arc::new(Backend {
            at_origin: Mutex::new(Some(bytes.clone())),
            ranges,
            ..Backend::default()
        });
        let content = Arc::new(Content::new(Some(bytes.len() as u64), None));
        let slices = || bytes.chunks(SLICE as usize);
        content.restore_digests(&Vec::from_iter(slices().map(xxhash_rust::xxh3::xxh3_64)));
        for (index, slice) in (0..).zip(slices()) {
            backend.on_disk.lock().insert(index, bytes.slice_ref(slice));
            content.note_on_disk(index);
        }
        let limits = FillLimits {
            abandoned_fill: 0,
            reader_timeout: Duration::from_secs(60),
        };
        let body = BodyHandle {
            content,
            store: backend.clone(),
            pool: Arc::new(FillPool::new(0, limits)),
        };
        Self {
            bytes,
            backend,
            body,
        }
    }

    /// Whether a reader gets the bytes that were stored.
    async fn reads_back(&self) -> Result<bool, BodyError> {
        let mut reader = Reader::new(self.body.clone(), Box::new(self.backend.clone()));
        let mut span = 0..u64::MAX;
        let mut read = Vec::new();
        while let Some(bytes) = reader.next(&mut span).await? {
            read.extend_from_slice(&bytes);
        }
        Ok(read == self.bytes)
    }
}

#[tokio::test]
async fn a_busy_disk_is_read_around_and_keeps_its_slices() {
    for (ranges, fetches) in [(RangeSupport::Honoured, 3), (RangeSupport::Ignored, 1)] {
        let stored = Stored::new(ranges);
        stored.backend.is_disk_busy.store(true, Relaxed);
        assert_eq!(stored.reads_back().await, Ok(true));

        stored.backend.is_disk_busy.store(false, Relaxed);
        assert_eq!(stored.reads_back().await, Ok(true));
        assert_eq!(stored.backend.fetches.load(Relaxed), fetches);
    }
}

#[tokio::test]
async fn a_busy_disk_and_a_dead_origin_fail_one_reader_and_lose_nothing() {
    let stored = Stored::new(RangeSupport::Honoured);
    *stored.backend.at_origin.lock() = None;
    stored.backend.is_disk_busy.store(true, Relaxed);
    assert_eq!(
        stored.reads_back().await,
        Err(UpstreamError::Refused.into())
    );

    stored.backend.is_disk_busy.store(false, Relaxed);
    assert_eq!(stored.reads_back().await, Ok(true));
    assert!(!stored.backend.is_discarded.load(Relaxed));
}

#[tokio::test]
async fn reading_around_the_disk_never_joins_two_versions() {
    let stored = Stored::new(RangeSupport::Honoured);
    *stored.backend.at_origin.lock() = Some(vec![0; stored.bytes.len()].into());
    stored.backend.is_disk_busy.store(true, Relaxed);

    assert_eq!(stored.reads_back().await, Err(BodyError::Changed));
    assert!(stored.backend.is_discarded.load(Relaxed));
}

#[tokio::test]
async fn a_missing_slice_alone_is_fetched_and_stored_again() {
    let stored = Stored::new(RangeSupport::Honoured);
    stored.backend.on_disk.lock().remove(&1);

    assert_eq!(stored.reads_back().await, Ok(true));
    assert_eq!(stored.backend.fetches.load(Relaxed), 1);
    assert_eq!(stored.backend.on_disk.lock().len(), 3);
}
