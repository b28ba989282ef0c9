//! Answers an admitted request: look up, then serve, wait, validate or fetch.

pub mod ahead;
mod ask;
mod fetch;
mod keep;
mod lookup;
mod relay;
mod reply;
mod serve;

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use http::Response;
use hyper::body::Body;
use parking_lot::Mutex;
use tokio::time::timeout;

pub use self::ask::{CacheRequest, Purpose, without_ignored_query};
use self::fetch::Fetched;
pub use self::fetch::clean;
use self::lookup::Lookup;
pub use self::relay::{relay, signs_in_connection};
use self::serve::HitReason;
use super::body::Payload;
use super::refusal::ProxyError;
use super::report::Served;
use crate::base::clock;
use crate::base::traffic::{Id, Millis};
use crate::semantics::freshness::Usable;
use crate::semantics::storing::Uncached;
use crate::store::{Found, LockOutcome, Object, WritePermit};
use crate::upstream::{Upload, UpstreamError};

pub type Reply = (Response<Payload>, Served);

/// How long a request waits for another's response to begin before it goes to the origin itself.
const COLLAPSE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long an origin has to answer while a stale copy could stand in; and how long once it has just failed to.
const STALE_TIMEOUT: Duration = Duration::from_secs(10);
const OUTAGE_TIMEOUT: Duration = Duration::from_millis(250);
const OUTAGE_MEMORY_MS: Millis = 30_000;

pub async fn answer(
    ask: Arc<CacheRequest>,
    upload: Upload,
    now: Millis,
) -> Result<Reply, ProxyError> {
    match lookup::bypass(&ask, !upload.is_end_stream()) {
        Some(_) if ask.directives.only_if_cached => Err(ProxyError::NotCached),
        Some(why) => Box::pin(relay::bypass(&ask, upload, why)).await,
        None => match lookup::fresh_in_memory(&ask, now)
            .and_then(|found| serve::at_once(&ask, found, now))
        {
            Some(hit) => Ok(hit),
            None => Box::pin(answer_slowly(ask)).await,
        },
    }
}

async fn answer_slowly(ask: Arc<CacheRequest>) -> Result<Reply, ProxyError> {
    let mut waited_for = Vec::new();
    // `look_up` bounds the waits, and every other arm returns.
    loop {
        let (found, grounds) = match lookup::look_up(&ask, clock::now(), &mut waited_for).await {
            Lookup::Usable(found, Usable::Fresh) if waited_for.is_empty() => {
                (found, HitReason::Fresh)
            }
            Lookup::Usable(found, Usable::Fresh) => (found, HitReason::Collapsed),
            Lookup::Usable(found, usable) => {
                if usable == Usable::StaleWhileRevalidating {
                    refresh_behind(&ask, &found.object);
                }
                (found, HitReason::AllowedStale)
            }
            _ if ask.directives.only_if_cached => return Err(ProxyError::NotCached),
            Lookup::Filling(landed, stale) => {
                let stale = stale.filter(|stale| may_stand_in(&ask, &stale.object));
                let patience = if stale.is_some() {
                    stale_patience(&ask)
                } else {
                    COLLAPSE_TIMEOUT
                };
                match (timeout(patience, landed.cancelled()).await, stale) {
                    (Err(_), Some(stale)) => (stale, HitReason::Outage),
                    _ => continue,
                }
            }
            Lookup::Stale(stale, lead) => return Box::pin(validate(&ask, stale, lead)).await,
            Lookup::Absent(lead) => return fetch_anew(&ask, lead).await,
        };
        return match Box::pin(serve::stored(&ask, found, grounds)).await {
            Ok(reply) => Ok(reply),
            Err(_) if ask.directives.only_if_cached => Err(ProxyError::NotCached),
            // Slices are missing, and the origin now has another version or cannot be reached.
            Err(_) => Box::pin(fetch_anew(&ask, None)).await,
        };
    }
}

/// A fetch that others may be waiting for is a task of its own, which outlives this client.
async fn fetch_detached(
    ask: &Arc<CacheRequest>,
    stale: Option<Arc<Object>>,
    lead: Option<WritePermit>,
) -> Result<Fetched, UpstreamError> {
    let ask = ask.clone();
    let task = tokio::spawn(async move { fetch::fetch(&ask, stale.as_ref(), lead).await });
    task.await.unwrap_or(Err(UpstreamError::Closed))
}

