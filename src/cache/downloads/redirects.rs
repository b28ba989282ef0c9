//! Sends a download's request, and follows a registry's redirects in the client's place.
//!
//! The bytes then arrive in the answer to the request that the registry admitted, and no signature
//! reaches the client or a log. A redirect that we cannot follow is passed on, so the client fares
//! as it would alone.

use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderName};
use http::{Method, StatusCode};

use super::exchange::{HasStatus, dismiss};
use crate::acl::Route;
use crate::cache::error::CacheError;
use crate::cache::payload::Reply;
use crate::cache::relay::relay;
use crate::cache::request::{CacheRequest, clean};
use crate::cache::status::Forward;
use crate::semantics::fields;
use crate::semantics::uncached::Uncached;
use crate::semantics::url::Url;
use crate::services::Role;
use crate::store::BodyError;
use crate::upstream::{Upload, Upstream, UpstreamError, UpstreamResponse};

const MAX_REDIRECTS: usize = 5;

/// The fields that go on to another site. Credentials are not among them.
const PASSED_ON: [&str; 8] = [
    "accept",
    "accept-encoding",
    "range",
    "if-range",
    "user-agent",
    "via",
    "cdn-loop",
    "x-forwarded-for",
];

/// The fields of another site's answer that the client gets as the registry's.
const TAKEN_OVER: [&str; 9] = [
    "accept-ranges",
    "content-encoding",
    "content-length",
    "content-range",
    "content-type",
    "date",
    "docker-content-digest",
    "etag",
    "last-modified",
];

pub struct Answer {
    pub response: UpstreamResponse,
    /// The request that it answers, which is the client's own unless a redirect was followed.
    pub request: CacheRequest,
    /// Why the response is a redirect that was not followed to its end.
    pub failure: Option<BodyError>,
}

/// On a response: why it is a redirect that was not followed, in words.
#[derive(Clone)]
pub struct NotFollowed(pub String);

impl HasStatus for Answer {
    fn status(&self) -> StatusCode {
        match self.failure {
            Some(BodyError::Status(status)) => status,
            _ => self.response.head.status,
        }
    }
}

impl Answer {
    pub fn relay(self, upstream: &Arc<Upstream>, reason: Uncached) -> Reply {
        let reason = match self.response.head.status.as_u16() {
            200 | 206 => reason,
            _ => Uncached::Status,
        };
        let mut reply = relay(
            upstream,
            &self.request,
            self.response,
            reason,
            Forward::UriMiss,
        );
        if let Some(cause) = self.failure {
            let extensions = reply.response.extensions_mut();
            extensions.insert(NotFollowed(cause.to_string()));
        }
        reply
    }

    pub fn location(&self) -> Option<Url> {
        let head = &self.response.head;
        location(&self.request.url, head.status, &head.headers)
    }
}

/// Where a redirect leads.
pub fn location(url: &Url, status: StatusCode, response: &HeaderMap) -> Option<Url> {
    let location = fields::text(response, &header::LOCATION)?;
    url.join(location)
        .filter(|_| matches!(status.as_u16(), 301..=303 | 307 | 308))
}

/// `headers` take the place of the request's own. The answer to a HEAD is given as it is.
pub async fn send(
    upstream: &Upstream,
    request: &CacheRequest,
    method: Method,
    headers: HeaderMap,
) -> Result<Answer, CacheError> {
    let mut request = request.clone();
    request.method = method;
    request.headers = headers;
    let mut first = send_once(upstream, request).await?;
    let is_followed = first.request.method == Method::GET
        && matches!(first.request.role(), Some(Role::Registry(_)));
    if let Some(next) = first.location().filter(|_| is_followed) {
        match Box::pin(follow(upstream, first.request.clone(), next)).await {
            Ok(last) => {
                dismiss(first.response.body).await;
                return Ok(last);
            }
            Err(cause) => {
                tracing::debug!(%cause, "the redirect is passed on");
                first.failure = Some(cause);
            }
        }
    }
    Ok(first)
}

async fn send_once(upstream: &Upstream, request: CacheRequest) -> Result<Answer, UpstreamError> {
    let mut response = request
        .send(upstream, &request.headers, Upload::default())
        .await?;
    clean(&mut response);
    Ok(Answer {
        response,
        request,
        failure: None,
    })
}

async fn follow(
    upstream: &Upstream,
    mut request: CacheRequest,
    mut next: Url,
) -> Result<Answer, BodyError> {
    for _ in 0..MAX_REDIRECTS {
        // The client takes our answer to have come over TLS.
        if request.url.is_secure() && !next.is_secure() {
            return Err(BodyError::Unshareable);
        }
        let options = request.connect_options();
        upstream
            .dialer
            .admit(&Method::GET, &next, Route::to(&next), options)
            .await?;
        if next.site() != request.url.site() {
            request.headers = only(&request.headers, &PASSED_ON);
        }
        request.url = next;

        let mut answer = send_once(upstream, request).await?;
        let head = &mut answer.response.head;
        if matches!(head.status.as_u16(), 200 | 206) {
            head.headers = only(&head.headers, &TAKEN_OVER);
            // A cache after us must not give it to those whom the registry has not admitted.
            let private = header::HeaderValue::from_static("private");
            head.headers.insert(header::CACHE_CONTROL, private);
            return Ok(answer);
        }
        let status = head.status;
        next = answer.location().ok_or(BodyError::Status(status))?;
        request = answer.request;
        dismiss(answer.response.body).await;
    }
    Err(BodyError::Incomplete)
}

pub fn only(fields: &HeaderMap, names: &[&str]) -> HeaderMap {
    let is_named = |name: &HeaderName| names.contains(&name.as_str());
    let kept = fields.iter().filter(|(name, _)| is_named(name));
    kept.map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}
