//! Whether a response is stored, and as what: a whole body, a part of it, or a fragment.
//!
//! `semantics/` says what may be stored. This adds what the store has room for and can join.

use std::ops::Range;

use http::header::{self, HeaderMap};
use http::{Method, StatusCode};
use hyper::body::Body;

use super::request::{CacheRequest, Purpose};
use crate::semantics::conditional::strong_validator;
use crate::semantics::freshness::{Freshness, Timing};
use crate::semantics::storing::{self, Exchange};
use crate::semantics::uncached::Uncached;
use crate::semantics::vary::Codings;
use crate::semantics::{connection_auth, fields, range};
use crate::services::Role;
use crate::store::{SLICE, Store};
use crate::upstream::UpstreamResponse;

pub struct Placement {
    pub freshness: Freshness,
    /// What the origin's body holds of the stored one. It ends at `u64::MAX` for a response that is
    /// not a 206.
    pub span: Range<u64>,
    /// Of the stored body.
    pub length: Option<u64>,
    /// A 206 that cannot be joined to others, and is stored as it is (§3.3).
    pub is_fragment: bool,
    /// Of the requests that it may answer.
    pub codings: Codings,
}

pub fn place(
    store: &Store,
    request: &CacheRequest,
    response: &UpstreamResponse,
) -> Result<Placement, Uncached> {
    let status = response.head.status;
    let headers = &response.head.headers;
    // It has no body with which to answer a later GET.
    if request.method == Method::HEAD {
        return Err(Uncached::Method);
    }
    // An origin may refuse a prefetch what it would give a person.
    if request.purpose != Purpose::Request && !matches!(status.as_u16(), 200 | 206) {
        return Err(Uncached::Status);
    }
    // One mirror may lack a file that the others have.
    if matches!(request.role(), Some(Role::Mirror { .. })) && !matches!(status.as_u16(), 200 | 206)
    {
        return Err(Uncached::Status);
    }
    let freshness = cacheability(request, status, headers, response.timing)?;
    // NTLM and Negotiate sign in a connection, so the request need not show whose this is.
    if connection_auth::is_offered(headers) {
        return Err(Uncached::Authorization);
    }
    if status == StatusCode::PARTIAL_CONTENT {
        return place_part(store, request, response, freshness);
    }
    let length = response.body.size_hint().exact();
    store.check_room(length)?;
    Ok(Placement {
        freshness,
        span: 0..u64::MAX,
        length,
        is_fragment: false,
        codings: Codings::AsAsked,
    })
}

/// A 206 is stored as a part of the whole if it can be, or else by itself if it is small.
fn place_part(
    store: &Store,
    request: &CacheRequest,
    response: &UpstreamResponse,
    freshness: Freshness,
) -> Result<Placement, Uncached> {
    let headers = &response.head.headers;
    let (span, length) = understood_part(response).ok_or(Uncached::Partial)?;
    let size = span.end - span.start;
    // The Content-Type that a 206 to an If-Range may leave out would be missed by later requests.
    if request.headers.contains_key(header::IF_RANGE) && !headers.contains_key(header::CONTENT_TYPE)
    {
        return Err(Uncached::Partial);
    }

    // Parts are joined only under a strong validator (§3.4).
    let is_joinable = strong_validator(headers).is_some() && store.keeps_parts(length);
    if size == length || is_joinable {
        store.check_room(Some(length))?;
        Ok(Placement {
            freshness,
            span,
            length: Some(length),
            is_fragment: false,
            codings: Codings::AsAsked,
        })
    } else if size <= SLICE {
        Ok(Placement {
            freshness,
            span: 0..size,
            length: Some(size),
            is_fragment: true,
            codings: Codings::AsAsked,
        })
    } else {
        Err(Uncached::Partial)
    }
}

/// The span that a 206 holds and the length of the whole, if its body is surely just those bytes.
pub fn understood_part(response: &UpstreamResponse) -> Option<(Range<u64>, u64)> {
    let headers = &response.head.headers;
    let (span, length) = range::delivered(headers)?;
    let has_that_size = response
        .body
        .size_hint()
        .exact()
        .is_none_or(|sent| sent == span.end - span.start);
    // Some origins cut the range from the plain file, and then compress each piece by itself.
    (has_that_size && !fields::is_encoded(headers)).then_some((span, length))
}

/// By the RFC, the operator's rules and the presets.
pub fn cacheability(
    request: &CacheRequest,
    status: StatusCode,
    response: &HeaderMap,
    timing: Timing,
) -> Result<Freshness, Uncached> {
    let mut locations = response.get_all(header::LOCATION).iter();
    if locations.any(|to| {
        request
            .settings
            .leads_to_signed(&request.url, to.as_bytes())
    }) {
        return Err(Uncached::Signed);
    }
    let exchange = Exchange {
        method: &request.method,
        url: &request.url,
        request: &request.headers,
        status,
        response,
        timing,
    };
    storing::cacheability(exchange, request.settings.max_heuristic_lifetime, || {
        request.treatment_with_presets()
    })
}
