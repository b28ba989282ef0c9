//! Responses that pass through without being stored.

use futures_util::{StreamExt, TryStreamExt, future};
use http::header::{self, HeaderValue};
use http::{HeaderMap, Method, Response, StatusCode, Version};
use http_body_util::BodyExt;

use super::ask::CacheRequest;
use super::fetch::clean;
use super::{Reply, keep, serve};
use crate::proxy::body::Payload;
use crate::proxy::refusal::ProxyError;
use crate::proxy::report::Served;
use crate::semantics::range::{self, Selection};
use crate::semantics::rules::possible_keys;
use crate::semantics::storing::Uncached;
use crate::semantics::{fields, invalidation};
use crate::store::{Broken, Purge};
use crate::telemetry::access_log::Outcome;
use crate::upstream::{OriginBody, Upload, UpstreamResponse};

/// Whether an authentication scheme, perhaps followed by its parameters, signs in a whole connection.
pub fn signs_in_connection(challenge: &[u8]) -> bool {
    let scheme = challenge
        .split(|&byte| byte == b' ')
        .next()
        .unwrap_or_default();
    scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate")
}

/// Forwards a request that no stored response can answer, and invalidates what it may have changed.
pub async fn bypass(
    ask: &CacheRequest,
    upload: Upload,
    why: Uncached,
) -> Result<Reply, ProxyError> {
    let mut answer = ask.send(&ask.fields, upload).await?;
    clean(&mut answer);
    let (status, response) = (answer.head.status, &answer.head.headers);
    for url in invalidation::invalidated(&ask.method, &ask.url, status, response) {
        for key in possible_keys(&ask.setup.config.rules, url.as_str()) {
            ask.proxy.store.purge(&Purge::Url(key)).await;
        }
    }
    if ask.method == Method::POST
        && ask.pinned_to.is_none()
        && invalidation::represents(&ask.url, status, response)
        && let Ok(placement) = keep::judge(ask, &answer)
    {
        let kept = keep::store(ask, answer, placement, ask.visit()).await;
        return serve::fetched(ask, kept, "method").await;
    }
    Ok(relay(ask, answer, why, false))
}

/// `was_stale` if a stored response was being validated.
pub fn relay(
    ask: &CacheRequest,
    answer: UpstreamResponse,
    why: Uncached,
    was_stale: bool,
) -> Reply {
    let UpstreamResponse {
        mut head,
        body,
        spelling,
        source,
        ..
    } = answer;
    head.version = Version::HTTP_11;
    if let Some(spelling) = spelling {
        head.extensions.extend(spelling.extensions());
    }
    let response = &mut head.headers;
    let cache_status = match why {
        Uncached::Method if !matches!(ask.method, Method::GET | Method::HEAD) => {
            ask.setup.status_value(format_args!("fwd=method"))
        }
        _ if was_stale => ask.setup.status_value(format_args!(
            "fwd=stale; fwd-status={}; detail={}",
            head.status.as_u16(),
            why.name()
        )),
        Uncached::Rule | Uncached::RequestNoStore => ask
            .setup
            .status_value(format_args!("fwd=bypass; detail={}", why.name())),
        _ => ask.setup.uncached_status[why as usize].clone(),
    };
    response.append(header::CACHE_STATUS, cache_status);
    if head.status == StatusCode::UNAUTHORIZED
        && fields::members(response, &header::WWW_AUTHENTICATE).any(signs_in_connection)
    {
        // RFC 4559 §6: browsers will not use these schemes through a proxy without it.
        response.insert(
            "proxy-support",
            HeaderValue::from_static("Session-Based-Authentication"),
        );
    }
    let payload = match head.status {
        StatusCode::PARTIAL_CONTENT if ask.method == Method::GET => narrowed(ask, response, body),
        _ => Payload::Relayed(Box::new(body)),
    };
    (
        Response::from_parts(head, payload),
        Served {
            why: Some(why),
            ..Served::new(Outcome::Miss, Some(source))
        },
    )
}

/// Cuts a 206 down to the client's range, where more than that was asked of the origin.
fn narrowed(ask: &CacheRequest, response: &mut HeaderMap, body: OriginBody) -> Payload {
    let spans = range::delivered(response)
        .zip(range::requested(&ask.fields))
        .and_then(|((held, length), wanted)| {
            let Selection::Parts(spans) = range::select(&wanted, length) else {
                return None;
            };
            let [span] = <[_; 1]>::try_from(spans).ok()?;
            let is_inside = held.start <= span.start && span.end <= held.end && span != held;
            let is_honest =
                fields::content_length(response).is_none_or(|sent| sent == held.end - held.start);
            (is_inside && is_honest).then_some((held.start, span, length))
        });
    let Some((mut position, span, length)) = spans else {
        return Payload::Relayed(Box::new(body));
    };
    response.insert(
        header::CONTENT_RANGE,
        range::response_value(Some(&span), length),
    );
    response.remove(header::CONTENT_LENGTH);
    range::drop_digests(response);
    let size = span.end - span.start;
    let cut = body
        .into_data_stream()
        .map_err(|_| Broken)
        .try_filter_map(move |data| {
            let offset = |at: u64| at.saturating_sub(position).min(data.len() as u64) as usize;
            let wanted = data.slice(offset(span.start)..offset(span.end));
            position += data.len() as u64;
            future::ok(Some(wanted).filter(|wanted| !wanted.is_empty()))
        });
    Payload::Pieces(cut.boxed(), Some(size))
}
