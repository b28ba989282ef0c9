//! A body's state on its own, and readers over a disk and an origin that are only values.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, ready};
use futures_util::{FutureExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use parking_lot::Mutex;
use proptest::prelude::*;

use super::cursor::{FillId, Role};
use super::filling::Pace;
use super::reading::Step;
use super::state::{Mismatch, State};
use super::*;
use crate::semantics::testing::seeded;
use crate::upstream::UpstreamError;

const LENGTH: u64 = 20 * SLICE + 5;

fn started(state: &mut State, span: Range<u64>, role: Role) -> FillId {
    let fill = state.claim(span.clone(), role);
    state.start(fill, span);
    fill
}

/// Gives the start of the first extent that is new.
fn add_slice(state: &mut State, fill: FillId, byte: u8) -> Result<u64, Mismatch> {
    assert!(state.append(fill, &mut vec![byte; SLICE as usize].into())?);
    state.seal(fill).map(|sealed| sealed[0].start)
}

#[test]
fn a_reader_follows_a_near_fill_and_overtakes_a_far_one_only_if_it_can_seek() {
    let mut state = State::new(Some(LENGTH), true);
    let fill = started(&mut state, 0..u64::MAX, Role::FromStart);
    state.append(fill, &mut "abc".into()).unwrap();

    assert_eq!(state.step(&(1..9)), Step::Take("bc".into()));
    assert_eq!(state.step(&(3..9)), Step::Wait);
    assert_eq!(state.step(&(60_000..LENGTH)), Step::Wait);
    assert_eq!(state.step(&(90_000..90_001)), Step::Fetch(90_000..90_001));
    assert_eq!(state.step(&(LENGTH..u64::MAX)), Step::End);

    state.ranges = RangeSupport::Ignored;
    assert_eq!(state.step(&(9 * SLICE..LENGTH)), Step::Wait);
}

#[test]
fn a_gap_ends_at_what_is_held_or_being_fetched() {
    let mut state = State::new(Some(LENGTH), true);
    state.extents.add_on_disk(0..10);
    state.extents.add_on_disk(30..40);
    state.claim(150..160, Role::Gap);
    let gap_from = |start| state.first_gap(std::slice::from_ref(&(start..u64::MAX)));

    assert_eq!(gap_from(0), Some(10..30));
    assert_eq!(gap_from(35), Some(40..150));
    assert_eq!(gap_from(150), Some(160..LENGTH));
}

#[test]
fn many_small_islands_are_fetched_along_and_a_large_one_is_not() {
    let mut state = State::new(Some(LENGTH), true);
    for island in 1..50 {
        state
            .extents
            .add_on_disk(island * 10_000..island * 10_000 + 10);
    }
    state.extents.add_on_disk(4 * SLICE..5 * SLICE);

    assert_eq!(state.step(&(0..LENGTH)), Step::Fetch(0..4 * SLICE));
    assert_eq!(state.step(&(0..35_000)), Step::Fetch(0..10_000));
}

#[test]
fn without_a_validator_a_slice_fetched_again_is_unread_until_its_digest_matches() {
    for (byte, expected) in [(1, Ok(0)), (2, Err(Mismatch::Changed))] {
        let mut state = State::new(Some(LENGTH), false);
        let first = started(&mut state, 0..u64::MAX, Role::FromStart);
        add_slice(&mut state, first, 1).unwrap();
        state.end_fill(first);
        state.extents.remove_from_memory(&(0..SLICE));
        assert_eq!(state.step(&(5..6)), Step::Fetch(0..SLICE));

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
fn bytes_that_pass_over_an_extent_must_equal_it() {
    let mut state = State::new(Some(LENGTH), true);
    let small = started(&mut state, 5..8, Role::FromMiddle);
    state.append(small, &mut "abc".into()).unwrap();
    state.seal(small).unwrap();

    let whole = started(&mut state, 0..LENGTH, Role::Gap);
    assert_eq!(add_slice(&mut state, whole, 0), Err(Mismatch::Changed));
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
    let reader = state.add_reader();

    for read in 0..15 {
        state.note_read(&(0..read * SLICE));
        state.note_wanted(reader, read * SLICE..LENGTH);
        while state.pace(fill, 0) == Pace::GoOn {
            add_slice(&mut state, fill, 0).unwrap();
            state.trim_window(fill);
        }
        let held: Vec<_> = state
            .extents
            .held()
            .map(|extent| extent.span.start / SLICE)
            .collect();
        assert_eq!(held, Vec::from_iter(read.saturating_sub(6)..read + 2));
        assert!(!state.is_stalled(Duration::ZERO));
    }
    state.remove_reader(reader);
    assert_eq!(state.pace(fill, 0), Pace::Stop);
    state.end_fill(fill);
    assert_eq!(state.take_unread(), 2 * SLICE);
}

#[test]
fn a_fill_stops_when_its_reader_seeks_elsewhere_or_it_reaches_what_is_held() {
    let mut state = State::new(Some(LENGTH), true);
    state.ranges = RangeSupport::Honoured;
    let fill = started(&mut state, 0..u64::MAX, Role::FromStart);
    let reader = state.add_reader();

    state.note_wanted(reader, 9 * SLICE..LENGTH);
    assert_eq!(state.pace(fill, 0), Pace::Stop);
    state.note_wanted(reader, 0..LENGTH);
    state.extents.add_on_disk(0..10);
    assert_eq!(state.pace(fill, 0), Pace::GoOn);
    state.extents.add_on_disk(10..SLICE);
    assert_eq!(state.pace(fill, 0), Pace::Stop);
}

#[test]
fn an_abandoned_fill_goes_on_only_if_its_rest_is_within_the_limit() {
    let mut state = State::new(Some(1000), true);
    let fill = started(&mut state, 0..u64::MAX, Role::FromStart);

    assert_eq!(state.pace(fill, 1000), Pace::GoOn);
    assert_eq!(state.pace(fill, 999), Pace::Stop);
    state.is_unwanted = true;
    assert_eq!(state.pace(fill, 1000), Pace::Stop);
    state.add_reader();
    assert_eq!(state.pace(fill, 0), Pace::GoOn);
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
    bytes_asked: AtomicUsize,
    /// Whether the origin begins each range at the start of its slice.
    rounds_down: AtomicBool,
    /// What is told of each extent that is written.
    content: Option<Arc<Content>>,
}

impl ExtentStore for Backend {
    fn read(&self, span: Range<u64>) -> BoxFuture<'_, Result<Bytes, ExtentError>> {
        if self.is_disk_busy.load(Relaxed) {
            return ready(Err(ExtentError::Unavailable(
                rustix::io::Errno::MFILE.into(),
            )))
            .boxed();
        }
        ready(
            self.on_disk
                .lock()
                .get(&span.start)
                .cloned()
                .ok_or(ExtentError::Missing),
        )
        .boxed()
    }

    fn write(&self, extent: SealedExtent) -> BoxFuture<'_, bool> {
        self.on_disk
            .lock()
            .insert(extent.start, extent.bytes.clone());
        self.content
            .iter()
            .for_each(|content| content.note_on_disk(extent.span()));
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
            } else if self.rounds_down.load(Relaxed) {
                span.start / SLICE * SLICE..span.end
            } else {
                span
            };
            let part = whole.slice(span.start as usize..span.end as usize);
            self.bytes_asked.fetch_add(part.len(), Relaxed);
            let frames: Vec<_> = part
                .chunks(50_000)
                .map(|piece| Ok(Frame::data(part.slice_ref(piece))))
                .collect();
            FetchedRange {
                body: StreamBody::new(stream::iter(frames)).boxed_unsync(),
                length: None,
                span,
                ranges: self.ranges,
            }
        });
        ready(fetched.ok_or(UpstreamError::Refused.into())).boxed()
    }
}

