//! Forwards a request just as it came, and invalidates what it may have changed (§4.4).

use http::Method;

use super::error::CacheError;
use super::payload::Reply;
use super::relay::relay;
use super::request::{CacheRequest, clean};
use super::state::Cache;
use super::status::Forward;
use super::{insert, placement, respond};
use crate::semantics::invalidation;
use crate::semantics::rules::possible_keys;
use crate::semantics::uncached::Uncached;
use crate::store::Purge;
use crate::telemetry::diagnostics::Redacted;
use crate::upstream::Upload;

pub async fn bypass(
    cache: &Cache,
    request: &CacheRequest,
    upload: Upload,
    reason: Uncached,
) -> Result<Reply, CacheError> {
    tracing::debug!(reason = %reason.name(), "bypassing the store");
    if request.directives.only_if_cached {
        return Err(CacheError::NotCached);
    }
    let mut response = request
        .send(&cache.upstream, &request.headers, upload)
        .await?;
    clean(&mut response);
    let status = response.head.status;
    let headers = &response.head.headers;
    let invalidated = invalidation::invalidated(&request.method, &request.url, status, headers);
    // A server of the client's own choosing does not speak for the name.
    for url in invalidated
        .into_iter()
        .filter(|_| request.address.is_none())
    {
        tracing::debug!(url = %Redacted(url.as_str()), "invalidating");
        for key in possible_keys(&request.settings.rules, url.as_str()) {
            cache.store.purge(&Purge::Url(key)).await;
        }
    }
    // Such a response to a POST may answer later GETs (RFC 9110 §9.3.3).
    if request.method == Method::POST
        && request.pin.is_none()
        && invalidation::represents(&request.url, status, headers)
        && let Ok(placement) = placement::place(&cache.store, request, &response)
    {
        // Begun only now, or the purge above would keep it out.
        let context = request.begin_fetch(&cache.store);
        let stored = insert::insert(cache, request, response, placement, context).await;
        return Ok(respond::fetched(cache, request, stored, Forward::Method).await?);
    }
    Ok(relay(
        &cache.upstream,
        request,
        response,
        reason,
        request.bypass_kind(),
    ))
}
