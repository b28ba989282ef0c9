//! Whether a shared cache may store a response (§3).
//!
//! What keeps one client's response from another is checked first, and no rule can override it.
//! A refusal names its reason, which reaches Cache-Status, the log and the metrics.

use http::header::{self, HeaderMap};
use http::{Method, StatusCode};

use super::conditional::has_validator;
use super::directives::Directives;
use super::fields::{has_media_type, has_member, is_html};
use super::freshness::{Freshness, Timing, explicit_lifetime, heuristic_lifetime};
use super::personal::{self, sets_cookie};
use super::rules::{Mode, Treatment};
use super::uncached::Uncached;
use super::url::Url;
use super::{presets, signature};

const ENDLESS_TYPES: [&str; 2] = ["text/event-stream", "multipart/x-mixed-replace"];

/// A request and the head of its response.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub method: &'a Method,
    pub url: &'a Url,
    pub request: &'a HeaderMap,
    pub status: StatusCode,
    pub response: &'a HeaderMap,
    pub timing: Timing,
}

/// Decides whether to store a response and for how long it is fresh. `treatment` is only called
/// when needed, as matching rules costs more than all the rest. For a POST the caller checks
/// Content-Location.
pub fn cacheability(
    exchange: Exchange,
    max_heuristic_ms: u64,
    treatment: impl FnOnce() -> Treatment,
) -> Result<Freshness, Uncached> {
    let Exchange {
        method,
        url,
        request,
        status,
        response,
        timing,
    } = exchange;
    let directives = Directives::of_response(response);
    check_shareable(exchange, &directives)?;
    let treatment = treatment();
    if treatment.mode == Some(Mode::Never) {
        return Err(Uncached::Rule);
    }

    let mut only_without_cookie = false;
    let mut lifetime_ms = match explicit_lifetime(response, &directives, timing) {
        Some(stated) => stated,
        // RFC 9110 §9.3.3
        None if method == Method::POST => return Err(Uncached::Method),
        None if !directives.public && !is_cacheable_by_default(status) => {
            return Err(Uncached::Status);
        }
        None => {
            // A validator says that a page has not changed, not that it is the same for everyone.
            if is_html(response) && request.contains_key(header::COOKIE) {
                return Err(Uncached::NoLifetime);
            }
            only_without_cookie = is_html(response)
                || personal::has_query(url)
                    && !request.contains_key(header::COOKIE)
                    && !directives.public;
            let insists = directives.must_revalidate || directives.proxy_revalidate;
            if insists || personal::is_unwilling(response) || may_be_personal(exchange, &directives)
            {
                0
            } else {
                heuristic_lifetime(response, timing)
                    .unwrap_or(0)
                    .min(max_heuristic_ms)
            }
        }
    };

    let is_personal = personal::is_identified(request, response);
    // A rule must not prolong an error, a redirect, or what may have been meant for one client.
    if let Some(minimum) = treatment.min_lifetime
        && !is_personal
        && matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT)
    {
        lifetime_ms = lifetime_ms.max(minimum.millis());
    }
    let mut freshness = Freshness::new(response, &directives, timing, lifetime_ms)
        .at_most(treatment.longest_lifetime_ms());

    let lets_client_go_on = || match status {
        StatusCode::OK | StatusCode::PARTIAL_CONTENT => true,
        StatusCode::NOT_FOUND => presets::is_optional_signature(url.as_str()),
        _ => false,
    };
    // CDNs set cookies of their own on public indexes.
    freshness.outlasts_outages = treatment.outlasts_outages
        && lets_client_go_on()
        && personal::is_anonymous(request)
        && !signature::is_signed(url.query())
        && (directives.public || lifetime_ms > 0 || !sets_cookie(response));
    // What can neither be validated nor be used without validation would only take up room.
    let may_serve_stale = freshness.while_revalidate_s > 0 || freshness.if_error_s > 0;
    let needs_validation = directives.no_cache || (lifetime_ms == 0 && !may_serve_stale);
    if needs_validation && !has_validator(response) && !freshness.outlasts_outages {
        return Err(Uncached::NoLifetime);
    }
    // Two users' files may well have one date, and the origin would then answer 304 to both.
    if freshness.lifetime_ms == 0
        && may_be_personal(exchange, &directives)
        && !personal::has_telling_tag(response)
    {
        return Err(Uncached::NoLifetime);
    }
    // Only the origin can tell whether this is right for the next client, even in an outage.
    freshness.never_stale |= is_personal && lifetime_ms == 0;
    freshness.only_without_cookie = only_without_cookie;
    Ok(freshness)
}

