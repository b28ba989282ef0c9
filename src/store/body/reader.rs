//! Reads a sliced body at the client's own pace, and has what is missing or damaged fetched.
//!
//! Only a verdict on the bytes gives anything up: a damaged extent is forgotten, and a body that the
//! origin has changed is discarded. Passing trouble with the disk or the origin leaves all as it
//! is.

use std::ops::Range;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::backend::{BodyError, ExtentError, FetchedRange, RangeFetcher};
use super::content::Interest;
use super::detour::Detour;
use super::extents::part_of;
use super::fill::{BodyHandle, Fill};
use super::reading::Step;
use super::state::{Mismatch, RangeSupport};

/// Responses in a row that may fail to get a reader any further.
const MAX_FRUITLESS_FETCHES: u32 = 2;
/// A response that breaks off before this, or its end, has got it no further.
const LEAST_FRUIT: u64 = 1024;

pub struct Reader {
    body: BodyHandle,
    fetcher: Box<dyn RangeFetcher>,
    fruitless_fetches: u32,
    /// How far the last response has to get it.
    fruit_at: u64,
    /// The end of the last span that it will read.
    until: u64,
    /// A response that is supplying extents which the disk holds and cannot give just now.
    detour: Option<Detour>,
    interest: Interest,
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
            interest: body.interest(),
            body,
            fetcher,
            fruitless_fetches: 0,
            fruit_at: 0,
            until: 0,
            detour: None,
        }
    }

    /// Starts fetching the first gap in `spans`, so that a changed or unreachable origin is noticed
    /// before the client is promised anything.
    pub async fn prepare(&mut self, spans: &[Range<u64>]) -> Result<Supply, BodyError> {
        self.until = spans.iter().map(|span| span.end).max().unwrap_or(0);
        let gap;
        let fill = {
            let mut state = self.body.content.state();
            if state.is_abandoned {
                return Err(BodyError::Incomplete);
            }
            let start = spans.first().map_or(0, |span| span.start);
            if state.note_wanted(self.interest.reader, start..self.until) {
                self.body.content.wanted.notify_waiters();
            }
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
        let read = span.start..span.start + bytes.len() as u64;
        span.start = read.end;
        if read.end >= self.fruit_at {
            self.fruitless_fetches = 0;
        }
        self.body.content.state().note_read(&read);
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
                let wanted = span.start..span.end.max(self.until);
                if state.note_wanted(self.interest.reader, wanted) {
                    content.wanted.notify_waiters();
                }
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
                (Step::ReadDisk(extent), _) => {
                    if let Some(bytes) = self.read_stored(&extent).await? {
                        return Ok(Some(bytes.slice(part_of(extent.start, &bytes, span))));
                    }
                }
                (Step::Wait, _) => changed.await,
                (Step::Fetch(gap), Some(fill)) => {
                    self.fruit_at = (span.start + LEAST_FRUIT).min(gap.end).min(span.end);
                    self.fill_gap(fill, gap).await?;
                    self.fruitless_fetches += 1;
                }
                (Step::Fetch(_), None) | (Step::Lost, _) => {
                    // Fetching parts gets nowhere with this origin, so the next request must start
                    // afresh.
                    self.body.store.discard();
                    return Err(BodyError::Incomplete);
                }
            }
        }
    }

    /// `None` if the extent turns out not to be on disk after all.
    async fn read_stored(&mut self, extent: &Range<u64>) -> Result<Option<Bytes>, BodyError> {
        let read = self.body.store.read(extent.clone()).await;
        match read {
            Ok(bytes) => Ok(Some(bytes)),
            Err(cause @ (ExtentError::Corrupt | ExtentError::Missing)) => {
                tracing::debug!(%cause, ?extent, "forgetting an extent");
                self.body.content.state().extents.remove_from_disk(extent);
                Ok(None)
            }
            Err(ExtentError::Unavailable(cause)) => {
                tracing::debug!(%cause, ?extent, "fetching an extent that stays on disk");
                self.fetch_uncached(extent.clone()).await.map(Some)
            }
        }
    }

    async fn fetch_uncached(&mut self, span: Range<u64>) -> Result<Bytes, BodyError> {
        self.body.content.state().detours += 1;
        // The origin may have closed an earlier response that was left waiting.
        let earlier = match &mut self.detour {
            Some(detour) => detour.read(&span).await.ok(),
            None => None,
        };
        let bytes = match earlier {
            Some(bytes) => bytes,
            None => {
                let response = self.fetch(span.clone()).await?;
                self.detour
                    .insert(Detour::new(response))
                    .read(&span)
                    .await?
            }
        };
        let digest = XxHash3_64::oneshot(&bytes);
        let verified = self.body.content.state().verify(&span, digest);
        match verified {
            Ok(()) => Ok(bytes),
            Err(Mismatch::Unverifiable) => Err(BodyError::Incomplete),
            Err(Mismatch::Changed) => {
                self.body.store.discard();
                Err(BodyError::Changed)
            }
        }
    }

    async fn fill_gap(&mut self, fill: Fill, gap: Range<u64>) -> Result<(), BodyError> {
        tracing::debug!(?gap, "fetching what is missing");
        let response = self.fetch(gap.clone()).await?;
        // An origin that ignores Range starts from the top, behind a fill that is on its way here.
        let is_redundant = {
            let mut state = self.body.content.state();
            state.ranges = response.ranges;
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
