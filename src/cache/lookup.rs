//! What the cache has for a request: a closed set of answers.

use std::io;
use std::time::Duration;

use http::{Method, StatusCode, header};

use super::lock::{LockOutcome, Waiter, WritePermit};
use super::request::{CacheRequest, Purpose};
use super::state::Cache;
use crate::base::traffic::{Id, Millis};
use crate::semantics::freshness::Usable;
use crate::semantics::rules::Mode;
use crate::semantics::uncached::Uncached;
use crate::semantics::{conditional, range};
use crate::store::{Found, Object};

/// A request waits once for its URL, and once more for its variant when the Vary is known.
const MAX_WAITS: usize = 2;
/// A fill that has had nothing for this long is not joined, as a new connection may do better.
pub const STALLED_AFTER: Duration = Duration::from_secs(10);
/// The same for a reload, which is what a user does about a stalled download.
const STALLED_AFTER_ON_RELOAD: Duration = Duration::from_millis(500);

/// With a permit, other requests wait for this one's fetch.
pub enum Lookup {
    /// May be served as it is.
    Usable(Found, Usable),
    /// Another request is fetching it. There may be a stale copy meanwhile.
    Locked {
        waiter: Waiter,
        stale: Option<Found>,
    },
    /// Must be validated.
    Stale(Found, Option<WritePermit>),
    /// Nothing is stored, or nothing that may go to this request.
    Absent(Option<WritePermit>),
}

/// Why a request has nothing to do with stored responses, if so.
pub fn bypass_reason(request: &CacheRequest) -> Option<Uncached> {
    if !matches!(request.method, Method::GET | Method::HEAD)
        || conditional::is_for_the_origin(&request.headers)
    {
        Some(Uncached::Method)
    } else if request.directives.no_store {
        Some(Uncached::RequestNoStore)
    } else if request.address.is_some() {
        Some(Uncached::OtherAddress)
    } else if request.is_signed_in_by_connection() {
        Some(Uncached::Authorization)
    } else if request.treatment.mode == Some(Mode::Never) {
        Some(Uncached::Rule)
    } else {
        None
    }
}

/// The common case, which needs no waiting.
pub fn fresh_in_memory(cache: &Cache, request: &CacheRequest, now: Millis) -> Option<Found> {
    let found = cache.store.find_in_memory(&request.key, &request.headers)?;
    let usable = request
        .freshness_of(&found.object)
        .usable(&request.directives, now);
    (usable == Usable::Fresh && suits(cache, request, &found.object)).then_some(found)
}

/// `waited_for` holds the locks that this request has waited at, where it does not wait again. An
/// error means that the disk may have a response, and cannot be read just now.
pub async fn look_up(
    cache: &Cache,
    request: &CacheRequest,
    now: Millis,
    waited_for: &mut Vec<Id>,
) -> io::Result<Lookup> {
    let mut found = find(cache, request).await?;
    if let Some(usable) = usable(request, found.as_ref(), now) {
        return Ok(usable);
    }

    // A request that has waited enough, or gains nothing by waiting, fetches without a permit.
    let mut permit = None;
    if is_worth_collapsing(cache, request, found.as_ref(), now) {
        let variant = cache.store.likely_variant(&request.key, &request.headers);
        match cache.lock.acquire(variant) {
            LockOutcome::Wait(waiter) => {
                if !waited_for.contains(&variant) && waited_for.len() < MAX_WAITS {
                    waited_for.push(variant);
                    return Ok(Lookup::Locked {
                        waiter,
                        stale: found,
                    });
                }
            }
            LockOutcome::Write(granted) => {
                // The last writer may have finished between the search and now.
                found = find(cache, request).await?;
                // Waiting for a HEAD, or for a 304 to the client's own validator, would bring
                // nothing.
                let brings_body = request.method == Method::GET
                    && (found.is_some() || !conditional::is_conditional(&request.headers));
                permit = brings_body.then_some(granted);
            }
        }
    }
    // Asked only now, under the cache lock, so that simultaneous misses share one round trip.
    if cache.store.shares(&request.key)
        && usable(request, found.as_ref(), now).is_none()
        && cache.recent_refusal(&request.key, now).is_none()
    {
        let shared = cache
            .store
            .find_shared(&request.key, &request.headers, found.as_ref())
            .await;
        found = shared
            .filter(|shared| suits(cache, request, &shared.object))
            .or(found);
    }
    if let Some(usable) = usable(request, found.as_ref(), now) {
        return Ok(usable);
    }
    Ok(match found {
        // A stored fragment is not worth validating.
        Some(stale) if stale.object.head.status != StatusCode::PARTIAL_CONTENT => {
            Lookup::Stale(stale, permit)
        }
        _ => Lookup::Absent(permit),
    })
}

