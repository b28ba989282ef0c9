//! The request path: find the target, admit the client, then tunnel or ask the cache.

use std::sync::Arc;

use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{HeaderMap, Method, Response, Version};

use super::admit::{self, Identity, X_FORWARDED_FOR};
use super::body::{Payload, ReplyBody};
use super::cache::{self, CacheRequest, Purpose, without_ignored_query};
use super::client::Connection;
use super::refusal::ProxyError;
use super::report::{Report, Served};
use super::tunnel::{self, Takeover};
use super::{local, upgrade};
use crate::config::values::any_contains;
use crate::semantics::fields::{self, has_member, strip_hop_by_hop};
use crate::semantics::url::Url;
use crate::telemetry::access_log::Outcome;
use crate::upstream::Upload;

/// A response, and what the connection turns into after it.
pub type Answered = (Response<Payload>, Option<Takeover>);

pub fn handle(
    mut report: Box<Report>,
    mut head: Parts,
    upload: Upload,
) -> impl Future<Output = Response<ReplyBody>> {
    // What follows a refused CONNECT cannot be taken for a request.
    let says_close = |(name, value): (&header::HeaderName, &HeaderValue)| {
        name.as_str() == "proxy-connection" && value.as_bytes().eq_ignore_ascii_case(b"close")
    };
    let must_close = head.method == Method::CONNECT || head.headers.iter().any(says_close);
    // Unlike an `async fn`, this holds no second copy of what it is given.
    async move {
        let routed = route(&mut report, &mut head, upload).await;
        finish(report, routed, must_close)
    }
}

async fn route(
    report: &mut Report,
    head: &mut Parts,
    upload: Upload,
) -> Result<Answered, ProxyError> {
    let who = identify(report, &mut head.headers);
    let target = find_target(&report.client, head, report.setup.config.limits.url.0);
    report.url = target.clone().ok().flatten();
    admit::check_client(&report.setup.config.access, who.address)?;
    let url = match target? {
        Some(url)
            if !local::is_page(head.uri.path())
                || !Box::pin(names_proxy(&url, who, report)).await =>
        {
            url
        }
        _ => return own_page(report, head),
    };
    if report.setup.passwords.is_some() || report.client.intercepted.is_some() {
        report.user = Box::pin(user(report, &head.headers)).await?;
    }
    if admit::has_passed(&head.headers, &report.setup.pseudonym) {
        return Err(ProxyError::Loop);
    }
    let is_connect = head.method == Method::CONNECT;
    admit::check_target(
        &report.setup.config.access,
        who,
        &url,
        is_connect || report.client.intercepted.is_some(),
    )?;
    if is_connect {
        return Box::pin(tunnel::open(report, url, who, &head.headers)).await;
    }
    if count_hop(&head.method, &mut head.headers) {
        report.served.outcome = Outcome::Local;
        return Ok((
            local::own_response("text/plain", String::new(), &report.setup),
            None,
        ));
    }

    let (response, takeover);
    (response, report.served, takeover) = match (upgrade::wanted(head), ask(report, head, url, who))
    {
        (Some(protocol), ask) => Box::pin(upgrade::forward(&ask, upload, protocol)).await?,
        (None, ask) => cache::answer(ask, upload, report.started)
            .await
            .map(|(response, served)| (response, served, None))?,
    };
    Ok((response, takeover))
}

