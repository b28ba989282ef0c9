//! What the cache has for a request: a closed set of answers.

use std::time::Duration;

use http::header::{self, HeaderMap};
use http::{Method, StatusCode};
use tokio_util::sync::CancellationToken;

use super::ask::{CacheRequest, Purpose};
use crate::base::traffic::{Id, Millis, Source};
use crate::semantics::conditional;
use crate::semantics::freshness::{Freshness, Usable};
use crate::semantics::range::{self, Selection};
use crate::semantics::rules::Mode;
use crate::semantics::storing::Uncached;
use crate::store::{Found, LockOutcome, Object, Tier, WritePermit};
use crate::upstream::destination;

pub enum Lookup {
    /// May be served as it is.
    Usable(Found, Usable),
    /// Another request is fetching it. There may be a stale copy meanwhile.
    Filling(CancellationToken, Option<Found>),
    /// Must be validated. With a lead, others wait for this request's fetch.
    Stale(Found, Option<WritePermit>),
    Absent(Option<WritePermit>),
}

/// Why a request has nothing to do with stored responses, if so.
pub fn bypass(ask: &CacheRequest, has_body: bool) -> Option<Uncached> {
    if !matches!(ask.method, Method::GET | Method::HEAD)
        || has_body
        || conditional::is_for_the_origin(&ask.fields)
    {
        Some(Uncached::Method)
    } else if ask.directives.no_store {
        Some(Uncached::RequestNoStore)
    } else if ask.pinned_to.is_some() {
        Some(Uncached::Authorization)
    } else {
        (ask.treatment.mode == Some(Mode::Never)).then_some(Uncached::Rule)
    }
}

pub fn freshness(ask: &CacheRequest, object: &Object) -> Freshness {
    object
        .head
        .freshness
        .at_most(ask.treatment.longest_lifetime_ms())
}

/// The common case, which needs no waiting.
pub fn fresh_in_memory(ask: &CacheRequest, now: Millis) -> Option<Found> {
    let object = ask.proxy.store.find_in_memory(&ask.key, &ask.fields)?;
    let is_fresh = freshness(ask, &object).usable(&ask.directives, now) == Usable::Fresh;
    (is_fresh && suits(ask, &object)).then_some(Found {
        object,
        tier: Tier::Memory,
    })
}

/// `waited_for` is the flight that this request has already followed, which it does not join again.
pub async fn look_up(ask: &CacheRequest, now: Millis, waited_for: &mut Vec<Id>) -> Lookup {
    const MAX_WAITS: usize = 2;
    let store = &ask.proxy.store;
    let usable = |found: &Option<Found>| {
        let found = found.as_ref()?;
        let usable = freshness(ask, &found.object).usable(&ask.directives, now);
        let will_do = usable == Usable::Fresh
            || usable != Usable::AfterValidation && ask.purpose != Purpose::Prefetch;
        will_do.then(|| Lookup::Usable(found.clone(), usable))
    };
    let mut found = store
        .find(&ask.key, &ask.fields)
        .await
        .filter(|found| suits(ask, &found.object));
    if let Some(usable) = usable(&found) {
        return usable;
    }

    let mut lead = None;
    if is_worth_collapsing(ask, found.as_ref(), now) {
        let flight = store.flight_id(&ask.key, &ask.fields);
        let may_wait = !waited_for.contains(&flight) && waited_for.len() < MAX_WAITS;
        match store.flights.join(flight) {
            LockOutcome::Wait(landed) if may_wait => {
                waited_for.push(flight);
                return Lookup::Filling(landed, found);
            }
            LockOutcome::Wait(_) => {}
            LockOutcome::WritePermit(turn) => {
                // The last leader may have landed between the search and now.
                found = store
                    .find(&ask.key, &ask.fields)
                    .await
                    .filter(|found| suits(ask, &found.object));
                let brings_body = ask.method == Method::GET
                    && (found.is_some() || !conditional::is_conditional(&ask.fields));
                lead = brings_body.then_some(turn);
            }
        }
    }
    if store.is_shared()
        && usable(&found).is_none()
        && store.refusals.recent(ask.key.id, now).is_none()
    {
        let shared = store
            .find_shared(&ask.key, &ask.fields, found.as_ref())
            .await;
        found = shared.filter(|found| suits(ask, &found.object)).or(found);
    }
    match (usable(&found), found) {
        (Some(usable), _) => usable,
        (None, Some(found)) if found.object.head.status != StatusCode::PARTIAL_CONTENT => {
            Lookup::Stale(found, lead)
        }
        (None, _) => Lookup::Absent(lead),
    }
}

fn is_worth_collapsing(ask: &CacheRequest, found: Option<&Found>, now: Millis) -> bool {
    // What must be validated on each use cannot be validated for another request.
    let needs_own_validation = found.is_some_and(|found| {
        ask.insists_on_check() || freshness(ask, &found.object).lifetime_ms == 0
    });
    ask.setup.config.cache.collapse
        && !needs_own_validation
        && !ask.directives.only_if_cached
        && !ask.fields.contains_key(header::AUTHORIZATION)
        && ask.proxy.store.refusals.recent(ask.key.id, now).is_none()
}

/// What Vary does not cover. A fill whose origin has gone silent is not joined: a new connection may do better.
fn suits(ask: &CacheRequest, object: &Object) -> bool {
    let head = &object.head;
    let may_reach = match head.source {
        Source::Origin(address) => {
            destination::check_destination(&ask.setup.config.access, ask.who.is_trusted, address)
                .is_ok()
        }
        Source::Parent(_) => ask
            .proxy
            .upstream
            .check_literal(&ask.url, ask.trip())
            .is_ok(),
    };
    let patience = if ask.insists_on_check() {
        Duration::from_millis(500)
    } else {
        Duration::from_secs(10)
    };
    may_reach
        && !object
            .content()
            .is_some_and(|content| content.is_stalled(patience))
        && !(head.freshness.only_without_cookie && ask.fields.contains_key(header::COOKIE))
        && (head.status != StatusCode::PARTIAL_CONTENT
            || ask.method == Method::GET && fragment_covers(&head.fields.unpack(), &ask.fields))
}

/// Whether a stored 206 holds all that the request asks for (§3.3).
pub fn fragment_covers(stored: &HeaderMap, request: &HeaderMap) -> bool {
    let Some(((held, length), wanted)) = range::delivered(stored).zip(range::requested(request))
    else {
        return false;
    };
    let is_held = |span: &std::ops::Range<u64>| held.start <= span.start && span.end <= held.end;
    conditional::range_applies(request, stored)
        && matches!(range::select(&wanted, length), Selection::Parts(spans) if spans.iter().all(is_held))
}
