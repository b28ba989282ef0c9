//! Takes extents straight from an origin's response, for one reader, while the disk cannot be read.
//! Nothing of it is stored, as they are still on disk.

use std::ops::Range;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;

use super::backend::{BodyError, FetchedRange, FillBody};

pub struct Detour {
    response: FillBody,
    /// What the response has yet to give, starting with `arrived`.
    ahead: Range<u64>,
    arrived: Bytes,
}

impl Detour {
    pub fn new(response: FetchedRange) -> Self {
        Self {
            response: response.body,
            ahead: response.span,
            arrived: Bytes::new(),
        }
    }

    /// An origin that ignores Range sends everything, and that one response then serves for every
    /// later extent.
    pub fn reaches(&self, span: &Range<u64>) -> bool {
        self.ahead.start <= span.start && span.end <= self.ahead.end
    }

    /// Skips to `span`, and reads all of it.
    pub async fn read(&mut self, span: &Range<u64>) -> Result<Bytes, BodyError> {
        if !self.reaches(span) {
            return Err(BodyError::Incomplete);
        }
        let mut wanted = Vec::with_capacity((span.end - span.start) as usize);
        while self.ahead.start < span.end {
            if self.arrived.is_empty() {
                let frame = self.response.frame().await.ok_or(BodyError::Incomplete)??;
                self.arrived = frame.into_data().unwrap_or_default();
            }
            let offset = |at: u64| {
                at.saturating_sub(self.ahead.start)
                    .min(self.arrived.len() as u64) as usize
            };
            let part = offset(span.start)..offset(span.end);
            wanted.extend_from_slice(&self.arrived[part.clone()]);
            self.arrived.advance(part.end);
            self.ahead.start += part.end as u64;
        }
        Ok(wanted.into())
    }
}