const STORED_LENGTH: u64 = 2 * SLICE + 9;

struct Stored {
    bytes: Bytes,
    backend: Arc<Backend>,
    body: BodyHandle,
}

impl Stored {
    /// Three slices, all on disk, with digests and no validator.
    fn new(ranges: RangeSupport) -> Self {
        let stored = Self::empty(ranges, None);
        let content = &stored.body.content;
        let slices = || stored.bytes.chunks(SLICE as usize);
        content.restore_digests(&Vec::from_iter(
            slices().map(twox_hash::XxHash3_64::oneshot),
        ));
        for (index, slice) in (0..).zip(slices()) {
            stored
                .backend
                .on_disk
                .lock()
                .insert(index * SLICE, stored.bytes.slice_ref(slice));
            content.note_on_disk(slice_span(index, content.length()));
        }
        stored
    }

    fn empty(ranges: RangeSupport, validator: Option<http::HeaderValue>) -> Self {
        static BYTES: LazyLock<Bytes> =
            LazyLock::new(|| (0..STORED_LENGTH).map(|at| (at % 251) as u8).collect());
        let bytes = BYTES.clone();
        let content = Arc::new(Content::new(Some(STORED_LENGTH), validator));
        let backend = Arc::new(Backend {
            at_origin: Mutex::new(Some(bytes.clone())),
            ranges,
            content: Some(content.clone()),
            ..Backend::default()
        });
        let limits = FillLimits {
            abandoned_fill: 0,
            reader_timeout: Duration::from_secs(60),
        };
        let body = BodyHandle {
            content,
            store: backend.clone(),
            pool: Arc::new(FillPool::new(0, limits, Default::default())),
        };
        Self {
            bytes,
            backend,
            body,
        }
    }

