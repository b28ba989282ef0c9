//! Goes to the origin for a request that the store could not answer, and decides what becomes of
//! the response.
//!
//! The client's request may be changed in two ways: our validators replace its own, and gzip is
//! asked for where it asks for no coding. If the origin takes a change badly, the request is sent again
//! without it, so the client never fares worse than it would have alone.

use std::borrow::Cow;
use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, StatusCode};

use super::compression;
use super::insert::{self, StoredResponse, Validators};
use super::lock::WritePermit;
use super::placement::{self, Placement};
use super::request::{CacheRequest, Purpose, clean};
use super::state::Cache;
use crate::base::traffic::Source;
use crate::semantics::uncached::Uncached;
use crate::semantics::{coding, conditional, fields, range};
use crate::store::Object;
use crate::upstream::{Upload, UpstreamError, UpstreamResponse};

static GZIP: HeaderValue = HeaderValue::from_static("gzip");

pub enum Fetched {
    /// Stored or being stored, so it can be read like a hit.
    Stored(Box<StoredResponse>),
    /// To be passed on to this client alone. Its body is still unread.
    Uncached(Box<UpstreamResponse>, Uncached),
    /// An error in whose place the stale copy may be served.
    StaleIfError(StatusCode),
}

/// The permit is given up on return, when the response can be found or is known not to be stored.
/// `stale` is the stored response that this is to confirm or replace.
pub async fn fetch(
    cache: &Cache,
    request: &CacheRequest,
    stale: Option<&Arc<Object>>,
    permit: Option<WritePermit>,
) -> Result<Fetched, UpstreamError> {
    // Before anything is sent, so that a purge from now on keeps the response out.
    let context = request.begin_fetch(&cache.store);
    let stored_fields = stale.map(|stale| stale.head.fields.unpack());
    let mut validating = stored_fields
        .as_ref()
        .filter(|stored| conditional::has_validator(stored));
    let mut asks_for_gzip = cache.compression.is_worth_asking(request);

    // Each repeat takes back one of the two changes, so there are two at most.
    loop {
        tracing::debug!(
            is_validating = validating.is_some(),
            asks_for_gzip,
            "fetching"
        );
        let mut headers = with_validators(request, stale, validating);
        let codings = asks_for_gzip.then_some(&GZIP);
        let mut response = request
            .send_accepting(&cache.upstream, &headers, codings, Upload::default())
            .await?;
        clean(&mut response);
        let status = response.head.status;

        if let (Some(stale), Some(stored)) = (stale, validating) {
            let is_not_modified = status == StatusCode::NOT_MODIFIED;
            if is_not_modified && !conditional::confirms(&response.head.headers, stored) {
                tracing::debug!("the 304 is for another response than the stored one");
                cache.store.discard(stale);
                validating = None;
                continue;
            }
            if matches!(status.as_u16(), 400 | 412 | 501) {
                tracing::debug!("the origin may have taken our validators badly");
                validating = None;
                continue;
            }
            if is_not_modified || head_confirms(request, &response, stale, stored) {
                let refreshed = Box::pin(insert::refresh(cache, request, stale, response, context));
                return Ok(Fetched::Stored(refreshed.await));
            }
        }
        // Before `place`, so that an error which may be stored does not displace the stale copy.
        if stale.is_some_and(|stale| may_replace_error(request, &response, stale)) {
            return Ok(Fetched::StaleIfError(status));
        }

        if asks_for_gzip && !compression::is_fit_answer(request, &response) {
            tracing::debug!("the response to our wish for gzip will not do for this client");
            cache.compression.stop_asking(request);
            asks_for_gzip = false;
            // They may be those of a coded copy, which this client can no longer be given.
            validating = None;
            continue;
        }

        let placement = placement::place(&cache.store, request, &response)
            .and_then(|placed| check_fragment(placed, request, &response, stale));
        let mut placement = match placement {
            Ok(placement) => placement,
            Err(reason) => {
                note_refusal(cache, request, &response, reason, stale);
                return Ok(Fetched::Uncached(Box::new(response), reason));
            }
        };
        if let Some(codings) = codings {
            headers
                .to_mut()
                .insert(header::ACCEPT_ENCODING, codings.clone());
        }
        placement.codings = compression::codings_served(request, &headers, &response);
        // Only now, as the origin's own Vary is a sign of what may be decoded.
        coding::state_negotiation(&headers, &mut response.head.headers);
        let mut stored =
            Box::pin(insert::insert(cache, request, response, placement, context)).await;
        if validating.is_some() {
            stored.validators = Validators::Ours;
        }
        // As another variant it has not been displaced, and might be found first again.
        if let Some(stale) = stale.filter(|stale| stale.head.id() != stored.object.head.id()) {
            cache.store.discard(stale);
        }
        if let Some(permit) = permit {
            permit.release_to(stored.interest.as_ref());
        }
        return Ok(Fetched::Stored(stored));
    }
}

