//! Turns an origin's response into a stored object, or a 304 into a new head for one.
//!
//! What is meant for one client alone, such as Set-Cookie, never reaches the store.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::StatusCode;
use http::header::{self, HeaderMap};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::{Body as _, Frame};

use super::placement::{Placement, cacheability};
use super::request::{CacheRequest, Purpose};
use super::state::Cache;
use crate::base::traffic::Place;
use crate::semantics::freshness::Freshness;
use crate::semantics::range;
use crate::semantics::stored_fields::{stored_fields, updated_fields};
use crate::semantics::uncached::Uncached;
use crate::semantics::vary::{Codings, Selector};
use crate::store::{
    Body, FetchedRange, FillBody, FillContext, Head, Interest, Object, PackedFields, RangeSupport,
    SLICE,
};
use crate::telemetry::events::Event;
use crate::upstream::{OriginBody, UpstreamResponse};

/// A response that the request which fetched it reads from the store.
pub struct StoredResponse {
    pub object: Arc<Object>,
    /// For this client alone: with its Set-Cookie, and whatever else is not stored.
    pub own_headers: HeaderMap,
    /// As the origin sent it. The object has another after a 304, or for a 206 that is joined.
    pub origin_status: StatusCode,
    pub validators: Validators,
    /// Set if a revalidated response may no longer be stored.
    pub uncached: Option<Uncached>,
    /// Keeps a fill going until this request has its reader.
    pub interest: Option<Interest>,
}

/// Whose validators the origin was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validators {
    /// If it had any, the origin has judged them.
    Clients,
    /// They took the place of the client's, which are then ours to judge.
    Ours,
}

/// Returns as soon as the object can be found. Its body may still be arriving.
pub async fn insert(
    cache: &Cache,
    request: &CacheRequest,
    mut response: UpstreamResponse,
    placement: Placement,
    context: FillContext,
) -> Box<StoredResponse> {
    let head = stored_head(request, &mut response, &placement);
    tracing::debug!(
        lifetime_ms = head.freshness.lifetime_ms,
        length = placement.length,
        is_fragment = placement.is_fragment,
        "storing the response"
    );
    if !placement.is_fragment {
        cache.hit_for_miss.clear(request.key.id);
    }
    announce_variant(cache, request, &head);

    let origin_status = response.head.status;
    let mut interest = None;
    let object = match take_whole(response.body, placement.length) {
        Ok(whole) => {
            let object = Arc::new(Object {
                head,
                body: Body::Whole(whole),
            });
            cache.store.insert(&object, context).await;
            object
        }
        Err(body) => {
            let ranges = range_support(request, origin_status, &placement);
            let arriving = FetchedRange {
                body,
                span: placement.span,
                length: placement.length,
                ranges,
            };
            let filling = cache.store.begin_fill(head, arriving, context);
            interest = Some(filling.interest);
            filling.object
        }
    };
    Box::new(StoredResponse {
        object,
        own_headers: response.head.headers,
        origin_status,
        validators: Validators::Clients,
        uncached: None,
        interest,
    })
}

/// Also takes out of `response` the fields that described just this one message.
fn stored_head(
    request: &CacheRequest,
    response: &mut UpstreamResponse,
    placement: &Placement,
) -> Head {
    let origin = &mut response.head;
    let mut status = origin.status;
    let mut reason = origin.extensions.remove();
    // Each reply states the length of what it carries, which may be a range.
    origin.headers.remove(header::CONTENT_LENGTH);
    // A part is stored as an incomplete 200 (§3.3).
    if status == StatusCode::PARTIAL_CONTENT && !placement.is_fragment {
        status = StatusCode::OK;
        reason = None;
        origin.headers.remove(header::CONTENT_RANGE);
        range::drop_digests(&mut origin.headers);
    }
    let fetch_ms = response
        .timing
        .received
        .saturating_sub(response.timing.sent);
    Head {
        key: request.key.clone(),
        selector: Selector::of(&origin.headers, &request.headers, placement.codings),
        // Random, as it must differ from those of earlier processes and other nodes. The disk's
        // index keeps 0 for a file that it has not read.
        version: fastrand::u64(1..),
        status,
        reason,
        fields: PackedFields::of(stored_fields(&origin.headers)),
        header_case: response.header_case.take(),
        freshness: placement.freshness,
        source: response.source,
        fetch_ms: fetch_ms.try_into().unwrap_or(u32::MAX),
        is_page: request.destination.is_page(),
        place: Place::of(&request.key.text),
    }
}

