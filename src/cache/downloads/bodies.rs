//! The steps of a request for a large body: find it, have the origin admit the request, and read
//! it; or else fetch it.

use http::header;
use tokio::time::timeout;

use super::exchange::{Asked, Exchange};
use super::held::Held;
use super::keys::Target;
use super::reading::Opened;
use crate::cache::error::CacheError;
use crate::cache::lock::{COLLAPSE_TIMEOUT, LockOutcome};
use crate::cache::lookup::STALLED_AFTER;
use crate::cache::payload::Reply;
use crate::cache::status::HitReason;
use crate::semantics::uncached::Uncached;
use crate::store::{BodyError, Supply, Tier};
use crate::telemetry::access_log::Outcome;
use crate::telemetry::record::Served;

/// What is known of a request's right to a stored body, before its origin is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Only the origin can admit it.
    Unknown,
    /// It came by a public way, so a public copy may stand in for an origin in trouble.
    Public,
    /// We have just seen the origin give it to anyone.
    Admitted,
}

impl Exchange<'_> {
    pub async fn serve_body(
        &self,
        target: &Target,
        standing: Standing,
    ) -> Result<Reply, CacheError> {
        let (held, lock) = self.find_or_lock(target).await;
        let reply = match (held, lock) {
            (Some(held), _waiter) => self.serve_held(target, held, standing).await?,
            (None, Some(LockOutcome::Write(permit))) => {
                self.fetch_body(target, Some(permit)).await?
            }
            (None, _) => self.fetch_body(target, None).await?,
        };
        Ok(self.counted(target.id(), reply))
    }

    /// A body that is found comes with no permit, as others would wait for nothing.
    async fn find_or_lock(&self, target: &Target) -> (Option<Held>, Option<LockOutcome>) {
        let key = target.key();
        self.cache.prefetches.note(key.id, self.request);
        if let Some(held) = self.find_body(target).await {
            return (Some(held), None);
        }
        let collapses = self.request.settings.collapses;
        let mut lock = collapses.then(|| self.cache.lock.acquire(key.id));
        if let Some(LockOutcome::Wait(waiter)) = &lock {
            _ = timeout(COLLAPSE_TIMEOUT, waiter.released()).await;
        }
        // The last writer may have finished between the search and the lock.
        let held = match self.find_body(target).await {
            None => self.find_shared_body(target).await,
            found => found,
        };
        lock.take_if(|lock| held.is_some() && matches!(lock, LockOutcome::Write(_)));
        (held, lock)
    }

    async fn serve_held(
        &self,
        target: &Target,
        held: Held,
        standing: Standing,
    ) -> Result<Reply, CacheError> {
        let object = held.object();
        self.cache.prefetches.note(object.head.key.id, self.request);
        if object
            .content()
            .is_some_and(|content| content.is_stalled(STALLED_AFTER))
        {
            return self
                .cache
                .forward_plainly(self.request, Uncached::Busy)
                .await;
        }
        let was_complete = object.is_complete();
        // First, since a missing part that the origin gives to this request admits it too.
        let opened = match self.open_held(target, &held).await {
            Ok(opened) => opened,
            Err(BodyError::Changed | BodyError::WrongDigest | BodyError::Incomplete) => {
                return self.fetch_body(target, None).await;
            }
            Err(_) => {
                return self
                    .cache
                    .forward_plainly(self.request, Uncached::Partial)
                    .await;
            }
        };

        let status = &self.request.settings.status;
        let (cache_status, served) = if opened.supply == Supply::AskedOrigin {
            let served = Served::fetched_from(object.head.source, Outcome::Miss);
            (status.with("fwd=partial; stored"), served)
        } else if standing == Standing::Admitted {
            let reason = match was_complete {
                true => HitReason::Fresh,
                false => HitReason::Collapsed,
            };
            let tier = held.found.tier;
            (
                status.hit(reason, tier, 0),
                Served::locally(reason.outcome(tier)),
            )
        } else {
            let copy = (standing == Standing::Public && held.can_stand_in()).then_some(());
            let verdict = match self.ask(copy, self.admit(target, object)).await? {
                Asked::Answered(verdict) if verdict.is_admitted => verdict,
                Asked::Answered(_) => {
                    drop(opened);
                    return self.fetch_body(target, None).await;
                }
                Asked::InTrouble((), reason) => {
                    return Ok(self.body_in_trouble(target, &held, opened, reason));
                }
            };
            let outcome = match was_complete || held.found.tier != Tier::Filling {
                true => Outcome::Revalidated,
                false => Outcome::Collapsed,
            };
            (
                status.admitted(verdict.status),
                Served::fetched_from(verdict.source, outcome),
            )
        };

        self.touch(&held.found);
        let mut response = self.release(target, object, opened).await;
        response
            .headers_mut()
            .append(header::CACHE_STATUS, cache_status);
        Ok(Reply { response, served })
    }

    /// Serves a public body although its origin has not admitted the request.
    pub async fn stand_in_body(
        &self,
        target: &Target,
        held: &Held,
        reason: HitReason,
    ) -> Result<Reply, CacheError> {
        let opened = self.open_held(target, held).await?;
        Ok(self.counted(
            target.id(),
            self.body_in_trouble(target, held, opened, reason),
        ))
    }

    fn body_in_trouble(
        &self,
        target: &Target,
        held: &Held,
        opened: Opened,
        reason: HitReason,
    ) -> Reply {
        debug_assert!(held.is_public);
        let response = self.watched(target, held.object(), opened);
        self.stand_in(response, &held.found, reason)
    }
}
