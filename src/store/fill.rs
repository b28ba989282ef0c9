//! A fill: the task that moves one origin response into a content's slices, whoever is or is not reading.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use xxhash_rust::xxh3::xxh3_64;

use super::content::{Content, SLICE, State};
use super::object::{Body, Object};
use super::{FillContext, Store};
use crate::base::clock;

pub type FillBody = UnsyncBoxBody<Bytes, ()>;

/// When slices have nowhere to stay, a fill keeps this far ahead of its fastest reader, and keeps this many behind
/// that reader for the others. One that falls further back fetches its slices again.
const SLICES_AHEAD: u64 = 2;
const SLICES_BEHIND: u64 = 6;
const MAX_LEFTOVERS: usize = 32;
/// Digests of slices that were not stored are kept for 16 GiB, so that an endless body takes bounded memory.
const MAX_DIGESTS: usize = 1 << 16;
/// An origin that ignores Range would have to send everything again, so more patience pays there.
const PATIENCE_WITHOUT_RANGES: u64 = 16;

/// The id of the fill that began a content.
const FIRST: u64 = 1;

pub(super) struct Fill {
    store: Arc<Store>,
    object: Arc<Object>,
    content: Arc<Content>,
    id: u64,
    visit: FillContext,
    /// Whether this fetches the body from its start for the first time, and may put it in the memory tiers.
    is_first: bool,
    keeps_all_in_memory: bool,
    /// This fill's slices that are still in memory, oldest first.
    window: VecDeque<u64>,
    bytes_unread: u64,
}

pub(super) enum Stop {
    /// The origin's body broke off, or nobody wants the rest.
    Early,
    /// The origin now has other bytes.
    Changed,
}

impl Fill {
    /// Claims `span` in `state`, so that readers wait for this fill from now on.
    pub fn claim(
        store: &Arc<Store>,
        object: &Arc<Object>,
        content: &Arc<Content>,
        state: &mut State,
        span: Range<u64>,
        visit: FillContext,
    ) -> Self {
        let is_first = state.next_fill == 0 && state.slices.is_empty() && span.start == 0;
        let may_fit = state.length.is_none_or(|length| {
            length <= store.largest_in_memory.max(SLICE) && span.end >= length
        });
        Self {
            store: store.clone(),
            object: object.clone(),
            content: content.clone(),
            id: state.add_fill(span),
            visit,
            is_first,
            keeps_all_in_memory: is_first && may_fit,
            window: VecDeque::new(),
            bytes_unread: 0,
        }
    }

    /// Reads `feed`, which holds `span` of the body, in a task of its own.
    pub fn start(mut self, feed: FillBody, span: Range<u64>, is_trusted: bool) {
        {
            let mut state = self.content.state.lock();
            let cursor = state.cursor(self.id);
            (cursor.ahead, cursor.is_trusted) = (span, is_trusted);
        }
        self.content.changed.notify_waiters();
        self.store.tasks.clone().spawn(async move {
            let result = self.run(feed).await;
            self.conclude(result).await;
        });
    }

    async fn run(&mut self, mut feed: FillBody) -> Result<(), Stop> {
        while let Some(frame) = feed.frame().await {
            let Ok(mut data) = frame.map_err(|()| Stop::Early)?.into_data() else {
                continue;
            };
            self.check_interest(data.len() as u64)?;
            while !data.is_empty() {
                if self.append(&mut data)? {
                    self.seal().await?;
                    self.keep_pace().await?;
                }
            }
        }
        let has_last_slice = {
            let mut state = self.content.state.lock();
            let cursor = state.cursor(self.id);
            let (is_trusted, arrived) = (cursor.is_trusted, cursor.arriving.len() as u64);
            let end = cursor.ahead.start + arrived;
            if is_trusted && state.length.is_none() {
                state.length = Some(end);
            }
            arrived > 0 && state.length == Some(end)
        };
        if has_last_slice {
            self.seal().await
        } else {
            Ok(())
        }
    }