    /// Whether a reader gets the bytes that were stored.
    async fn reads_back(&self) -> Result<bool, BodyError> {
        self.reads(0..STORED_LENGTH).await
    }

    async fn reads(&self, wanted: Range<u64>) -> Result<bool, BodyError> {
        let mut reader = Reader::new(self.body.clone(), Box::new(self.backend.clone()));
        let mut span = wanted.clone();
        reader.prepare(std::slice::from_ref(&wanted)).await?;
        let mut read = Vec::new();
        while let Some(bytes) = reader.next(&mut span).await? {
            read.extend_from_slice(&bytes);
        }
        Ok(read == self.bytes[wanted.start as usize..wanted.end as usize])
    }
}

#[tokio::test]
async fn a_reader_that_comes_as_a_fill_stops_either_keeps_it_going_or_is_promised_nothing() {
    let stored = Stored::empty(RangeSupport::Unknown, None);
    let content = &stored.body.content;
    let fill = started(&mut content.state(), 0..u64::MAX, Role::FromStart);
    assert_eq!(content.state().pace(fill, 0), Pace::Stop);

    let in_time = stored.body.interest();
    assert!(!content.state().abandon(fill));
    drop(in_time);
    assert!(content.state().abandon(fill));

    let mut too_late = Reader::new(stored.body.clone(), Box::new(stored.backend.clone()));
    let promise = too_late.prepare(std::slice::from_ref(&(0..STORED_LENGTH)));
    assert_eq!(promise.await, Err(BodyError::Incomplete));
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
    stored.backend.on_disk.lock().remove(&SLICE);

    assert_eq!(stored.reads_back().await, Ok(true));
    assert_eq!(stored.backend.fetches.load(Relaxed), 1);
    assert_eq!(stored.backend.on_disk.lock().len(), 3);
}

fn spans() -> impl Strategy<Value = Vec<Range<u64>>> {
    let size = prop_oneof![1..100_u64, 1..STORED_LENGTH];
    let span =
        (0..STORED_LENGTH, size).prop_map(|(start, size)| start..(start + size).min(STORED_LENGTH));
    prop::collection::vec(span, 1..8)
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build();
    runtime.unwrap().block_on(work)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn ranges_in_turn_fetch_each_byte_that_is_read_once_and_no_other(spans in spans()) {
        let stored = Stored::empty(RangeSupport::Honoured, Some("a".try_into().unwrap()));
        block_on(async {
            for span in &spans {
                assert_eq!(stored.reads(span.clone()).await, Ok(true));
            }
        });

        let mut sorted = spans;
        sorted.sort_by_key(|span| span.start);
        let mut covered_until = 0;
        let mut distinct = 0;
        for span in sorted {
            distinct += span.end.saturating_sub(span.start.max(covered_until));
            covered_until = covered_until.max(span.end);
        }
        prop_assert_eq!(stored.backend.bytes_asked.load(Relaxed) as u64, distinct);
        prop_assert_eq!(stored.body.content.bytes_held(), distinct);
    }

    #[test]
    fn ranges_at_once_all_get_their_bytes_without_a_wait_running_out(
        spans in spans(),
        is_honoured: bool,
        has_validator: bool,
        rounds_down: bool,
    ) {
        let ranges = if is_honoured { RangeSupport::Honoured } else { RangeSupport::Ignored };
        let stored = if has_validator {
            Stored::empty(ranges, Some("a".try_into().unwrap()))
        } else {
            Stored::new(ranges)
        };
        stored.backend.on_disk.lock().clear();
        stored.backend.rounds_down.store(rounds_down, Relaxed);
        let reads = futures_util::future::join_all(spans.into_iter().map(|span| stored.reads(span)));

        let results = block_on(async { tokio::time::timeout(Duration::from_secs(1), reads).await });
        prop_assert!(results.unwrap().iter().all(|result| *result == Ok(true)));
    }
}
