//! Serves a stored object, and says in Age and Cache-Status how it came to.

use http::header::{self, HeaderMap, HeaderValue};
use http::{Response, StatusCode};

use super::ask::{CacheRequest, Purpose};
use super::keep::StoredResponse;
use super::{Reply, lookup, reply};
use crate::base::clock;
use crate::base::traffic::Millis;
use crate::proxy::body::Payload;
use crate::proxy::refusal::ProxyError;
use crate::proxy::report::Served;
use crate::store::{Body, Broken, Found, Object, Tier};
use crate::telemetry::access_log::{Outcome, Shareable};
use crate::upstream::UpstreamError;

/// Why a stored response is served without asking its origin, or in spite of what that said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HitReason {
    Fresh,
    /// Fresh, after waiting for another request's fetch.
    Collapsed,
    AllowedStale,
    Offline,
    Outage,
    OriginError(StatusCode),
}

/// A hit that needs no waiting, unless the body is in slices.
pub fn at_once(ask: &CacheRequest, found: Found, now: Millis) -> Option<Reply> {
    let Body::Whole(body) = &found.object.body else {
        return None;
    };
    let response =
        reply::draft(ask, &found.object, hit_fields(&found.object, now), true).with_whole(body);
    Some(finish_hit(ask, found, HitReason::Fresh, response, now))
}

pub async fn stored(ask: &CacheRequest, found: Found, grounds: HitReason) -> Result<Reply, Broken> {
    let (object, now) = (found.object.clone(), clock::now());
    let is_arriving = found.tier == Tier::Filling
        && object
            .content()
            .is_some_and(|content| !content.is_complete());
    let grounds = if grounds == HitReason::Fresh && is_arriving {
        HitReason::Collapsed
    } else {
        grounds
    };
    let (mut response, asked_origin) = reply::draft(ask, &object, hit_fields(&object, now), true)
        .with_body(ask, &object)
        .await?;
    if !asked_origin {
        return Ok(finish_hit(ask, found, grounds, response, now));
    }
    response.headers_mut().append(
        header::CACHE_STATUS,
        ask.setup.status_value(format_args!("fwd=partial; stored")),
    );
    Ok((
        response,
        served(
            ask,
            &object,
            Served::new(Outcome::Miss, Some(object.head.source)),
            now,
        ),
    ))
}

/// Serves the request that did the fetching. `why` is RFC 9211's word for why it went to the origin.
pub async fn fetched(
    ask: &CacheRequest,
    kept: StoredResponse,
    why: &str,
) -> Result<Reply, ProxyError> {
    let StoredResponse {
        object,
        mut own_fields,
        origin_status,
        was_conditional,
        why_not,
        interest,
    } = kept;
    let (is_revalidated, now) = (origin_status == StatusCode::NOT_MODIFIED, clock::now());
    if is_revalidated {
        own_fields.insert(header::AGE, age(&object, now));
    }
    let draft = reply::draft(ask, &object, own_fields, was_conditional);
    let (mut response, asked_again) = draft
        .with_body(ask, &object)
        .await
        .map_err(|Broken| UpstreamError::Closed)?;
    drop(interest);
    let stored = if why_not.is_none() && !is_revalidated {
        "; stored"
    } else {
        ""
    };
    let cache_status = match why {
        "uri-miss" => ask.setup.stored_status.clone(),
        _ => ask.setup.status_value(format_args!(
            "fwd={why}; fwd-status={}{stored}",
            origin_status.as_u16()
        )),
    };
    response
        .headers_mut()
        .append(header::CACHE_STATUS, cache_status);
    let outcome = match (
        is_revalidated && !asked_again,
        was_conditional && !is_revalidated,
    ) {
        (true, _) => Outcome::Revalidated,
        (_, true) => Outcome::Replaced,
        _ => Outcome::Miss,
    };
    Ok((
        response,
        served(
            ask,
            &object,
            Served {
                why: why_not,
                ..Served::new(outcome, Some(object.head.source))
            },
            now,
        ),
    ))
}

fn hit_fields(object: &Object, now: Millis) -> HeaderMap {
    let mut fields = object.head.fields.unpack();
    fields.insert(header::AGE, age(object, now));
    fields
}

fn age(object: &Object, now: Millis) -> HeaderValue {
    (object.head.freshness.age_ms(now) / 1000)
        .min(1 << 31)
        .into()
}

fn finish_hit(
    ask: &CacheRequest,
    found: Found,
    grounds: HitReason,
    mut response: Response<Payload>,
    now: Millis,
) -> Reply {
    let (setup, freshness) = (&ask.setup, lookup::freshness(ask, &found.object));
    let ttl = (freshness.lifetime_ms as i64)
        .saturating_sub(freshness.age_ms(now) as i64)
        .div_euclid(1000);
    let (outcome, cache_status) = match (grounds, found.tier) {
        (HitReason::Fresh, Tier::Memory | Tier::Filling) => {
            (Outcome::MemoryHit, setup.hit_status.clone())
        }
        (HitReason::Fresh, Tier::Disk) => (
            Outcome::DiskHit,
            setup.status_value(format_args!("hit; detail=disk")),
        ),
        (HitReason::Fresh, Tier::Shared) => (
            Outcome::SharedHit,
            setup.status_value(format_args!("hit; detail=shared")),
        ),
        (HitReason::Collapsed, _) => (
            Outcome::Collapsed,
            setup.status_value(format_args!("fwd=uri-miss; collapsed")),
        ),
        (HitReason::AllowedStale, _) => (
            Outcome::StaleHit,
            setup.status_value(format_args!("hit; ttl={ttl}; detail=stale")),
        ),
        (HitReason::Offline, _) => (
            Outcome::OfflineHit,
            setup.status_value(format_args!("hit; ttl={ttl}; detail=offline")),
        ),
        (HitReason::Outage, _) => (
            Outcome::OutageHit,
            setup.status_value(format_args!(
                "fwd=stale; ttl={ttl}; detail=origin-unreachable"
            )),
        ),
        (HitReason::OriginError(status), _) => {
            let status = status.as_u16();
            (
                Outcome::OutageHit,
                setup.status_value(format_args!(
                    "fwd=stale; fwd-status={status}; ttl={ttl}; detail=stale-if-error"
                )),
            )
        }
    };
    response
        .headers_mut()
        .append(header::CACHE_STATUS, cache_status);
    let served = served(ask, &found.object, Served::new(outcome, None), now);
    if ask.purpose == Purpose::Request {
        ask.proxy.store.touch(found.object, ask.client_id());
    }
    (response, served)
}

fn served(ask: &CacheRequest, object: &Object, served: Served, now: Millis) -> Served {
    let (head, freshness) = (&object.head, lookup::freshness(ask, object));
    // What was asked for with credentials may not be had without them.
    let is_shareable = head.status == StatusCode::OK
        && served.why.is_none()
        && ask.method != http::Method::POST
        && !ask.fields.contains_key(header::AUTHORIZATION);
    let shareable = is_shareable.then(|| Shareable {
        size: object.length().unwrap_or(0),
        lifetime_ms: freshness.lifetime_ms,
        age_ms: freshness.age_ms(now),
        fetch_ms: head.fetch_ms,
    });
    Served {
        shareable,
        ..served
    }
}
