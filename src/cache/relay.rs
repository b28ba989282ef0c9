//! Makes the reply from a response that passes through without being stored.

use std::sync::Arc;

use http::header::{self, HeaderValue};
use http::{Response, StatusCode, Version};

use super::payload::{Payload, Reply};
use super::request::CacheRequest;
use super::resume;
use super::status::Forward;
use crate::semantics::connection_auth;
use crate::semantics::uncached::Uncached;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::record::Served;
use crate::upstream::{Upstream, UpstreamResponse};

pub fn relay(
    upstream: &Arc<Upstream>,
    request: &CacheRequest,
    response: UpstreamResponse,
    reason: Uncached,
    forward: Forward,
) -> Reply {
    tracing::debug!(reason = %reason.name(), "passing the response on without storing it");
    let UpstreamResponse {
        mut head,
        body,
        header_case,
        source,
        ..
    } = response;
    // A proxy sends its own version, whatever the origin spoke (RFC 9112 §2.3).
    head.version = Version::HTTP_11;
    if let Some(header_case) = header_case {
        head.extensions.extend(header_case.extensions());
    }
    let headers = &mut head.headers;
    let cache_status = request
        .settings
        .status
        .relayed(forward, head.status, reason);
    headers.append(header::CACHE_STATUS, cache_status);
    if head.status == StatusCode::UNAUTHORIZED && connection_auth::is_offered(headers) {
        // Browsers will not use these schemes through a proxy without it (RFC 4559 §6).
        headers.insert(
            "proxy-support",
            HeaderValue::from_static("Session-Based-Authentication"),
        );
    }
    let payload = match reason {
        // The request may have had a body, or conditions that only it could meet.
        Uncached::Method => Payload::Relayed(Box::new(body)),
        _ => resume::payload(upstream, request, &head, body),
    };
    let served = Served {
        uncached: Some(reason),
        ..Served::fetched_from(source, Outcome::Miss)
    };
    Reply {
        response: Response::from_parts(head, payload),
        served,
    }
}
