//! Carries out what the planner has chosen, if the client could have asked for it itself.

use bytes::Bytes;
use http::{HeaderValue, Method};
use tokio_util::sync::CancellationToken;

use super::profiles::Likeness;
use super::settings::Settings;
use crate::acl::{Principal, Route};
use crate::base::clock::LocalTime;
use crate::base::panics;
use crate::cache::{Cache, CacheRequest, Purpose, RequestHead};
use crate::plan::{Outcome, Prefetch};
use crate::proxy::SEC_PURPOSE;
use crate::semantics::url::Url;
use crate::telemetry::diagnostics::Redacted;
use crate::upstream::{ConnectOptions, Upstream};

/// An object may have grown since it was last seen, but the budget was charged for its old size.
const GROWTH_ALLOWED: u64 = 4;
/// For an object that was small, or whose size is not known.
const BYTES_ALWAYS_ALLOWED: u64 = 1 << 20;

pub async fn prefetch(
    cache: &Cache,
    upstream: &Upstream,
    settings: &Settings,
    planned: &Prefetch,
    likeness: Likeness,
    cancel: &CancellationToken,
) -> Outcome {
    let url = Redacted(&planned.url);
    tracing::debug!(client = %planned.client, %url, reason = ?planned.reason, "planned");
    let max_bytes = planned
        .size
        .saturating_mul(GROWTH_ALLOWED)
        .max(BYTES_ALWAYS_ALLOWED);
    let fetch = async {
        match admit(upstream, settings, planned, likeness).await {
            Some(request) => cache.fetch_ahead(request, max_bytes, cancel).await,
            None => Outcome::Skipped,
        }
    };
    // The planner must get its slot back, and our fault says nothing of the origin.
    let outcome = panics::catch(fetch).await.unwrap_or(Outcome::Skipped);
    tracing::debug!(?outcome, "ended");
    outcome
}

/// The rules may have been reloaded since the client's own request, so all are applied again.
async fn admit(
    upstream: &Upstream,
    settings: &Settings,
    planned: &Prefetch,
    likeness: Likeness,
) -> Option<CacheRequest> {
    let Likeness {
        client,
        mut headers,
    } = likeness;
    let url = Url::parse(&planned.url)?;
    let options = settings.cache.upstream.for_client(client);
    options.settings.access.check_client(client.address).ok()?;
    let terms = upstream
        .dialer
        .admit(&Method::GET, &url, Route::to(&url), options)
        .await
        .ok()?;
    // A rate or a quota is the client's own to spend.
    if !terms.limits.is_empty() {
        return None;
    }
    let account = upstream
        .accounts
        .open(client, url.host(), &terms, LocalTime::now());
    // Through a plain tunnel, the client would never see it.
    if url.is_secure() && !settings.intercept.intercepts(client.address, url.host()) {
        return None;
    }
    // As browsers mark theirs, so that an origin can decline it or leave it out of its counts.
    headers.insert(SEC_PURPOSE, HeaderValue::from_static("prefetch"));
    let head = RequestHead {
        method: Method::GET,
        url,
        headers,
        raw: Bytes::new(),
    };
    Some(
        CacheRequest::new(head, client, &settings.cache)
            .made_for(Purpose::Prefetch, planned.destination)
            .charged_to(account),
    )
}

/// Connects ahead of a tunnel that this client would be allowed, and that would not be decrypted.
pub async fn warm_up(upstream: &Upstream, settings: &Settings, client: Principal, site: &Url) {
    let options = ConnectOptions {
        asked: Some((&Method::CONNECT, site)),
        ..settings.cache.upstream.for_client(client)
    };
    if options
        .settings
        .access
        .check_target(client, site, Route::Tunnel)
        .is_ok()
        && !settings.intercept.intercepts(client.address, site.host())
        && upstream
            .dialer
            .judge(&Method::CONNECT, site, options)
            .await
            .is_ok()
    {
        upstream.dialer.warm_up(site, options).await;
    }
}