/// Whether a response is fit for other clients, however long it lives.
pub fn is_shareable(exchange: Exchange) -> bool {
    check_shareable(exchange, &Directives::of_response(exchange.response)).is_ok()
}

/// Whether only its ETag could show that this response is the one that other clients would get.
pub fn needs_tag_to_be_shared(exchange: Exchange) -> bool {
    let directives = Directives::of_response(exchange.response);
    let stated = explicit_lifetime(exchange.response, &directives, exchange.timing);
    stated.is_none_or(|lifetime| lifetime == 0) && may_be_personal(exchange, &directives)
}

fn may_be_personal(exchange: Exchange, directives: &Directives) -> bool {
    !directives.public
        && personal::may_be_personal(exchange.url, exchange.request, exchange.response)
}

/// The conditions that no rule can override. Their order decides which reason is reported.
fn check_shareable(exchange: Exchange, directives: &Directives) -> Result<(), Uncached> {
    let Exchange {
        request,
        status,
        response,
        ..
    } = exchange;
    // Beside must-understand, no-store is meant for caches that do not know the status (§5.2.2.3).
    if directives.no_store && !directives.must_understand {
        return Err(Uncached::NoStore);
    }
    if directives.private {
        return Err(Uncached::Private);
    }
    let is_understood = status.canonical_reason().is_some();
    if is_about_the_request(status) || (directives.must_understand && !is_understood) {
        return Err(Uncached::Status);
    }
    if Directives::of_request(request).no_store {
        return Err(Uncached::RequestNoStore);
    }
    // Three directives allow sharing the response to a request with credentials (§3.5).
    let is_public = directives.public || directives.s_maxage.is_some();
    if request.contains_key(header::AUTHORIZATION) && !is_public && !directives.must_revalidate {
        return Err(Uncached::Authorization);
    }
    // §7.3 allows storing this, but a page that starts a session is often made for that session.
    if sets_cookie(response) && is_html(response) && !is_public {
        return Err(Uncached::SetCookie);
    }
    // No request could ever match it (§4.1).
    if has_member(response, &header::VARY, "*") {
        return Err(Uncached::VaryStar);
    }
    if has_media_type(response, &ENDLESS_TYPES) {
        return Err(Uncached::Stream);
    }
    Ok(())
}

/// These answer one request's conditions, range or connection, and would be wrong for the next.
fn is_about_the_request(status: StatusCode) -> bool {
    status.is_informational()
        || matches!(
            status,
            StatusCode::NOT_MODIFIED
                | StatusCode::PROXY_AUTHENTICATION_REQUIRED
                | StatusCode::PRECONDITION_FAILED
                | StatusCode::RANGE_NOT_SATISFIABLE
        )
}

