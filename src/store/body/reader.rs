//! Reads a sliced body at the client's own pace, and has missing or damaged slices fetched again.
//!
//! Only a verdict on the bytes gives anything up: a damaged slice is forgotten, and a body that the
//! origin has changed is discarded. Passing trouble with the disk or the origin leaves all as it
//! is.

use std::ops::Range;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use super::backend::{BodyError, FetchedRange, RangeFetcher, SliceError};
use super::content::Interest;
use super::detour::Detour;
use super::fill::{BodyHandle, Fill};
use super::slices::{SLICE, slice_span, within_slice};
use super::state::{Mismatch, RangeSupport, Step};

/// Fetches in a row that may fail to get a reader any further.
const MAX_FRUITLESS_FETCHES: u32 = 2;

pub struct Reader {
    body: BodyHandle,
    fetcher: Box<dyn RangeFetcher>,
    fruitless_fetches: u32,
    /// A response that is supplying slices which the disk holds and cannot give just now.
    detour: Option<Detour>,
    _interest: Interest,
}

/// Whether a reader has had to ask the origin before its first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supply {
    HeldOrComing,
    AskedOrigin,
}

impl Reader {
    pub fn new(body: BodyHandle, fetcher: Box<dyn RangeFetcher>) -> Self {
        Self {
            _interest: Interest::new(&body.content),
            body,
            fetcher,
            fruitless_fetches: 0,
            detour: None,
        }
    }

    /// Starts fetching the first gap in `spans`, so that a changed or unreachable origin is noticed
    /// before the client is promised anything.
    pub async fn prepare(&mut self, spans: &[Range<u64>]) -> Result<Supply, BodyError> {
        let gap;
        let fill = {
            let mut state = self.body.content.state();
            gap = match state.first_gap(spans) {
                Some(gap) => gap,
                None => return Ok(Supply::HeldOrComing),
            };
            Fill::for_gap(&self.body, &mut state, gap.clone())
        };
        self.fill_gap(fill, gap).await?;
        Ok(Supply::AskedOrigin)
    }

    /// The next bytes of `span`, which is moved past them. `None` at its end.
    pub async fn next(&mut self, span: &mut Range<u64>) -> Result<Option<Bytes>, BodyError> {
        let Some(bytes) = self.read_start_of(span).await? else {
            return Ok(None);
        };
        debug_assert!(!bytes.is_empty() && bytes.len() as u64 <= span.end - span.start);
        span.start += bytes.len() as u64;
        if span.start.is_multiple_of(SLICE) || span.is_empty() {
            self.fruitless_fetches = 0;
            self.body.content.wanted.notify_waiters();
        }
        Ok(Some(bytes))
    }

    async fn read_start_of(&mut self, span: &Range<u64>) -> Result<Option<Bytes>, BodyError> {
        let content = self.body.content.clone();
        loop {
            // Taken before the look, so that no signal is lost between the two.
            let changed = content.changed.notified();
            let mut claimed = None;
            let step = {
                let mut state = content.state();
                let step = state.step(span);
                if let Step::Fetch(gap) = &step
                    && self.fruitless_fetches < MAX_FRUITLESS_FETCHES
                {
                    claimed = Some(Fill::for_gap(&self.body, &mut state, gap.clone()));
                }
                step
            };
            match (step, claimed) {
                (Step::Take(bytes), _) => return Ok(Some(bytes)),
                (Step::End, _) => return Ok(None),
                (Step::ReadDisk, _) => {
                    if let Some(slice) = self.read_stored(span.start / SLICE).await? {
                        return Ok(Some(slice.slice(within_slice(span, slice.len()))));
                    }
                }
                (Step::Wait, _) => {
                    // A fill that is waiting for its readers may not have seen this one come so
                    // far.
                    content.wanted.notify_waiters();
                    changed.await;
                }
                (Step::Fetch(gap), Some(fill)) => {
                    self.fruitless_fetches += 1;
                    self.fill_gap(fill, gap).await?;
                }
                (Step::Fetch(_), None) | (Step::Lost, _) => {
                    // Fetching slices gets nowhere with this origin, so the next request must start
                    // afresh.
                    self.body.store.discard();
                    return Err(BodyError::Incomplete);
                }
            }
        }
    }

    /// `None` if the slice turns out not to be on disk after all.
    async fn read_stored(&mut self, index: u64) -> Result<Option<Bytes>, BodyError> {
        let read = self.body.store.read(index).await;
        match read {
            Ok(slice) => Ok(Some(slice)),
            Err(cause @ (SliceError::Corrupt | SliceError::Missing)) => {
                tracing::debug!(%cause, index, "forgetting a slice");
                self.body.content.state().slices.remove_from_disk(index);
                Ok(None)
            }
            Err(SliceError::Unavailable(cause)) => {
                tracing::debug!(%cause, index, "fetching a slice that stays on disk");
                self.fetch_uncached(index).await.map(Some)
            }
        }
    }

    async fn fetch_uncached(&mut self, index: u64) -> Result<Bytes, BodyError> {
        let span = slice_span(index, self.body.content.length());
        // The origin may have closed an earlier response that was left waiting.
        let earlier = match &mut self.detour {
            Some(detour) => detour.read(&span).await.ok(),
            None => None,
        };
        let slice = match earlier {
            Some(slice) => slice,
            None => {
                let response = self.fetch(span.clone()).await?;
                self.detour
                    .insert(Detour::new(response))
                    .read(&span)
                    .await?
            }
        };
        let digest = xxh3_64(&slice);
        let verified = self.body.content.state().verify(index, digest);
        match verified {
            Ok(()) => Ok(slice),
            Err(Mismatch::Unverifiable) => Err(BodyError::Incomplete),
            Err(Mismatch::Changed) => {
                self.body.store.discard();
                Err(BodyError::Changed)
            }
        }
    }

    async fn fill_gap(&mut self, fill: Fill, gap: Range<u64>) -> Result<(), BodyError> {
        tracing::debug!(?gap, "fetching missing slices");
        let response = self.fetch(gap.clone()).await?;
        // An origin that ignores Range starts from the top, behind a fill that is on its way here.
        let is_redundant = {
            let mut state = self.body.content.state();
            state.note_range_support(response.ranges);
            response.ranges == RangeSupport::Ignored && state.fills_covering(gap.start) > 1
        };
        if !is_redundant {
            fill.start(response);
        }
        Ok(())
    }

    async fn fetch(&mut self, span: Range<u64>) -> Result<FetchedRange, BodyError> {
        let fetched = self.fetcher.fetch(span).await;
        if matches!(fetched, Err(BodyError::Changed)) {
            self.body.store.discard();
        }
        fetched
    }
}