    /// Moves bytes into the arriving slice. True once that is whole.
    fn append(&self, data: &mut Bytes) -> Result<bool, Stop> {
        let mut state = self.content.state.lock();
        let length = state.length.unwrap_or(u64::MAX);
        let cursor = state.cursor(self.id);
        let size = SLICE.min(length.saturating_sub(cursor.ahead.start)) as usize;
        if cursor.arriving.len() >= size {
            return Err(Stop::Changed);
        }
        if length != u64::MAX {
            cursor.arriving.reserve_exact(size - cursor.arriving.len());
        }
        let taken = data.split_to(data.len().min(size - cursor.arriving.len()));
        cursor.arriving.extend_from_slice(&taken);
        cursor.last_heard = std::time::Instant::now();
        let is_whole = cursor.arriving.len() == size;
        drop(state);
        self.content.changed.notify_waiters();
        Ok(is_whole)
    }

    /// Makes the arriving slice one of the content's, and stores it.
    async fn seal(&mut self) -> Result<(), Stop> {
        let (index, bytes, digest, needs_disk) = {
            let mut state = self.content.state.lock();
            let is_small = state.length.is_some_and(|length| length <= SLICE);
            let cursor = state.cursor(self.id);
            let (index, is_trusted) = (cursor.ahead.start / SLICE, cursor.is_trusted);
            let bytes = Bytes::from(std::mem::take(&mut cursor.arriving).into_boxed_slice());
            cursor.ahead.start += bytes.len() as u64;
            let digest = xxh3_64(&bytes);

            let slice = state.slices.entry(index).or_default();
            match slice.digest {
                Some(known) if known != digest => return Err(Stop::Changed),
                None if !is_trusted => return Err(Stop::Early),
                _ => slice.digest = Some(digest),
            }
            self.keeps_all_in_memory &=
                is_small || index * SLICE + bytes.len() as u64 <= self.store.largest_in_memory;
            let room = self
                .keeps_all_in_memory
                .then(|| self.store.slices_in_flight.clone().try_acquire_owned().ok());
            self.keeps_all_in_memory &= is_small || matches!(room, Some(Some(_)));
            slice.in_memory = Some((bytes.clone(), room.flatten()));
            (
                index,
                bytes,
                digest,
                !(slice.on_disk || is_small && self.is_first),
            )
        };
        self.window.push_back(index);
        self.content.changed.notify_waiters();

        let is_stored = !needs_disk
            || self
                .store
                .store_slice(&self.object, index, bytes, digest, self.visit)
                .await;
        if !is_stored && !self.keeps_all_in_memory {
            self.store.discard(&self.object);
        }
        Ok(())
    }

    /// Lets go of slices that need not stay in memory, and waits while too many must.
    async fn keep_pace(&mut self) -> Result<(), Stop> {
        while !self.keeps_all_in_memory {
            let wanted = self.content.wanted.notified();
            {
                let mut state = self.content.state.lock();
                let cursor = state.cursor(self.id);
                let (next, read) = (cursor.ahead.start / SLICE, cursor.furthest_read / SLICE);
                let is_finished = cursor.ahead.is_empty();
                let on_disk = |state: &State, index| {
                    state.slices.get(&index).is_some_and(|slice| slice.on_disk)
                };
                while let Some(&oldest) = self.window.front()
                    && (oldest + SLICES_BEHIND < read
                        || on_disk(&state, oldest) && oldest + SLICES_AHEAD < next)
                {
                    state.release(oldest);
                    self.window.pop_front();
                }
                let is_storing = on_disk(&state, next.saturating_sub(1));
                if !is_storing && state.slices.len() > MAX_DIGESTS {
                    state
                        .slices
                        .first_entry()
                        .filter(|first| !first.get().is_held())
                        .map(|first| first.remove());
                }
                let has_caught_up = on_disk(&state, next) && state.honours_ranges == Some(true);
                if !is_finished && (has_caught_up || state.readers == 0 && !is_storing) {
                    return Err(Stop::Early);
                }
                if is_finished || is_storing || next <= read + SLICES_AHEAD {
                    break;
                }
            }
            tokio::time::timeout(self.store.limits().reader_timeout, wanted)
                .await
                .map_err(|_| Stop::Early)?;
        }
        Ok(())
    }