async fn find(cache: &Cache, request: &CacheRequest) -> io::Result<Option<Found>> {
    let found = cache.store.find(&request.key, &request.headers).await?;
    Ok(found.filter(|found| suits(cache, request, &found.object)))
}

/// `None` if the origin must be asked before `found` is served.
fn usable(request: &CacheRequest, found: Option<&Found>, now: Millis) -> Option<Lookup> {
    let found = found?;
    let usable = request
        .freshness_of(&found.object)
        .usable(&request.directives, now);
    let will_do = match usable {
        Usable::Fresh => true,
        Usable::AfterValidation => false,
        // A prefetch is there to make it fresh.
        _ => request.purpose != Purpose::Prefetch,
    };
    will_do.then(|| Lookup::Usable(found.clone(), usable))
}

/// Whether one fetch could answer both this request and others for the same URL (§4).
fn is_worth_collapsing(
    cache: &Cache,
    request: &CacheRequest,
    found: Option<&Found>,
    now: Millis,
) -> bool {
    // What must be validated on each use cannot be validated for another request.
    let needs_own_validation = found.is_some_and(|found| {
        request.insists_on_check() || request.freshness_of(&found.object).lifetime_ms == 0
    });
    request.settings.collapses
        && !needs_own_validation
        && !request.directives.only_if_cached
        && !request.has_credentials()
        && cache.recent_refusal(&request.key, now).is_none()
}

/// Whether a response that the key and Vary have chosen may go to this request.
fn suits(cache: &Cache, request: &CacheRequest, object: &Object) -> bool {
    let objection = objection(cache, request, object);
    if let Some(objection) = objection {
        tracing::debug!("the stored response is passed over: {objection}");
    }
    objection.is_none()
}

fn objection(cache: &Cache, request: &CacheRequest, object: &Object) -> Option<&'static str> {
    let head = &object.head;
    let stalled_after = if request.insists_on_check() {
        STALLED_AFTER_ON_RELOAD
    } else {
        STALLED_AFTER
    };
    let holds_the_range = || {
        request.method == Method::GET
            && range::fragment_covers(&head.fields.unpack(), &request.headers)
    };

    let leads_to_signed = || {
        let mut locations = head.fields.lines(header::LOCATION);
        locations.any(|to| request.settings.leads_to_signed(&request.url, to))
    };
    if !cache
        .upstream
        .dialer
        .may_reach(&request.url, head.source, request.connect_options())
    {
        Some("this client may not reach its origin")
    } else if object
        .content()
        .is_some_and(|content| content.is_stalled(stalled_after))
    {
        Some("its download has stalled")
    } else if head.freshness.only_without_cookie && request.headers.contains_key(header::COOKIE) {
        Some("it is only for requests without cookies")
    } else if head.needs_decoding_for(&request.headers)
        && head.stands_in_for(&request.headers)
        && !cache.compression.may_decode(request)
    {
        Some("it is compressed, and is not to be decoded for this request")
    } else if head.status == StatusCode::PARTIAL_CONTENT && !holds_the_range() {
        Some("it is a fragment without the part that is wanted")
    } else if head.status.is_redirection() && leads_to_signed() {
        // Releases before this rule stored such redirects.
        Some("it leads to a signed URL")
    } else {
        None
    }
}
