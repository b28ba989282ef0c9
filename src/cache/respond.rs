//! Makes the reply from a stored object, and says in Age and Cache-Status how it came to.

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode};

use super::draft::Draft;
use super::insert::{StoredResponse, Validators};
use super::payload::{Payload, Reply};
use super::read;
use super::request::CacheRequest;
use super::state::Cache;
use super::status::{Forward, HitReason};
use crate::base::clock;
use crate::base::traffic::Millis;
use crate::semantics::signature;
use crate::store::{Body, BodyError, Found, Object, Supply, Tier};
use crate::telemetry::access_log::{Outcome, Shareable};
use crate::telemetry::record::Served;

/// A fresh hit that needs no waiting. `None` if the body is in extents.
pub fn at_once(cache: &Cache, request: &CacheRequest, found: Found, now: Millis) -> Option<Reply> {
    let Body::Whole(body) = &found.object.body else {
        return None;
    };
    let draft = Draft::conditional(request, &found.object, hit_headers(&found.object, now));
    let response = read::whole(draft, body);
    Some(finish_hit(
        cache,
        request,
        found,
        HitReason::Fresh,
        response,
        now,
    ))
}

/// For a response that was found in the store. If the origin has to be asked for parts, it counts
/// as a miss.
pub async fn hit(
    cache: &Cache,
    request: &CacheRequest,
    found: Found,
    mut reason: HitReason,
) -> Result<Reply, BodyError> {
    let now = clock::now();
    let object = &found.object;
    // A request that comes after the head has waited at no lock, but still shares the fetch.
    let is_arriving = found.tier == Tier::Filling
        && object
            .content()
            .is_some_and(|content| !content.is_complete());
    if reason == HitReason::Fresh && is_arriving {
        reason = HitReason::Collapsed;
    }
    let draft = Draft::conditional(request, object, hit_headers(object, now));
    let (mut response, supply) = read::any(draft, cache, request, object).await?;
    if supply == Supply::HeldOrComing {
        return Ok(finish_hit(cache, request, found, reason, response, now));
    }
    let cache_status = request.settings.status.with("fwd=partial; stored");
    response
        .headers_mut()
        .append(header::CACHE_STATUS, cache_status);
    let served = Served {
        shareable: shareable(request, object, now),
        ..Served::fetched_from(object.head.source, Outcome::Miss)
    };
    Ok(Reply { response, served })
}

/// For the request that did the fetching.
pub async fn fetched(
    cache: &Cache,
    request: &CacheRequest,
    stored: Box<StoredResponse>,
    forward: Forward,
) -> Result<Reply, BodyError> {
    let StoredResponse {
        object,
        mut own_headers,
        origin_status,
        validators,
        uncached,
        interest,
    } = *stored;
    let now = clock::now();
    let is_revalidated = origin_status == StatusCode::NOT_MODIFIED;
    debug_assert!(is_revalidated || uncached.is_none());
    if is_revalidated {
        own_headers.insert(header::AGE, age(&object, now));
    }
    let draft = match validators {
        Validators::Ours => Draft::conditional(request, &object, own_headers),
        Validators::Clients => Draft::unconditional(request, &object, own_headers),
    };
    let (mut response, supply) = read::any(draft, cache, request, &object).await?;
    // The reader has an interest of its own by now.
    drop(interest);

    let cache_status = request.settings.status.fetched(forward, origin_status);
    response
        .headers_mut()
        .append(header::CACHE_STATUS, cache_status);
    // A 304 is no hit if parts had to be fetched after it.
    let outcome = if is_revalidated && supply == Supply::HeldOrComing {
        Outcome::Revalidated
    } else if !is_revalidated && validators == Validators::Ours {
        Outcome::Replaced
    } else {
        Outcome::Miss
    };
    let shareable = shareable(request, &object, now).filter(|_| uncached.is_none());
    let served = Served {
        shareable,
        uncached,
        ..Served::fetched_from(object.head.source, outcome)
    };
    Ok(Reply { response, served })
}

fn finish_hit(
    cache: &Cache,
    request: &CacheRequest,
    found: Found,
    reason: HitReason,
    mut response: Response<Payload>,
    now: Millis,
) -> Reply {
    let freshness = request.freshness_of(&found.object);
    let fresh_for_ms = (freshness.lifetime_ms as i64).saturating_sub(freshness.age_ms(now) as i64);
    let ttl = fresh_for_ms.div_euclid(1000);
    tracing::debug!(?reason, tier = ?found.tier, ttl, "serving the stored response");
    let cache_status = request.settings.status.hit(reason, found.tier, ttl);
    response
        .headers_mut()
        .append(header::CACHE_STATUS, cache_status);
    let served = Served {
        shareable: shareable(request, &found.object, now),
        ..Served::locally(reason.outcome(found.tier))
    };
    if request.is_wanted() {
        cache.store.touch(found.object, request.client_id());
    }
    Reply { response, served }
}

pub fn hit_headers(object: &Object, now: Millis) -> HeaderMap {
    let mut headers = object.head.fields.unpack();
    headers.insert(header::AGE, age(object, now));
    headers
}

fn age(object: &Object, now: Millis) -> HeaderValue {
    /// §1.2.2
    const GREATEST: u64 = 1 << 31;
    let seconds = object.head.freshness.age_ms(now) / 1000;
    seconds.min(GREATEST).into()
}

/// What the log and the learner are told of a URL that a plain GET would find stored.
fn shareable(request: &CacheRequest, object: &Object, now: Millis) -> Option<Shareable> {
    // What was asked for with credentials may not be had without them.
    if object.head.status != StatusCode::OK
        || request.method == Method::POST
        || request.has_credentials()
        || is_logged_without_query(request)
    {
        return None;
    }
    let freshness = request.freshness_of(object);
    Some(Shareable {
        // For an unstated length, the record puts in the bytes that were sent.
        size: object.length().unwrap_or(0),
        lifetime_ms: freshness.lifetime_ms,
        age_ms: freshness.age_ms(now),
        fetch_ms: object.head.fetch_ms,
        id: object.head.id(),
        validator: object.head.validator_hash(),
        version: object.head.version,
        is_per_client: object.head.is_per_client(),
    })
}

/// Such a URL names no one object, and could not be fetched ahead.
fn is_logged_without_query(request: &CacheRequest) -> bool {
    request.logged_url.query() == "?" && signature::is_signed(&request.key.text)
}