/// The statuses that may be given a heuristic lifetime, as RFC 9110 §15.1 lists them.
fn is_cacheable_by_default(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use super::*;
    use crate::base::units::Span;
    use crate::semantics::testing::fields;

    const NOW: u64 = 784_111_777_000;
    const TIMING: Timing = Timing {
        sent: NOW,
        received: NOW,
        set_back: 0,
    };
    static IMAGE: LazyLock<Url> = LazyLock::new(|| Url::parse("http://a/b.png").unwrap());
    const OLD: &str = "Last-Modified: Sun, 06 Nov 1994 08:32:57 GMT";

    fn lifetime(
        request: &str,
        status: u16,
        response: &str,
        treatment: Treatment,
    ) -> Result<u64, Uncached> {
        let exchange = Exchange {
            method: &Method::GET,
            url: &IMAGE,
            request: &fields(request),
            status: StatusCode::from_u16(status).unwrap(),
            response: &fields(&response.replace("CC", "Cache-Control").replace("OLD", OLD)),
            timing: TIMING,
        };
        cacheability(exchange, 500_000, || treatment).map(|freshness| freshness.lifetime_ms / 1000)
    }

    #[test]
    fn only_what_may_be_shared_is_stored() {
        use Uncached::*;
        for (request, status, response, expected) in [
            ("", 200, "", Err(NoLifetime)),
            ("", 599, "CC: max-age=5", Ok(5)),
            ("", 599, "CC: max-age=5, must-understand", Err(Status)),
            ("", 200, "CC: max-age=5, must-understand, no-store", Ok(5)),
            ("", 200, "CC: max-age=5, No-Store", Err(NoStore)),
            ("", 200, "CC: max-age=5, private=\"x\"", Err(Private)),
            ("", 200, "CC: max-age=5, no-cache | ETag: \"a\"", Ok(0)),
            ("", 200, "CC: max-age=5, no-cache", Err(NoLifetime)),
            (
                "",
                200,
                "CC: max-age=5 | Vary: a | Vary: b, *",
                Err(VaryStar),
            ),
            ("", 412, "CC: max-age=5", Err(Status)),
            ("", 404, "OLD", Ok(100)),
            (
                "",
                200,
                "Last-Modified: Sun, 06 Nov 1983 08:32:57 GMT",
                Ok(500),
            ),
            ("", 302, "OLD", Err(Status)),
            ("", 302, "OLD | CC: public", Ok(100)),
            (
                "Cache-Control: no-store",
                200,
                "CC: max-age=5",
                Err(RequestNoStore),
            ),
            ("Authorization: x", 200, "CC: max-age=5", Err(Authorization)),
            (
                "Authorization: x",
                200,
                "CC: max-age=5, must-revalidate",
                Ok(5),
            ),
            ("Cookie: x", 200, "OLD | Content-Type: image/png", Ok(100)),
            (
                "Cookie: x",
                200,
                "OLD | Content-Type: Text/HTML; charset=utf-8",
                Err(NoLifetime),
            ),
            ("", 200, "CC: max-age=5 | Set-Cookie: a", Ok(5)),
            (
                "",
                200,
                "CC: max-age=5 | Set-Cookie: a | Content-Type: text/html",
                Err(SetCookie),
            ),
            (
                "",
                200,
                "CC: s-maxage=5 | Set-Cookie: a | Content-Type: text/html",
                Ok(5),
            ),
        ] {
            assert_eq!(
                lifetime(request, status, response, Treatment::default()),
                expected,
                "{request} / {response}"
            );
        }
    }

    #[test]
    fn a_lifetime_is_guessed_only_where_nothing_is_personal_or_unwilling() {
        const PDF: &str = "Content-Type: application/pdf";
        const PNG: &str = "Content-Type: image/png";
        let unstored = Err(Uncached::NoLifetime);
        for (path, request, response, expected) in [
            ("/a.pdf", "", PDF, Ok(100)),
            ("/a.pdf?b", "", PDF, Ok(100)),
            ("/a.pdf", "Cookie: x", PDF, unstored),
            ("/a.pdf", "Cookie: x", "ETag: \"a\"", Ok(0)),
            ("/a.pdf", "Cookie: x", "Cache-Control: public", Ok(100)),
            ("/a.pdf", "Cookie: x", "Cache-Control: max-age=0", unstored),
            (
                "/a.pdf",
                "Cookie: x",
                "Cache-Control: no-cache, max-age=9",
                unstored,
            ),
            (
                "/a.pdf",
                "Cookie: x",
                "Cache-Control: max-age=0, stale-while-revalidate=9",
                unstored,
            ),
            (
                "/a.pdf",
                "Cookie: x",
                "Cache-Control: stale-if-error=9",
                unstored,
            ),
            ("/a.pdf", "X-Api-Key: x", PDF, unstored),
            ("/a.png", "Private-Token: x", PNG, unstored),
            (
                "/a.png",
                "Authorization: x",
                "Cache-Control: must-revalidate",
                unstored,
            ),
            ("/a.png", "Cookie: x", PNG, Ok(100)),
            ("/a.css", "Cookie: x", "Content-Type: text/css", Ok(100)),
            (
                "/a.js",
                "Cookie: x",
                "Content-Type: text/javascript; charset=utf-8",
                Ok(100),
            ),
            ("/a.woff2", "Cookie: x", "Content-Type: Font/woff2", Ok(100)),
            (
                "/a.ttf",
                "Cookie: x",
                "Content-Type: application/octet-stream",
                Ok(100),
            ),
            (
                "/account/a.ttf",
                "Cookie: x",
                "Content-Type: application/json",
                unstored,
            ),
            (
                "/account/a.css",
                "Cookie: x",
                "Content-Type: application/json",
                unstored,
            ),
            ("/a.png?b", "Cookie: x", PNG, unstored),
            ("/avatar", "Cookie: x", PNG, unstored),
            (
                "/a.png",
                "Cookie: x",
                "Content-Type: image/png | Content-Disposition: inline",
                unstored,
            ),
            (
                "/a.png",
                "",
                "Content-Type: image/png | Set-Cookie: x",
                unstored,
            ),
            ("/a.png", "", "Pragma: No-Cache", Ok(0)),
            ("/a.png", "", "Pragma: private", Ok(0)),
            ("/a.png", "", "Surrogate-Control: no-store", Ok(0)),
            ("/a.png", "", "Cache-Control: must-revalidate", Ok(0)),
            ("/a.png", "", "Cache-Control: proxy-revalidate", Ok(0)),
            (
                "/a.png",
                "",
                "Pragma: no-cache | Cache-Control: max-age=5",
                Ok(5),
            ),
        ] {
            let url = Url::from_parts("http", "a", path).unwrap();
            let sent = fields(request);
            let received = fields(&format!("{OLD} | {response}"));
            let exchange = Exchange {
                url: &url,
                ..exchange(&sent, &received)
            };
            let freshness = cacheability(exchange, 500_000, Treatment::default);
            let lifetime = freshness.map(|freshness| freshness.lifetime_ms / 1000);
            assert_eq!(lifetime, expected, "{path} {request} / {response}");
        }
    }

    #[test]
    fn a_minimum_lifetime_never_shares_what_is_personal_or_passing() {
        let long = Treatment {
            min_lifetime: Some(Span::seconds(900)),
            ..Treatment::default()
        };
        for (request, status, response, expected) in [
            ("", 200, "", Ok(900)),
            ("", 200, "CC: private", Err(Uncached::Private)),
            ("", 200, "CC: no-store", Err(Uncached::NoStore)),
            ("Authorization: x", 200, "", Err(Uncached::Authorization)),
            ("Cookie: x", 200, "", Err(Uncached::NoLifetime)),
            ("", 307, "CC: max-age=5", Ok(5)),
            ("", 404, "", Err(Uncached::NoLifetime)),
        ] {
            assert_eq!(
                lifetime(request, status, response, long),
                expected,
                "{request} / {response}"
            );
        }
    }

    #[test]
    fn fuzzed_directives_dates_and_ages_never_make_a_private_response_storable() {
        let samples: [&[u8]; 3] = [
            b"max-age=60, s-maxage=\"5\", no-cache=\"a, b\", stale-if-error=9; public\n30\nSun, 06 Nov 1994 08:49:37 GMT",
            b"stale-while-revalidate=9, max-stale=7, min-fresh=1\n1, 2\nSunday, 06-Nov-94 08:49:37 GMT",
            b"must-understand\n0\nSun Nov  6 08:49:37 1994",
        ];
        crate::base::fuzz::fuzz(&samples, |input| {
            let lines = input
                .split(|&byte| byte == b'\n')
                .filter_map(|line| http::HeaderValue::from_bytes(line).ok());
            let names = [
                header::CACHE_CONTROL,
                header::AGE,
                header::EXPIRES,
                header::LAST_MODIFIED,
                header::DATE,
            ];
            let mut response: HeaderMap = names.into_iter().zip(lines.cycle()).collect();
            let judged = |response: &HeaderMap| {
                let exchange = Exchange {
                    method: &Method::GET,
                    url: &IMAGE,
                    request: &HeaderMap::new(),
                    status: StatusCode::OK,
                    response,
                    timing: TIMING,
                };
                cacheability(exchange, 1000, Treatment::default)
            };
            if let Ok(freshness) = judged(&response) {
                freshness.usable(&Directives::of_request(&response), NOW);
            }
            response.append(header::CACHE_CONTROL, "private".try_into().unwrap());
            assert!(judged(&response).is_err());
        });
    }

    /// A 200 to a GET.
    fn exchange<'a>(request: &'a HeaderMap, response: &'a HeaderMap) -> Exchange<'a> {
        Exchange {
            method: &Method::GET,
            url: &IMAGE,
            request,
            status: StatusCode::OK,
            response,
            timing: TIMING,
        }
    }

    #[test]
    fn a_posts_response_needs_a_stated_lifetime() {
        let lifetime_ms = |response| {
            let request = HeaderMap::new();
            let response = fields(response);
            let post = Exchange {
                method: &Method::POST,
                ..exchange(&request, &response)
            };
            cacheability(post, 500_000, Treatment::default).map(|freshness| freshness.lifetime_ms)
        };
        assert_eq!(lifetime_ms("Cache-Control: max-age=5"), Ok(5000));
        assert_eq!(lifetime_ms(OLD), Err(Uncached::Method));
    }

    #[test]
    fn what_may_be_served_stale_is_stored_without_lifetime_or_validator() {
        for (response, expected) in [
            ("CC: max-age=0", Err(Uncached::NoLifetime)),
            ("CC: max-age=0, stale-while-revalidate=5", Ok(0)),
            ("CC: max-age=0, stale-if-error=5", Ok(0)),
            ("CC: no-cache, stale-if-error=5", Err(Uncached::NoLifetime)),
        ] {
            assert_eq!(
                lifetime("", 200, response, Treatment::default()),
                expected,
                "{response}"
            );
        }
    }

    #[test]
    fn a_personal_exchange_without_a_lifetime_is_never_served_stale() {
        for (request, response, expected) in [
            ("", "ETag: \"a\"", false),
            ("Cookie: x", "ETag: \"a\"", true),
            ("", "ETag: \"a\" | Set-Cookie: x", true),
            (
                "Authorization: x",
                "ETag: \"a\" | Cache-Control: public",
                true,
            ),
            ("Cookie: x", "Cache-Control: max-age=5", false),
            ("", "Cache-Control: max-age=5, must-revalidate", true),
        ] {
            let request = fields(request);
            let response = fields(response);
            let freshness =
                cacheability(exchange(&request, &response), 0, Treatment::default).unwrap();
            assert_eq!(freshness.never_stale, expected, "{request:?} {response:?}");
        }
    }

    #[test]
    fn being_shareable_takes_no_lifetime() {
        for (request, response, expected) in [
            ("", "", true),
            ("", "Cache-Control: private", false),
            ("Authorization: x", "", false),
            ("", "Content-Type: text/event-stream", false),
        ] {
            let found = is_shareable(exchange(&fields(request), &fields(response)));
            assert_eq!(found, expected, "{request} / {response}");
        }
    }
}
