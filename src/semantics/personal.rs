//! Signs that a response is one user's own, or not meant to be cached, although it does not say so.
//!
//! Many origins are written as if no shared cache existed. Where one states no lifetime, these
//! signs decide whether we may guess one (§4.2.2).

use http::header::{self, HeaderMap, HeaderName};

use super::date;
use super::fields::{has_media_type, has_member, media_type, members, text};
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

/// Whether it has an ETag that could tell two users' files apart. Those of nginx, Apache and Express
/// hold only the size and the date, which files that are made in a batch may well share.
pub fn has_telling_tag(response: &HeaderMap) -> bool {
    let Some(tag) = text(response, &header::ETAG) else {
        return response.contains_key(header::ETAG);
    };
    let Some(modified) = date::in_field(response, &header::LAST_MODIFIED) else {
        return true;
    };
    // In seconds, milliseconds or microseconds. A fraction of a second does tell files apart.
    let dates = [modified / 1000, modified, modified.saturating_mul(1000)];
    let is_date = |word| u64::from_str_radix(word, 16).is_ok_and(|it| dates.contains(&it));
    !tag.split(['"', '-']).any(is_date)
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
    const WORDS: [&str; 5] = ["jfrog", "key", "user", "userid", "username"];
    /// Also at either end of a word, as in `AuthToken`.
    const STEMS: [&str; 8] = [
        "auth",
        "token",
        "apikey",
        "session",
        "secret",
        "password",
        "jwt",
        "credentials",
    ];
    /// Clients send these whether or not anybody has signed in.
    const HARMLESS: [&str; 4] = [
        "user-agent",
        "sec-fetch-user",
        "npm-auth-type",
        "npm-session",
    ];
    let is_telling = |word: &str| {
        WORDS.contains(&word)
            || STEMS
                .iter()
                .any(|it| word.starts_with(it) || word.ends_with(it))
    };
    let names_credentials = |name: &HeaderName| {
        let name = name.as_str();
        !HARMLESS.iter().any(|it| name.ends_with(it)) && name.split(['-', '_']).any(is_telling)
    };
    request.keys().any(names_credentials)
}
