//! Fetches a response into the store with no client waiting for it.
//!
//! It takes the same lock as a client's request, so a client that comes meanwhile shares the fetch.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use tokio_util::sync::CancellationToken;

use super::downloads;
use super::draft::Draft;
use super::fetch::{Fetched, fetch};
use super::insert::StoredResponse;
use super::lookup::{self, Lookup};
use super::read;
use super::request::{CacheRequest, Purpose};
use super::state::Cache;
use crate::base::clock;
use crate::plan::Outcome;
use crate::services::Role;
use crate::store::Interest;
use crate::upstream::UpstreamError;

impl Cache {
    /// The fetch is given up once more than `max_bytes` have come, or when it is cancelled, unless
    /// a client has joined it.
    pub async fn fetch_ahead(
        &self,
        request: CacheRequest,
        max_bytes: u64,
        cancel: &CancellationToken,
    ) -> Outcome {
        debug_assert_eq!(request.purpose, Purpose::Prefetch);
        debug_assert!(!request.has_credentials());
        let request = Arc::new(request);
        let request = match request.role() {
            None => request,
            Some(role @ Role::Mirror { .. }) => downloads::adapted(self, &request, role).await,
            // Such answers are for one client, or lead to bodies far beyond a guess's budget.
            Some(_) => return Outcome::Skipped,
        };
        self.prefetches.note(request.key.id, &request);
        let cancelled = async {
            cancel.cancelled().await;
            if request
                .promotion
                .as_ref()
                .is_some_and(|it| it.is_promoted())
            {
                std::future::pending().await
            }
        };
        let mut bytes = 0;
        tokio::select! {
            biased;
            () = cancelled => Outcome::Cancelled { bytes },
            outcome = self.fetch_counting(&request, max_bytes, &mut bytes) => outcome,
        }
    }

    async fn fetch_counting(
        &self,
        request: &CacheRequest,
        max_bytes: u64,
        bytes: &mut u64,
    ) -> Outcome {
        if lookup::bypass_reason(request).is_some() {
            return Outcome::Skipped;
        }
        let looked_up = lookup::look_up(self, request, clock::now(), &mut Vec::new()).await;
        let fetched = match looked_up {
            Ok(Lookup::Usable(..) | Lookup::Locked { .. }) | Err(_) => return Outcome::Skipped,
            Ok(Lookup::Stale(stale, permit)) => {
                fetch(self, request, Some(&stale.object), permit).await
            }
            Ok(Lookup::Absent(permit)) => fetch(self, request, None, permit).await,
        };
        match fetched {
            Ok(Fetched::Stored(stored)) if stored.uncached.is_none() => {
                let is_per_client = stored.object.head.is_per_client();
                match self.read_to_end(request, *stored, max_bytes, bytes).await {
                    Outcome::Stored { bytes } if is_per_client => Outcome::Unshareable { bytes },
                    outcome => outcome,
                }
            }
            Ok(Fetched::Uncached(response, _)) if is_refusal(response.head.status) => {
                Outcome::Refused
            }
            Ok(Fetched::StaleIfError(_)) => Outcome::Refused,
            // `Stored` comes here only after a 304 that forbids keeping the response.
            Ok(Fetched::Stored(_) | Fetched::Uncached(..)) => Outcome::Unshareable { bytes: 0 },
            Err(UpstreamError::Denied(_) | UpstreamError::Offline) => Outcome::Skipped,
            Err(cause) => {
                tracing::debug!(%cause, "the fetch has failed");
                Outcome::Failed { bytes: 0 }
            }
        }
    }

    /// Reading the body keeps its fill going, and counts it.
    async fn read_to_end(
        &self,
        request: &CacheRequest,
        mut stored: StoredResponse,
        max_bytes: u64,
        bytes: &mut u64,
    ) -> Outcome {
        // The body was here already, so none of it counts against the budget.
        if stored.origin_status == StatusCode::NOT_MODIFIED {
            return Outcome::Stored { bytes: 0 };
        }
        let draft = Draft::unconditional(request, &stored.object, HeaderMap::new());
        let Ok((response, _)) = read::any(draft, self, request, &stored.object).await else {
            return Outcome::Failed { bytes: 0 };
        };
        // Without an interest the body came whole with its head, and there is no fill to stop.
        let interest = stored.interest.take();
        interest.iter().for_each(Interest::forgo_rest);
        let mut body = response.into_body();
        while let Some(frame) = body.frame().await {
            let Ok(frame) = frame else {
                return Outcome::Failed { bytes: *bytes };
            };
            *bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
            if *bytes > max_bytes && interest.is_some() {
                return Outcome::Unshareable { bytes: *bytes };
            }
        }
        Outcome::Stored { bytes: *bytes }
    }
}

/// Statuses by which an origin may be turning away the prefetch itself, whatever its URL.
fn is_refusal(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 403 | 429 | 500..)
}
