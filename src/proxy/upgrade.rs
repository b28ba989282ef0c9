//! Requests that turn their connection into another protocol, such as WebSocket.

use http::header::{self, HeaderValue};
use http::{Response, StatusCode, Version};

use super::body::Payload;
use super::cache::{self, CacheRequest};
use super::refusal::ProxyError;
use super::report::Served;
use super::tunnel::Takeover;
use crate::semantics::fields::has_member;
use crate::semantics::storing::Uncached;
use crate::telemetry::access_log::Outcome;
use crate::upstream::{Pipe, Upload};

/// The protocol that the request asks for. An offer of HTTP/2 is declined, which keeps the request cacheable.
pub fn wanted(request: &http::request::Parts) -> Option<HeaderValue> {
    let protocol = request.headers.get(header::UPGRADE)?;
    let is_asked = request.version == Version::HTTP_11
        && has_member(&request.headers, &header::CONNECTION, "upgrade");
    (is_asked && !has_member(&request.headers, &header::UPGRADE, "h2c")).then(|| protocol.clone())
}

pub async fn forward(
    ask: &CacheRequest,
    upload: Upload,
    protocol: HeaderValue,
) -> Result<(Response<Payload>, Served, Option<Takeover>), ProxyError> {
    let hop = |protocol| {
        [
            (header::CONNECTION, HeaderValue::from_static("Upgrade")),
            (header::UPGRADE, protocol),
        ]
    };
    let mut request = ask.fields.clone();
    request.extend(hop(protocol.clone()));
    let mut answer = ask.send(&request, upload).await?;
    let chosen = answer
        .head
        .headers
        .get(header::UPGRADE)
        .cloned()
        .unwrap_or(protocol);
    let origin = match answer.head.status {
        StatusCode::SWITCHING_PROTOCOLS => Some(answer.body.take_stream().await?),
        _ => None,
    };
    cache::clean(&mut answer);
    let (mut response, served) = cache::relay(ask, answer, Uncached::Method, false);
    let Some(origin) = origin else {
        return Ok((response, served, None));
    };
    response.headers_mut().extend(hop(chosen));
    Ok((
        response,
        Served::new(Outcome::Tunnel, served.source),
        Some(Takeover::Tunnel(Pipe::Layered(origin))),
    ))
}