    /// A fill outlives its readers, but only so far.
    fn check_interest(&mut self, arrived: u64) -> Result<(), Stop> {
        let mut state = self.content.state.lock();
        self.bytes_unread = if state.readers == 0 {
            self.bytes_unread + arrived
        } else {
            0
        };
        let patience = if state.honours_ranges == Some(false) {
            PATIENCE_WITHOUT_RANGES
        } else {
            u64::from(!state.is_unwanted)
        };
        let limit = self.store.limits().abandoned_fill.saturating_mul(patience);
        let (length, ahead) = (state.length, &state.cursor(self.id).ahead);
        let remaining = length.map_or(0, |length| {
            length.min(ahead.end).saturating_sub(ahead.start)
        });
        if self.bytes_unread > 0 && self.bytes_unread.max(remaining) > limit {
            Err(Stop::Early)
        } else {
            Ok(())
        }
    }

    async fn conclude(self, result: Result<(), Stop>) {
        let (is_complete, has_parts) = {
            let state = self.content.state.lock();
            (state.is_complete(), state.slices_on_disk > 0)
        };
        if matches!(result, Err(Stop::Changed))
            || !(is_complete || has_parts && self.content.is_resumable())
        {
            return self.store.discard(&self.object);
        }
        let Some(current) = self
            .store
            .filling_version(&self.object)
            .filter(|_| self.id == FIRST)
        else {
            return;
        };
        let mut head = current.head.clone();
        let body_ms = clock::now().saturating_sub(self.object.head.freshness.received);
        head.fetch_ms = head
            .fetch_ms
            .saturating_add(body_ms.try_into().unwrap_or(u32::MAX));
        let whole = (is_complete && self.keeps_all_in_memory)
            .then(|| self.joined())
            .flatten();
        let body = whole.map_or(current.body.clone(), Body::Whole);
        self.store
            .complete(Arc::new(Object { head, body }), self.visit)
            .await;
    }

    /// The body in one piece. Readers go on from that piece, which frees the slices.
    fn joined(&self) -> Option<Bytes> {
        let parts: Vec<Bytes> = {
            let state = self.content.state.lock();
            state
                .slices
                .values()
                .map(|slice| Some(slice.in_memory.as_ref()?.0.clone()))
                .collect::<Option<_>>()?
        };
        let whole = match parts.as_slice() {
            [only] => only.clone(),
            _ => Bytes::from(parts.concat()),
        };
        for (index, slice) in &mut self.content.state.lock().slices {
            let start = (index * SLICE) as usize;
            slice.in_memory = Some((
                whole.slice(start..whole.len().min(start + SLICE as usize)),
                None,
            ));
        }
        Some(whole)
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        let mut state = self.content.state.lock();
        if self.is_first && !self.content.can_fetch(&state, u64::MAX) {
            let cursor = state.cursor(self.id);
            state.remnant = (
                cursor.ahead.start,
                std::mem::take(&mut cursor.arriving).into(),
            );
        }
        state.fills.retain(|cursor| cursor.fill != self.id);
        for &index in &self.window {
            match state.slices.get(&index).is_some_and(|slice| slice.on_disk) {
                true => state.release(index),
                false if self.is_first => {}
                false => state.leftovers.push_back(index),
            }
        }
        while let Some(index) = (state.leftovers.len() > MAX_LEFTOVERS)
            .then(|| state.leftovers.pop_front())
            .flatten()
        {
            state.release(index);
        }
        drop(state);
        self.content.changed.notify_waiters();
    }
}
