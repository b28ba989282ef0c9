//! Signs that a response is one user's own, or not meant to be cached, although it does not say so.
//!
//! Many origins are written as if no shared cache existed. Where one states no lifetime, these
//! signs decide whether we may guess one (§4.2.2).

use http::header::{self, HeaderMap, HeaderName};

use super::fields::{has_media_type, has_member, media_type, members};
use super::url::Url;
use crate::base::traffic::Destination;

const SCRIPT_TYPES: [&str; 4] = [
    "text/javascript",
    "application/javascript",
    "application/x-javascript",
    "application/wasm",
];

const OLD_FONT_TYPES: [&str; 3] = [
    "application/font-woff",
    "application/vnd.ms-fontobject",
    "application/octet-stream",
];

/// Whether the origin could tell who was asking, or has begun to.
pub fn is_identified(request: &HeaderMap, response: &HeaderMap) -> bool {
    !is_anonymous(request) || sets_cookie(response)
}

pub fn is_anonymous(request: &HeaderMap) -> bool {
    !request.contains_key(header::COOKIE) && !has_credentials(request)
}

/// Whether the bytes may have been chosen for that user. A browser sends a site's cookies with
/// every request, so they alone say nothing of a page's static parts.
pub fn may_be_personal(url: &Url, request: &HeaderMap, response: &HeaderMap) -> bool {
    has_credentials(request)
        || sets_cookie(response)
        || request.contains_key(header::COOKIE) && !is_static_part(url, response)
}

/// A style sheet, script, font or image by both its URL and its type, with nothing that points to
/// a program behind it.
fn is_static_part(url: &Url, response: &HeaderMap) -> bool {
    let is_of_kind = |kind: &[u8]| {
        media_type(response)
            .is_some_and(|found| found.to_ascii_lowercase().as_bytes().starts_with(kind))
    };
    let type_agrees = match Destination::from_url(url.as_str()) {
        Destination::Style => has_media_type(response, &["text/css"]),
        Destination::Script => has_media_type(response, &SCRIPT_TYPES),
        Destination::Image => is_of_kind(b"image/"),
        Destination::Font => is_of_kind(b"font/") || has_media_type(response, &OLD_FONT_TYPES),
        _ => false,
    };
    type_agrees && !has_query(url) && !response.contains_key(header::CONTENT_DISPOSITION)
}

pub fn has_query(url: &Url) -> bool {
    url.path_and_query().contains('?')
}

/// Whether the origin has asked for no caching in words that were not made for that.
pub fn is_unwilling(response: &HeaderMap) -> bool {
    const SURROGATE_CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
    has_member(response, &header::PRAGMA, "no-cache")
        || has_member(response, &header::PRAGMA, "private")
        || has_member(response, &SURROGATE_CONTROL, "no-store")
}

pub fn sets_cookie(response: &HeaderMap) -> bool {
    members(response, &header::SET_COOKIE).next().is_some()
}

/// In Authorization, or in a field of an API's own, such as X-Api-Key or Private-Token.
fn has_credentials(request: &HeaderMap) -> bool {
    const WORDS: [&str; 8] = [
        "authorization",
        "auth",
        "token",
        "apikey",
        "jfrog",
        "key",
        "session",
        "secret",
    ];
    // npm sends these whether or not anybody has signed in.
    const HARMLESS: [&str; 2] = ["npm-auth-type", "npm-session"];
    let names_credentials = |name: &HeaderName| {
        let mut words = name.as_str().split(['-', '_']);
        words.any(|word| WORDS.contains(&word)) && !HARMLESS.contains(&name.as_str())
    };
    request.keys().any(names_credentials)
}
