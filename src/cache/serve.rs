//! The steps of a request: look up, and then serve, wait, validate or fetch.
//!
//! The slow steps are boxed, so that a hit's future stays small.

use std::pin::pin;
use std::sync::Arc;

use hyper::body::Body;
use tokio::time::timeout;
use tracing::Instrument;

use super::bypass::bypass;
use super::error::CacheError;
use super::fetch::{Fetched, fetch};
use super::insert::StoredResponse;
use super::lock::{COLLAPSE_TIMEOUT, LockOutcome, Waiter, WritePermit};
use super::lookup::{self, Lookup};
use super::payload::Reply;
use super::relay::relay;
use super::request::CacheRequest;
use super::respond;
use super::state::Cache;
use super::status::{Forward, HitReason};
use super::{compression, downloads};
use crate::base::detached::DetachOnDrop;
use crate::base::traffic::Millis;
use crate::base::{clock, panics};
use crate::semantics::freshness::Usable;
use crate::semantics::uncached::Uncached;
use crate::store::{BodyError, Found, Object};
use crate::upstream::{Upload, UpstreamError};

impl Cache {
    /// `now` is when the request began.
    pub async fn serve(
        self: &Arc<Self>,
        request: Arc<CacheRequest>,
        upload: Upload,
        now: Millis,
    ) -> Result<Reply, CacheError> {
        // A body could change the response, and is no part of the key.
        let bypass_reason = if upload.is_end_stream() {
            lookup::bypass_reason(&request)
        } else {
            Some(Uncached::Method)
        };
        if let Some(reason) = bypass_reason {
            return Box::pin(bypass(self, &request, upload, reason)).await;
        }
        let served = match &request.service_url {
            Some(url) => panics::catch(Box::pin(downloads::serve(self, &request, url))).await,
            None => panics::catch(pin!(self.serve_by_url(&request, now))).await,
        };
        match served {
            Ok(reply) => reply,
            // It is a GET or a HEAD, so it is safe to send again.
            Err(panics::Panicked) => self.forward_plainly(&request, Uncached::Fault).await,
        }
    }

    /// As RFC 9111 has it.
    pub(super) async fn serve_by_url(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        now: Millis,
    ) -> Result<Reply, CacheError> {
        let found = lookup::fresh_in_memory(self, request, now);
        let reply = match found.and_then(|found| respond::at_once(self, request, found, now)) {
            Some(reply) => reply,
            None => Box::pin(self.serve_slowly(request, now)).await?,
        };
        if !compression::may_need_adapting(request, &reply) {
            return Ok(reply);
        }
        match Box::pin(self.compression.adapt(&self.upstream, request, reply)).await {
            Some(reply) => Ok(reply),
            None => self.forward_plainly(request, Uncached::Undecodable).await,
        }
    }

    async fn serve_slowly(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        mut now: Millis,
    ) -> Result<Reply, CacheError> {
        self.prefetches.note(request.key.id, request);
        let mut waited_for = Vec::new();
        let mut last_waiter = None;
        // Only a wait leads round again, and `look_up` bounds those.
        let (found, reason) = loop {
            let looked_up = lookup::look_up(self, request, now, &mut waited_for).await;
            match looked_up {
                Ok(Lookup::Usable(found, Usable::Fresh)) if waited_for.is_empty() => {
                    break (found, HitReason::Fresh);
                }
                Ok(Lookup::Usable(found, Usable::Fresh)) => break (found, HitReason::Collapsed),
                // Stale, but allowed by `max-stale` or `stale-while-revalidate`.
                Ok(Lookup::Usable(found, usable)) => {
                    if usable == Usable::StaleWhileRevalidating {
                        self.validate_behind(request, &found.object);
                    }
                    break (found, HitReason::AllowedStale);
                }
                // Every arm below would wait for an origin (§5.2.1.7).
                _ if request.directives.only_if_cached => return Err(CacheError::NotCached),
                Ok(Lookup::Locked { waiter, stale }) => {
                    let waiter = last_waiter.insert(waiter);
                    if let Some(stand_in) = self.wait(request, waiter, stale).await {
                        break (stand_in, HitReason::Outage);
                    }
                    now = clock::now();
                }
                Ok(Lookup::Stale(stale, permit)) => {
                    return Box::pin(self.validate(request, stale, permit)).await;
                }
                Ok(Lookup::Absent(permit)) => return self.miss(request, permit).await,
                Err(cause) => {
                    // Storing a new copy would replace one that is probably good.
                    tracing::debug!(%cause, "the disk cannot be read just now");
                    return self.forward_plainly(request, Uncached::Busy).await;
                }
            }
        };
        match Box::pin(respond::hit(self, request, found, reason)).await {
            Ok(reply) => Ok(reply),
            Err(_) if request.directives.only_if_cached => Err(CacheError::NotCached),
            Err(cause) => {
                tracing::debug!(%cause, "the stored response cannot be completed");
                Box::pin(self.miss(request, None)).await
            }
        }
    }

    /// Waits for another request's fetch. Gives the stale copy if that is to stand in for it.
    async fn wait(
        &self,
        request: &CacheRequest,
        waiter: &Waiter,
        stale: Option<Found>,
    ) -> Option<Found> {
        let stand_in = stale.filter(|stale| may_stand_in(request, &stale.object));
        let limit = match stand_in {
            Some(_) => self.outages.stale_timeout(&request.url),
            None => COLLAPSE_TIMEOUT,
        };
        tracing::debug!(?limit, "waiting for another request's fetch");
        let waited = timeout(limit, waiter.released()).await;
        stand_in.filter(|_| waited.is_err())
    }