fn finish(
    mut report: Box<Report>,
    routed: Result<Answered, ProxyError>,
    mut must_close: bool,
) -> Response<ReplyBody> {
    let (mut response, takeover) = routed.unwrap_or_else(|refusal| {
        must_close |= matches!(refusal, ProxyError::BadRequest(_));
        if report.served.outcome != Outcome::Local || refusal.is_denial() {
            report.served = Served::new(
                if refusal.is_denial() {
                    Outcome::Denied
                } else {
                    Outcome::Miss
                },
                None,
            );
        }
        let target = if report.url.is_some() {
            report.target()
        } else {
            "".into()
        };
        (refusal.response(&target, &report.setup), None)
    });
    response
        .headers_mut()
        .append(header::VIA, report.setup.via.clone());
    if takeover.is_none() && (must_close || report.client.proxy.is_stopping()) {
        response
            .headers_mut()
            .insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    report.note_head(&response);
    let Some(takeover) = takeover else {
        return response.map(|payload| ReplyBody::new(payload, Some(report)));
    };
    if let Some(slot) = report.client.handover.upgrade() {
        *slot.lock() = Some((takeover, report));
    }
    response.map(|payload| ReplyBody::new(payload, None))
}

fn identify(report: &mut Report, request: &mut HeaderMap) -> Identity {
    let (client, access) = (&report.client, &report.setup.config.access);
    if any_contains(&access.forwarded_for_from, client.address) && client.intercepted.is_none() {
        report.address = admit::forwarded_client(access, client.address, request);
        request.remove(X_FORWARDED_FOR);
    }
    Identity::new(access, report.address, client.peer)
}

/// Inside a tunnel, the user is the one who opened it.
async fn user(report: &Report, request: &HeaderMap) -> Result<Option<Arc<str>>, ProxyError> {
    match (&report.client.intercepted, &report.setup.passwords) {
        (None, Some(passwords)) => {
            let credentials = request
                .get(header::PROXY_AUTHORIZATION)
                .ok_or(ProxyError::PasswordNeeded)?;
            passwords
                .check(credentials)
                .await
                .ok_or(ProxyError::PasswordNeeded)
                .map(Some)
        }
        (intercepted, _) => Ok(intercepted
            .as_ref()
            .and_then(|intercepted| intercepted.user.clone())),
    }
}

fn own_page(report: &mut Report, head: &Parts) -> Result<Answered, ProxyError> {
    let (local, path) = (report.client.local, head.uri.path());
    report.served.outcome = Outcome::Local;
    report.url = report
        .url
        .take()
        .or_else(|| Url::from_parts("http", &local.to_string(), path));
    Ok((
        local::page(path, &head.headers, local, &report.setup)?,
        None,
    ))
}

/// Takes the fields out of `head`.
fn ask(report: &mut Report, head: &mut Parts, url: Url, who: Identity) -> Arc<CacheRequest> {
    prepare_fields(head, who, report.setup.config.upstream.forwarded_for);
    report.announce(
        without_ignored_query(&url, &head.headers, &report.setup),
        &head.headers,
    );
    let purpose = if report.is_prefetch {
        Purpose::BrowserPrefetch
    } else {
        Purpose::Request
    };
    let (proxy, request) = (
        report.client.proxy.clone(),
        (head.method.clone(), url, std::mem::take(&mut head.headers)),
    );
    let mut ask = CacheRequest::new(
        proxy,
        report.setup.clone(),
        who,
        request,
        report.destination,
        purpose,
    );
    (ask.pinned_to, ask.head_text) = (
        report.client.pin(&ask.fields),
        std::mem::take(&mut report.head_text),
    );
    Arc::new(ask)
}

/// `None` for a request that is addressed to the proxy as to a web server.
fn find_target(
    client: &Connection,
    request: &Parts,
    longest: u64,
) -> Result<Option<Url>, ProxyError> {
    let (uri, is_connect) = (&request.uri, request.method == Method::CONNECT);
    let path = uri.path_and_query().map_or("", |path| path.as_str());
    let malformed = ProxyError::BadRequest("its URL has no valid host and port");
    let mut hosts = request.headers.get_all(header::HOST).iter();
    if hosts
        .next()
        .is_some_and(|first| hosts.any(|other| other != first))
    {
        return Err(ProxyError::BadRequest("it has different Host fields"));
    }
    if fields::members(&request.headers, &header::TRANSFER_ENCODING)
        .nth(1)
        .is_some()
    {
        return Err(ProxyError::BadRequest(
            "it has a transfer coding other than one `chunked`",
        ));
    }
    let url = match (&client.intercepted, uri.authority()) {
        (Some(_), _) if is_connect => {
            return Err(ProxyError::BadRequest(
                "CONNECT cannot be used inside a tunnel",
            ));
        }
        (Some(intercepted), authority) => {
            let site = &intercepted.site;
            let host = request
                .headers
                .get(header::HOST)
                .map(|host| host.to_str().unwrap_or_default());
            let agrees = |named| {
                Url::from_parts("https", named, "/")
                    .is_some_and(|named| named.site() == site.site())
            };
            if !authority
                .map(|authority| authority.as_str())
                .into_iter()
                .chain(host)
                .all(agrees)
            {
                return Err(ProxyError::Misdirected);
            }
            Url::from_parts("https", site.authority(), path)
        }
        (None, Some(authority)) if is_connect => Url::from_parts("https", authority.as_str(), "/"),
        (None, Some(_)) if !matches!(uri.scheme_str(), Some("http" | "https") | None) => {
            return Err(ProxyError::Scheme);
        }
        (None, Some(_)) => Url::from_uri(uri),
        (None, None) if is_connect => None,
        (None, None) => return Ok(None),
    };
    match url.ok_or(malformed)? {
        url if url.as_str().len() as u64 > longest => Err(ProxyError::UrlTooLong),
        url => Ok(Some(url)),
    }
}

/// A browser that already uses the proxy asks for its pages through it.
async fn names_proxy(url: &Url, who: Identity, report: &Report) -> bool {
    let trip = report.setup.trip(who, None);
    !url.is_secure()
        && report
            .client
            .proxy
            .upstream
            .is_proxy_listener(url, trip)
            .await
}

/// Counts Max-Forwards down. True if the request is to go no further (RFC 9110 §7.6.2).
fn count_hop(method: &Method, request: &mut HeaderMap) -> bool {
    if !matches!(*method, Method::OPTIONS | Method::TRACE) {
        return false;
    }
    let left = request
        .get(header::MAX_FORWARDS)
        .and_then(|value| fields::digits(value.as_bytes()));
    if let Some(left @ 1..) = left {
        request.insert(header::MAX_FORWARDS, (left - 1).into());
    }
    left == Some(0)
}

/// Makes the fields those that an origin will see. That is done before the lookup, so that a response is stored
/// under the very fields that chose it.
fn prepare_fields(head: &mut Parts, who: Identity, forwarded_for: bool) {
    let request = &mut head.headers;
    let takes_trailers = has_member(request, &header::TE, "trailers");
    strip_hop_by_hop(request);
    if takes_trailers {
        request.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    if head.version == Version::HTTP_2 {
        // RFC 9113 §8.2.3
        let crumbs: Vec<_> = request
            .get_all(header::COOKIE)
            .iter()
            .map(HeaderValue::as_bytes)
            .collect();
        if let Some(Ok(joined)) =
            (crumbs.len() > 1).then(|| HeaderValue::from_bytes(&crumbs.join(&b"; "[..])))
        {
            request.insert(header::COOKIE, joined);
        }
    }
    if forwarded_for && let Ok(address) = who.address.to_string().try_into() {
        request.insert(
            X_FORWARDED_FOR,
            fields::extended(request, &X_FORWARDED_FOR, &address),
        );
    }
}
