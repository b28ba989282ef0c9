//! Reads a sliced body at the client's own pace, and has missing or damaged slices fetched again.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderValue, Response, StatusCode};

use super::content::{Content, SLICE, Step};
use super::fill::{Fill, FillBody};
use super::object::Object;
use super::{FillContext, Store};
use crate::semantics::conditional::strong_validator;
use crate::semantics::{fields, range};

/// Fetches in a row that may fail to get a reader any further.
const MAX_FRUITLESS_FETCHES: u32 = 2;

/// Asks the origin for a span of the body, if it still has the given validator.
pub type RangeFetcher = Box<
    dyn Fn(&Range<u64>, Option<&HeaderValue>) -> BoxFuture<'static, Option<Response<FillBody>>>
        + Send
        + Sync,
>;

#[derive(Debug, thiserror::Error)]
#[error("part of the response could not be had")]
pub struct Broken;

/// Keeps a content's fills going.
pub struct Interest(Arc<Content>);

impl Interest {
    pub fn new(content: &Arc<Content>) -> Self {
        content.state.lock().readers += 1;
        Self(content.clone())
    }

    /// Ends the interest, and the fill with it unless a client is reading too.
    pub fn withdraw(self) {
        self.0.state.lock().is_unwanted = true;
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        self.0.state.lock().readers -= 1;
        self.0.wanted.notify_waiters();
    }
}

pub struct Reader {
    store: Arc<Store>,
    object: Arc<Object>,
    content: Arc<Content>,
    supplier: RangeFetcher,
    visit: FillContext,
    fruitless_fetches: u32,
    _interest: Interest,
}

impl Reader {
    pub fn new(
        store: &Arc<Store>,
        object: &Arc<Object>,
        content: &Arc<Content>,
        supplier: RangeFetcher,
        visit: FillContext,
    ) -> Self {
        let (store, object, interest) = (store.clone(), object.clone(), Interest::new(content));
        Self {
            store,
            object,
            content: content.clone(),
            supplier,
            visit,
            fruitless_fetches: 0,
            _interest: interest,
        }
    }

    /// Starts fetching the first gap in `spans`, so that a changed or unreachable origin is noticed before the
    /// client is promised anything. True if the origin was asked.
    pub async fn prepare(&self, spans: &[Range<u64>]) -> Result<bool, Broken> {
        let claimed = {
            let mut state = self.content.state.lock();
            let Some(length) = state
                .length
                .filter(|length| state.slices_on_disk < length.div_ceil(SLICE))
            else {
                return Ok(false);
            };
            let gap = spans.iter().find_map(|span| {
                let index = self
                    .content
                    .first_missing(&state, &(span.start..span.end.min(length)))?;
                Some((index, self.content.gap(&state, index, span.end)))
            });
            match gap {
                None => return Ok(false),
                Some((index, _)) if !self.content.can_fetch(&state, index) => return Ok(false),
                Some((_, gap)) => (
                    Fill::claim(
                        &self.store,
                        &self.object,
                        &self.content,
                        &mut state,
                        gap.clone(),
                        self.visit,
                    ),
                    gap,
                ),
            }
        };
        self.fetch(claimed.0, claimed.1).await.map(|()| true)
    }

