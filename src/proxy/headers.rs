//! What a request's fields say of it, and what they must become before an origin sees them.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, Version};
use hyper::body::Body;

use crate::acl::X_FORWARDED_FOR;
use crate::base::traffic::Destination;
use crate::semantics::fields::{self, has_member, strip_hop_by_hop};
use crate::semantics::url::Url;
use crate::upstream::Upload;

pub const SEC_PURPOSE: HeaderName = HeaderName::from_static("sec-purpose");
const SEC_FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");

/// Leaves what is meant for the origin (RFC 9110 §7.6.1).
pub fn prepare_for_origin(request: &mut Parts, upload: &Upload) {
    let headers = &mut request.headers;
    // gRPC servers insist on it, and trailers are passed on.
    let takes_trailers = has_member(headers, &header::TE, "trailers");
    strip_hop_by_hop(headers);
    if takes_trailers {
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
    }
    if request.version == Version::HTTP_2 {
        join_cookies(headers);
        // Over HTTP/1.1 the client would have stated it, and some origins insist (RFC 9110 §8.6).
        let expects_content = matches!(request.method, Method::POST | Method::PUT | Method::PATCH);
        if expects_content && upload.is_end_stream() {
            headers.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
        }
    }
}

/// RFC 9113 §8.2.3
fn join_cookies(headers: &mut HeaderMap) {
    let crumbs: Vec<_> = headers
        .get_all(header::COOKIE)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if crumbs.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

pub fn add_forwarded_for(headers: &mut HeaderMap, client: IpAddr) {
    if let Ok(address) = client.to_string().try_into() {
        let listed = fields::extended(headers, &X_FORWARDED_FOR, &address);
        headers.insert(X_FORWARDED_FOR, listed);
    }
}

/// Old clients say this to a proxy in the place of `Connection: close`.
pub fn says_proxy_close(headers: &HeaderMap) -> bool {
    // A request has few fields, so a scan is cheaper than hashing a name that is not a standard
    // one.
    headers.iter().any(|(name, value)| {
        name.as_str() == "proxy-connection" && value.as_bytes().eq_ignore_ascii_case(b"close")
    })
}

/// Whether a browser is fetching ahead on its own account.
pub fn is_prefetch(headers: &HeaderMap) -> bool {
    headers.iter().any(|(name, value)| {
        matches!(name.as_str(), "sec-purpose" | "purpose")
            && value.as_bytes().starts_with(b"prefetch")
    })
}

/// Without its query, which may be a secret.
pub fn referrer(headers: &HeaderMap) -> Option<Arc<str>> {
    let url = Url::parse(fields::text(headers, &header::REFERER)?)?;
    url.as_str().split('?').next().map(Arc::from)
}

/// Browsers send Sec-Fetch-Dest to secure origins only, so Accept and then the URL stand in for it.
pub fn destination(url: &Url, headers: &HeaderMap) -> Destination {
    if let Some(stated) = fields::text(headers, &SEC_FETCH_DEST).and_then(Destination::from_name) {
        return stated;
    }
    let accept = headers
        .get(header::ACCEPT)
        .map_or(&[][..], HeaderValue::as_bytes);
    if accept.starts_with(b"text/html") {
        return Destination::Document;
    } else if accept.starts_with(b"text/css") {
        return Destination::Style;
    } else if accept.starts_with(b"image/") {
        return Destination::Image;
    }
    let guess = Destination::from_path(url.path());
    // A browser that wanted a page would have said so.
    let is_from_script = || {
        accept == b"*/*"
            && headers.contains_key(header::REFERER)
            && headers.contains_key(header::ACCEPT_LANGUAGE)
    };
    if guess.is_page() && is_from_script() {
        Destination::default()
    } else {
        guess
    }
}
