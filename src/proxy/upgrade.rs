//! Requests that turn their connection into another protocol, such as WebSocket (RFC 9110 §7.8).

use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderValue};
use http::request::Parts;
use http::{StatusCode, Version};

use super::error::ProxyError;
use super::tunnel::{Handled, Takeover};
use crate::cache::{self, CacheRequest, Reply};
use crate::semantics::fields::has_member;
use crate::semantics::uncached::Uncached;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::record::{AccessRecord, Served};
use crate::upstream::{Pipe, Upload, Upstream};

/// The protocol that the request asks for. An offer of HTTP/2 is declined, which keeps the request
/// cacheable.
pub fn wanted(request: &Parts) -> Option<HeaderValue> {
    let protocol = request.headers.get(header::UPGRADE)?;
    let is_asked = request.version == Version::HTTP_11
        && has_member(&request.headers, &header::CONNECTION, "upgrade");
    (is_asked && !has_member(&request.headers, &header::UPGRADE, "h2c")).then(|| protocol.clone())
}

/// The store is not asked. If the origin declines, its response is passed on like any other.
pub async fn forward(
    upstream: &Arc<Upstream>,
    record: &mut AccessRecord,
    request: &CacheRequest,
    upload: Upload,
    protocol: HeaderValue,
) -> Result<Handled, ProxyError> {
    let mut headers = request.headers.clone();
    name_protocol(&mut headers, protocol.clone());
    let mut answer = request.send(upstream, &headers, upload).await?;
    // Before `clean` strips it.
    let chosen = answer.head.headers.get(header::UPGRADE).cloned();
    let source = answer.source;
    let origin = match answer.head.status {
        StatusCode::SWITCHING_PROTOCOLS => Some(answer.body.take_stream().await?),
        _ => None,
    };
    cache::clean(&mut answer);
    let Reply {
        mut response,
        served,
    } = cache::relay(
        upstream,
        request,
        answer,
        Uncached::Method,
        request.bypass_kind(),
    );
    let Some(origin) = origin else {
        record.served = served;
        return Ok(response.into());
    };
    tracing::debug!("the origin has switched protocols");
    name_protocol(response.headers_mut(), chosen.unwrap_or(protocol));
    record.served = Served::fetched_from(source, Outcome::Tunnel);
    Ok(Handled {
        response,
        takeover: Some(Takeover::Tunnel(Pipe::Layered(origin))),
    })
}

/// Both fields are hop-by-hop, so they have been stripped.
fn name_protocol(headers: &mut HeaderMap, protocol: HeaderValue) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, protocol);
}