    /// The next bytes of `span`, which is moved past them.
    pub async fn next(&mut self, span: &mut Range<u64>) -> Result<Option<Bytes>, Broken> {
        let (content, index) = (self.content.clone(), span.start / SLICE);
        let bytes = loop {
            let changed = content.changed.notified();
            let (step, claimed) = {
                let mut state = content.state.lock();
                let step = content.step(&mut state, span);
                let gap = matches!(step, Step::Fetch).then(|| content.gap(&state, index, span.end));
                let claim = |gap: Range<u64>| {
                    (
                        Fill::claim(
                            &self.store,
                            &self.object,
                            &content,
                            &mut state,
                            gap.clone(),
                            self.visit,
                        ),
                        gap,
                    )
                };
                (step, gap.map(claim))
            };
            match (step, claimed) {
                (Step::Take(bytes), _) => break bytes,
                (Step::End, _) => return Ok(None),
                (Step::ReadDisk, _) => {
                    match self.store.read_slice(&self.object, &content, index).await {
                        Some(slice) => {
                            let end = slice
                                .len()
                                .min((span.end - index * SLICE).min(SLICE) as usize);
                            break slice.slice((span.start % SLICE) as usize..end);
                        }
                        None => content.state.lock().set_on_disk(index, false),
                    }
                }
                (Step::Wait, _) => {
                    // A fill that is waiting for its readers may not have seen this one come so far.
                    content.wanted.notify_waiters();
                    changed.await;
                }
                (_, Some((fill, gap))) if self.fruitless_fetches < MAX_FRUITLESS_FETCHES => {
                    self.fruitless_fetches += 1;
                    self.fetch(fill, gap).await?;
                }
                _ => {
                    // Fetching slices gets nowhere with this origin, so the next request must start afresh.
                    self.store.discard(&self.object);
                    return Err(Broken);
                }
            }
        };
        span.start += bytes.len() as u64;
        if span.start / SLICE > index || span.is_empty() {
            self.fruitless_fetches = 0;
            content.wanted.notify_waiters();
        }
        Ok(Some(bytes))
    }

    async fn fetch(&self, fill: Fill, gap: Range<u64>) -> Result<(), Broken> {
        let (head, feed) = (self.supplier)(&gap, self.content.validator.as_ref())
            .await
            .ok_or(Broken)?
            .into_parts();
        let delivered = match head.status {
            StatusCode::PARTIAL_CONTENT => range::delivered(&head.headers)
                .filter(|(span, _)| span.start.is_multiple_of(SLICE) && span.contains(&gap.start))
                .filter(|(span, _)| {
                    fields::content_length(&head.headers)
                        .is_none_or(|sent| sent == span.end - span.start)
                })
                .map(|(span, length)| (span, Some(length))),
            status if status == self.object.head.status => {
                Some((0..u64::MAX, fields::content_length(&head.headers)))
            }
            // Trouble with this request, or at this moment, says nothing of the stored slices.
            status if matches!(status.as_u16(), 401 | 403 | 408 | 429 | 500..) => {
                return Err(Broken);
            }
            _ => None,
        };
        let (ours, stored) = (
            self.content.validator.as_ref(),
            self.object.head.fields.unpack(),
        );
        // A 206 to an If-Range need not repeat Last-Modified (RFC 9110 §15.3.7).
        let is_vouched_for = head.status == StatusCode::PARTIAL_CONTENT
            && ![&head.headers, &stored]
                .iter()
                .any(|fields| fields.contains_key(http::header::ETAG))
            && !head.headers.contains_key(http::header::LAST_MODIFIED);
        let is_same_version =
            ours.is_none() || is_vouched_for || strong_validator(&head.headers) == ours;
        let coding = |fields: &http::HeaderMap| fields.get(http::header::CONTENT_ENCODING).cloned();
        let is_same_coding = coding(&head.headers).is_none_or(|new| Some(new) == coding(&stored));
        let known_length = self.content.length();
        let delivered = delivered
            .filter(|(_, length)| length.zip(known_length).is_none_or(|(new, old)| new == old));
        let Some((span, _)) = delivered.filter(|_| is_same_version && is_same_coding) else {
            self.store.discard(&self.object);
            return Err(Broken);
        };

        let is_range = head.status == StatusCode::PARTIAL_CONTENT;
        let is_redundant = {
            let mut state = self.content.state.lock();
            state.honours_ranges = Some(is_range);
            !is_range
                && state
                    .fills
                    .iter()
                    .filter(|cursor| cursor.ahead.contains(&gap.start))
                    .count()
                    > 1
        };
        if !is_redundant {
            fill.start(feed, span, ours.is_some() && known_length.is_some());
        }
        Ok(())
    }
}