    async fn miss(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        permit: Option<WritePermit>,
    ) -> Result<Reply, CacheError> {
        tracing::debug!(holds_lock = permit.is_some(), "nothing usable is stored");
        // Without a permit nobody waits for this fetch, so it may end with its client.
        let fetched = match permit {
            Some(_) => self.fetch_detached(request, None, permit).await?,
            None => fetch(self, request, None, None).await?,
        };
        match fetched {
            Fetched::Stored(stored) => {
                Box::pin(self.serve_fetched(request, stored, Forward::UriMiss)).await
            }
            Fetched::Uncached(response, reason) => Ok(relay(
                &self.upstream,
                request,
                *response,
                reason,
                Forward::UriMiss,
            )),
            Fetched::StaleIfError(_) => unreachable!("`fetch` was given no stale copy"),
        }
    }

    /// `stale` may in fact be fresh, if the request has insisted on a check (§4.3).
    async fn validate(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        stale: Found,
        permit: Option<WritePermit>,
    ) -> Result<Reply, CacheError> {
        let began = clock::now();
        let is_fresh = request.freshness_of(&stale.object).is_fresh(began);
        let forward = if is_fresh {
            Forward::Request
        } else {
            Forward::Stale
        };
        tracing::debug!(?forward, tier = ?stale.tier, "validating the stored response");
        // Detached even without a permit, so that it still refreshes the store after a timeout.
        let fetching = self.fetch_detached(request, Some(stale.object.clone()), permit);
        let fetched = if may_stand_in(request, &stale.object) {
            let in_time = timeout(self.outages.stale_timeout(&request.url), fetching).await;
            in_time.unwrap_or(Err(UpstreamError::ResponseTimeout))
        } else {
            fetching.await
        };
        match fetched {
            Ok(Fetched::Stored(stored)) => self.serve_fetched(request, stored, forward).await,
            Ok(Fetched::Uncached(response, reason)) => {
                Ok(relay(&self.upstream, request, *response, reason, forward))
            }
            Ok(Fetched::StaleIfError(status)) => {
                match respond::hit(self, request, stale, HitReason::OriginError(status)).await {
                    Ok(reply) => Ok(reply),
                    Err(cause) => self.forward_incomplete(request, cause).await,
                }
            }
            Err(failure) => self.serve_in_outage(request, stale, failure, began).await,
        }
    }

    /// §4.2.4
    async fn serve_in_outage(
        &self,
        request: &CacheRequest,
        stale: Found,
        failure: UpstreamError,
        began: Millis,
    ) -> Result<Reply, CacheError> {
        tracing::debug!(cause = %failure, "the validation has failed");
        if !failure.is_outage() {
            return Err(failure.into());
        }
        if !stale.object.head.freshness.serves_in_outage(began) {
            return Err(CacheError::MustRevalidate(failure));
        }
        self.outages.note(&request.url, &failure, began);
        let reason = match failure {
            UpstreamError::Offline => HitReason::Offline,
            _ => HitReason::Outage,
        };
        // If the copy lacks parts, the outage is still what the client needs to hear of.
        respond::hit(self, request, stale, reason)
            .await
            .map_err(|_| failure.into())
    }

    async fn serve_fetched(
        &self,
        request: &CacheRequest,
        stored: Box<StoredResponse>,
        forward: Forward,
    ) -> Result<Reply, CacheError> {
        match respond::fetched(self, request, stored, forward).await {
            Ok(reply) => Ok(reply),
            Err(cause) => self.forward_incomplete(request, cause).await,
        }
    }

    /// For when the parts that the reply still needs cannot be joined to those that are held.
    async fn forward_incomplete(
        &self,
        request: &CacheRequest,
        cause: BodyError,
    ) -> Result<Reply, CacheError> {
        tracing::debug!(%cause, "the stored response cannot be completed");
        self.forward_plainly(request, Uncached::Partial).await
    }

    /// The last resort: the client's own request goes to the origin, and nothing is stored.
    pub(super) async fn forward_plainly(
        &self,
        request: &CacheRequest,
        reason: Uncached,
    ) -> Result<Reply, CacheError> {
        Box::pin(bypass(self, request, Upload::default(), reason)).await
    }

    /// A fetch that others may be waiting for outlives this client.
    fn fetch_detached(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        stale: Option<Arc<Object>>,
        permit: Option<WritePermit>,
    ) -> impl Future<Output = Result<Fetched, UpstreamError>> {
        let cache = self.clone();
        let request = request.clone();
        DetachOnDrop::new(Box::pin(async move {
            fetch(&cache, &request, stale.as_ref(), permit).await
        }))
    }

    /// RFC 5861 §3
    fn validate_behind(self: &Arc<Self>, request: &CacheRequest, stale: &Arc<Object>) {
        let variant = self.store.likely_variant(&request.key, &request.headers);
        // Whoever holds the lock is refreshing it already.
        let LockOutcome::Write(permit) = self.lock.acquire(variant) else {
            return;
        };
        tracing::debug!("validating in the background");
        let cache = self.clone();
        let request = request.unconditional();
        let stale = stale.clone();
        let fetching = async move {
            if let Err(cause) = fetch(&cache, &request, Some(&stale), Some(permit)).await {
                tracing::debug!(%cause, "the validation has failed");
            }
        };
        tokio::spawn(fetching.in_current_span());
    }
}

/// Whether a stale copy may be served just because the origin is slow.
fn may_stand_in(request: &CacheRequest, stale: &Object) -> bool {
    let freshness = stale.head.freshness;
    // A client that has said how old is too old would rather wait. Package managers always say so.
    let is_particular = request.directives.no_cache || request.directives.max_age.is_some();
    stale.is_complete()
        && (!is_particular || freshness.outlasts_outages)
        && freshness.serves_in_outage(clock::now())
}
