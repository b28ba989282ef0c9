//! Makes the reply from a response that passes through without being stored.

use std::ops::Range;

use futures_util::{StreamExt, TryStreamExt, future};
use http::header::{self, HeaderValue};
use http::{HeaderMap, Method, Response, StatusCode, Version};
use http_body_util::BodyExt;

use super::payload::{Payload, Reply};
use super::request::CacheRequest;
use super::status::Forward;
use crate::semantics::range::{self, Selection};
use crate::semantics::storing::Uncached;
use crate::semantics::{connection_auth, fields};
use crate::store::BodyError;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::record::Served;
use crate::upstream::{OriginBody, UpstreamResponse};

pub fn relay(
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
    let is_range = head.status == StatusCode::PARTIAL_CONTENT && request.method == Method::GET;
    let payload = match is_range.then(|| Narrowing::of(&request.headers, headers)) {
        Some(Some(narrowing)) => narrowing.apply(headers, body),
        _ => Payload::Relayed(Box::new(body)),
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

/// Cuts a 206 down to the client's range, where more than that was asked of the origin.
struct Narrowing {
    /// What the origin's body has of the representation.
    held: Range<u64>,
    wanted: Range<u64>,
    /// Of the whole representation.
    length: u64,
}

impl Narrowing {
    /// `None` if the response is to pass as it is: it is just what was wanted, or cannot be cut.
    fn of(request: &HeaderMap, response: &HeaderMap) -> Option<Self> {
        let (held, length) = range::delivered(response)?;
        let Selection::Parts(spans) = range::select(&range::requested(request)?, length) else {
            return None;
        };
        let [wanted] = <[_; 1]>::try_from(spans).ok()?;
        let is_inside = held.start <= wanted.start && wanted.end <= held.end && wanted != held;
        let is_honest = fields::content_length(response)
            .is_none_or(|sent| sent == held.end - held.start)
            && !fields::is_encoded(response);
        (is_inside && is_honest).then_some(Self {
            held,
            wanted,
            length,
        })
    }

    fn apply(self, response: &mut HeaderMap, body: OriginBody) -> Payload {
        let Self {
            held,
            wanted,
            length,
        } = self;
        response.insert(
            header::CONTENT_RANGE,
            range::response_value(Some(&wanted), length),
        );
        response.remove(header::CONTENT_LENGTH);
        range::drop_digests(response);

        let left = Some(wanted.end - wanted.start);
        let mut position = held.start;
        let pieces = body.into_data_stream().try_filter_map(move |data| {
            let offset = |at: u64| at.saturating_sub(position).min(data.len() as u64) as usize;
            let piece = data.slice(offset(wanted.start)..offset(wanted.end));
            position += data.len() as u64;
            future::ok((!piece.is_empty()).then_some(piece))
        });
        Payload::Pieces {
            pieces: pieces.map_err(BodyError::Upstream).boxed(),
            left,
        }
    }
}