fn with_validators<'a>(
    request: &'a CacheRequest,
    stale: Option<&Arc<Object>>,
    validating: Option<&HeaderMap>,
) -> Cow<'a, HeaderMap> {
    let mut headers = Cow::Borrowed(&request.headers);
    if let Some(stored) = validating {
        conditional::ask_if_changed(headers.to_mut(), stored);
        // An origin that goes by the date alone would confirm another user's file.
        if stale.is_some_and(|stale| stale.head.freshness.is_always_validated())
            && stored.contains_key(header::ETAG)
        {
            headers.to_mut().remove(header::IF_MODIFIED_SINCE);
        }
    }
    headers
}

/// A fragment is stored only if it answers this request, and displaces nothing whole.
fn check_fragment(
    placement: Placement,
    request: &CacheRequest,
    response: &UpstreamResponse,
    stale: Option<&Arc<Object>>,
) -> Result<Placement, Uncached> {
    let is_useful =
        || stale.is_none() && range::fragment_covers(&response.head.headers, &request.headers);
    if placement.is_fragment && !is_useful() {
        return Err(Uncached::Partial);
    }
    Ok(placement)
}

/// A 200 to a HEAD is as good as a 304 if its validators and length are those stored (§4.3.5).
fn head_confirms(
    request: &CacheRequest,
    response: &UpstreamResponse,
    stale: &Object,
    stored: &HeaderMap,
) -> bool {
    let new = &response.head.headers;
    request.method == Method::HEAD
        && response.head.status == stale.head.status
        && new.get(header::ETAG) == stored.get(header::ETAG)
        && new.get(header::LAST_MODIFIED) == stored.get(header::LAST_MODIFIED)
        && fields::content_length(new).is_none_or(|length| Some(length) == stale.length())
}

/// Whether the stale copy may be served in the place of this response (RFC 5861 §4).
fn may_replace_error(request: &CacheRequest, response: &UpstreamResponse, stale: &Object) -> bool {
    let freshness = stale.head.freshness;
    let now = response.timing.received;
    let head = &response.head;
    // A parent reports an outage beyond it as an error of its own.
    let is_parents_own = matches!(response.source, Source::Parent(_))
        && matches!(head.status.as_u16(), 502..=504)
        && (head.headers.contains_key("proxy-status")
            || head.headers.contains_key("x-squid-error"));
    freshness.replaces_error(head.status, &request.directives, now)
        || is_parents_own && freshness.serves_in_outage(now)
}

/// Acts on what says something of the URL, and not just of this request or this moment.
fn note_refusal(
    cache: &Cache,
    request: &CacheRequest,
    response: &UpstreamResponse,
    reason: Uncached,
    stale: Option<&Arc<Object>>,
) {
    let status = response.head.status.as_u16();
    // These answer the request's conditions, credentials or range, or tell of passing trouble.
    if matches!(status, 304 | 401 | 403 | 408 | 412 | 416 | 429 | 500..)
        || matches!(
            reason,
            Uncached::Authorization | Uncached::Busy | Uncached::Partial
        )
    {
        return;
    }
    // A HEAD or a prefetch may go unstored for reasons that a client's GET would not meet.
    if request.method == Method::GET && request.purpose == Purpose::Request {
        cache
            .hit_for_miss
            .note(request.key.id, reason, response.timing.received);
    }
    if let Some(stale) = stale {
        cache.store.discard(stale);
    }
}
