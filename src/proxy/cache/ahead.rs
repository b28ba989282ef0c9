//! Carries out one prefetch, under the access rules of the client that it is for.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;

use super::ask::{CacheRequest, Purpose};
use super::fetch::{Fetched, fetch};
use super::lookup::{self, Lookup};
use super::reply;
use crate::base::clock;
use crate::plan::{Outcome, Prefetch};
use crate::proxy::report::SEC_PURPOSE;
use crate::proxy::{Identity, Proxy, admit};
use crate::semantics::url::Url;
use crate::upstream::UpstreamError;

/// An object may have grown since it was last seen, but the budget was charged for its old size.
const GROWTH_ALLOWED: u64 = 4;
const BYTES_ALWAYS_ALLOWED: u64 = 1 << 20;

pub async fn prefetch(
    proxy: Arc<Proxy>,
    planned: &Prefetch,
    who: Identity,
    fields: HeaderMap,
) -> Outcome {
    let Some(ask) = admitted(proxy, planned, who, fields) else {
        return Outcome::Skipped;
    };
    let (stale, lead) = match lookup::look_up(&ask, clock::now(), &mut Vec::new()).await {
        Lookup::Usable(..) | Lookup::Filling(..) => return Outcome::Skipped,
        Lookup::Stale(stale, lead) => (Some(stale.object), lead),
        Lookup::Absent(lead) => (None, lead),
    };
    let kept = match fetch(&ask, stale.as_ref(), lead).await {
        Ok(Fetched::StoredResponse(kept)) if kept.why_not.is_none() => kept,
        Ok(Fetched::Relayed(answer, _)) if is_refusal(answer.head.status) => {
            return Outcome::Refused;
        }
        Ok(Fetched::StaleIfError(_)) => return Outcome::Refused,
        Ok(_) => return Outcome::Unshareable { bytes: 0 },
        Err(UpstreamError::Forbidden { .. } | UpstreamError::Offline) => return Outcome::Skipped,
        Err(_) => return Outcome::Failed { bytes: 0 },
    };
    if kept.origin_status == StatusCode::NOT_MODIFIED {
        return Outcome::Stored { bytes: 0 };
    }

    // Reading the body keeps its fill going, and counts it.
    let draft = reply::draft(&ask, &kept.object, HeaderMap::new(), false);
    let Ok((response, _)) = draft.with_body(&ask, &kept.object).await else {
        return Outcome::Failed { bytes: 0 };
    };
    let (mut body, mut bytes) = (response.into_body(), 0);
    while let Some(frame) = body.frame().await {
        let Ok(frame) = frame else {
            return Outcome::Failed { bytes };
        };
        bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
        if bytes
            > planned
                .size
                .saturating_mul(GROWTH_ALLOWED)
                .max(BYTES_ALWAYS_ALLOWED)
            && kept.interest.is_some()
        {
            kept.interest
                .into_iter()
                .for_each(|interest| interest.withdraw());
            return Outcome::Unshareable { bytes };
        }
    }
    Outcome::Stored { bytes }
}

fn admitted(
    proxy: Arc<Proxy>,
    planned: &Prefetch,
    who: Identity,
    mut fields: HeaderMap,
) -> Option<CacheRequest> {
    let (setup, url) = (proxy.setup.load_full(), Url::parse(&planned.url)?);
    admit::check_client(&setup.config.access, who.address).ok()?;
    admit::check_target(&setup.config.access, who, &url, url.is_secure()).ok()?;
    // Through a tunnel the client would never see it.
    if url.is_secure() && !setup.intercepts(who.address, &url) {
        return None;
    }
    fields.insert(SEC_PURPOSE, HeaderValue::from_static("prefetch"));
    let ask = CacheRequest::new(
        proxy,
        setup,
        who,
        (Method::GET, url, fields),
        planned.destination,
        Purpose::Prefetch,
    );
    lookup::bypass(&ask, false).is_none().then_some(ask)
}

fn is_refusal(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 403 | 429 | 500..)
}

/// Connects ahead of a tunnel that this client would be allowed, and that would not be intercepted.
pub async fn warm_up(proxy: Arc<Proxy>, who: Identity, site: Url) {
    let setup = proxy.setup.load_full();
    if admit::check_target(&setup.config.access, who, &site, true).is_ok()
        && !setup.intercepts(who.address, &site)
    {
        proxy.upstream.warm_up(&site, setup.trip(who, None)).await;
    }
}