async fn fetch_anew(
    ask: &Arc<CacheRequest>,
    lead: Option<WritePermit>,
) -> Result<Reply, ProxyError> {
    let fetched = match lead {
        Some(_) => Box::pin(fetch_detached(ask, None, lead)).await?,
        None => fetch::fetch(ask, None, None).await?,
    };
    match fetched {
        Fetched::StoredResponse(kept) => Box::pin(serve_or_relay(ask, kept, "uri-miss")).await,
        Fetched::Relayed(answer, why) => Ok(relay(ask, *answer, why, false)),
        Fetched::StaleIfError(_) => Err(UpstreamError::Closed.into()),
    }
}

/// If the slices that the reply still needs do not fit those just fetched, the client's own request is passed on.
async fn serve_or_relay(
    ask: &CacheRequest,
    kept: keep::StoredResponse,
    why: &str,
) -> Result<Reply, ProxyError> {
    match serve::fetched(ask, kept, why).await {
        Ok(reply) => Ok(reply),
        Err(_) => Box::pin(relay::bypass(ask, Upload::default(), Uncached::Partial)).await,
    }
}

async fn validate(
    ask: &Arc<CacheRequest>,
    stale: Found,
    lead: Option<WritePermit>,
) -> Result<Reply, ProxyError> {
    let now = clock::now();
    let fetch = fetch_detached(ask, Some(stale.object.clone()), lead);
    let fetched = match may_stand_in(ask, &stale.object) {
        true => timeout(stale_patience(ask), fetch)
            .await
            .unwrap_or(Err(UpstreamError::ResponseTimeout)),
        false => fetch.await,
    };
    let (grounds, failure) = match fetched {
        Ok(Fetched::StoredResponse(kept)) => {
            let why = if lookup::freshness(ask, &stale.object).is_fresh(now) {
                "request"
            } else {
                "stale"
            };
            return serve_or_relay(ask, kept, why).await;
        }
        Ok(Fetched::Relayed(answer, why)) => return Ok(relay(ask, *answer, why, true)),
        Ok(Fetched::StaleIfError(status)) => {
            (HitReason::OriginError(status), UpstreamError::Closed)
        }
        Err(failure) if !failure.is_outage() => return Err(failure.into()),
        Err(failure) if !stale.object.head.freshness.serves_in_outage(now) => {
            return Err(ProxyError::MustRevalidate(failure));
        }
        Err(UpstreamError::Offline) => (HitReason::Offline, UpstreamError::Offline),
        Err(failure) => {
            ask.proxy.outages.note(ask, &failure, now);
            (HitReason::Outage, failure)
        }
    };
    serve::stored(ask, stale, grounds)
        .await
        .map_err(|_| failure.into())
}

fn refresh_behind(ask: &CacheRequest, stale: &Arc<Object>) {
    let store = &ask.proxy.store;
    if let LockOutcome::WritePermit(lead) =
        store.flights.join(store.flight_id(&ask.key, &ask.fields))
    {
        let (ask, stale) = (ask.unconditional(), stale.clone());
        tokio::spawn(async move { fetch::fetch(&ask, Some(&stale), Some(lead)).await.map(drop) });
    }
}

/// Whether a stale copy may be served just because the origin is slow. A client that insisted on a check waits.
fn may_stand_in(ask: &CacheRequest, stale: &Object) -> bool {
    let is_complete = stale.content().is_none_or(|content| content.is_complete());
    let insists = ask.directives.no_cache || ask.directives.max_age.is_some();
    is_complete && !insists && stale.head.freshness.serves_in_outage(clock::now())
}

fn stale_patience(ask: &CacheRequest) -> Duration {
    let is_down = ask
        .proxy
        .outages
        .0
        .lock()
        .peek(&Id::of(ask.url.site()))
        .is_some_and(|&until| clock::now() < until);
    if is_down {
        OUTAGE_TIMEOUT
    } else {
        STALE_TIMEOUT
    }
}

/// Sites that have lately kept a request waiting in vain, so that each part of a page need not wait as long.
pub struct Outages(Mutex<LruCache<Id, Millis>>);

impl Default for Outages {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(1024)))
    }
}

impl Outages {
    fn note(&self, ask: &CacheRequest, failure: &UpstreamError, since: Millis) {
        let was_long = clock::now().saturating_sub(since) > 4 * OUTAGE_TIMEOUT.as_millis() as u64;
        if was_long
            && matches!(
                failure,
                UpstreamError::ResponseTimeout
                    | UpstreamError::ConnectTimeout
                    | UpstreamError::DnsTimeout(_)
                    | UpstreamError::Dns(_)
            )
        {
            self.0
                .lock()
                .insert(Id::of(ask.url.site()), clock::now() + OUTAGE_MEMORY_MS);
        }
    }
}