/// Most bodies arrive with their head, and need no fill. Any other is given back unread.
pub fn take_whole(mut body: OriginBody, length: Option<u64>) -> Result<Bytes, FillBody> {
    let Some(length @ ..=SLICE) = length else {
        return Err(body.boxed_unsync());
    };
    let first = match body.frame().now_or_never() {
        Some(None) if length == 0 => return Ok(Bytes::new()),
        polled => polled.flatten(),
    };
    if let Some(Ok(Some(data))) = first
        .as_ref()
        .map(|frame| frame.as_ref().map(Frame::data_ref))
        && data.len() as u64 == length
        && body.is_end_stream()
    {
        // A copy, so that the store does not hold the connection's whole read buffer.
        return Ok(Bytes::copy_from_slice(data));
    }
    // The frame that was taken to look at is put back in front.
    let frames = stream::iter(first).chain(BodyStream::new(body));
    Err(StreamBody::new(frames).boxed_unsync())
}

/// What the first response shows of whether missing parts could be fetched by themselves.
fn range_support(
    request: &CacheRequest,
    status: StatusCode,
    placement: &Placement,
) -> RangeSupport {
    // A 200 to an If-Range may just mean that the client's copy is old.
    let asks_for_range = request.headers.contains_key(header::RANGE)
        && !request.headers.contains_key(header::IF_RANGE);
    match status {
        StatusCode::PARTIAL_CONTENT if !placement.is_fragment => RangeSupport::Honoured,
        StatusCode::OK if asks_for_range => RangeSupport::Ignored,
        _ => RangeSupport::Unknown,
    }
}

/// Applies a 304 to a stale object (§4.3.4).
pub async fn refresh(
    cache: &Cache,
    request: &CacheRequest,
    stale: &Arc<Object>,
    response: UpstreamResponse,
    context: FillContext,
) -> Box<StoredResponse> {
    let mut own_headers = updated_fields(&stale.head.fields.unpack(), &response.head.headers);
    let mut freshness = cacheability(request, stale.head.status, &own_headers, response.timing);
    let is_selected =
        |codings| Selector::of(&own_headers, &request.headers, codings) == stale.head.selector;
    if freshness.is_ok() && !is_selected(Codings::Any) && !is_selected(Codings::AsAsked) {
        freshness = Err(Uncached::VaryChanged);
    }
    let uncached = freshness.err();
    tracing::debug!(
        uncached = uncached.map(Uncached::name),
        "the origin has confirmed the stored response"
    );

    let mut head = stale.head.clone();
    head.fields = PackedFields::of(stored_fields(&own_headers));
    // Even what may no longer be stored answers this one request, and needs an age for that.
    head.freshness = freshness.unwrap_or(Freshness {
        received: response.timing.received,
        ..Freshness::default()
    });
    let object = Arc::new(Object {
        head,
        body: stale.body.clone(),
    });
    match uncached {
        None => {
            announce_variant(cache, request, &object.head);
            cache.store.insert(&object, context).await;
        }
        // These are about this request, and leave the stored response as good as it was.
        Some(Uncached::Authorization | Uncached::SetCookie) => {}
        Some(_) => cache.store.discard(stale),
    }
    // It has gone into the freshness, from which the reply's own Age is worked out.
    own_headers.remove(header::AGE);
    Box::new(StoredResponse {
        object,
        own_headers,
        origin_status: StatusCode::NOT_MODIFIED,
        validators: Validators::Ours,
        uncached,
        interest: None,
    })
}

/// Tells the prefetcher which request fields choose this response.
fn announce_variant(cache: &Cache, request: &CacheRequest, head: &Head) {
    if head.selector == Selector::ANY || request.purpose != Purpose::Request {
        return;
    }
    let mut named = HeaderMap::new();
    for name in head.varies_on() {
        if let Some(value) = request.headers.get(&name) {
            named.append(name, value.clone());
        }
    }
    // Packing copies the values, which would otherwise keep the connection's read buffer alive.
    let fields = Box::new(PackedFields::of(&named).unpack());
    cache.events.post(Event::Varied {
        url: request.url.id(),
        fields,
    });
}
