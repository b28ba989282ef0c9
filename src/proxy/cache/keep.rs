//! Turns an origin's answer into a stored object.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use http::header::{self, HeaderMap};
use http::{Method, StatusCode};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::Body as _;

use super::ask::{CacheRequest, Purpose, feed};
use crate::base::traffic::Place;
use crate::prefetch::Event;
use crate::semantics::conditional::strong_validator;
use crate::semantics::freshness::{Freshness, Timing};
use crate::semantics::storing::{self, Exchange, Uncached, stored_fields, updated_fields};
use crate::semantics::vary::Selector;
use crate::semantics::{fields, range};
use crate::store::{Body, FillContext, Head, Interest, Object, PackedFields, SLICE};
use crate::upstream::UpstreamResponse;

/// A response that the request which fetched it reads from the store.
pub struct StoredResponse {
    pub object: Arc<Object>,
    /// For this client alone: with its Set-Cookie, and whatever else is not stored.
    pub own_fields: HeaderMap,
    pub origin_status: StatusCode,
    /// Whether our validators took the place of the client's, which are then ours to judge.
    pub was_conditional: bool,
    /// Set if a revalidated response may no longer be stored.
    pub why_not: Option<Uncached>,
    pub interest: Option<Interest>,
}

/// How a response is to be stored.
pub struct Placement {
    freshness: Freshness,
    /// What the origin's body holds of the stored one, and the stored one's length.
    span: Range<u64>,
    length: Option<u64>,
    /// A 206 that cannot be joined to others, and is stored as it is.
    pub is_fragment: bool,
}

fn judge_fields(
    ask: &CacheRequest,
    status: StatusCode,
    response: &HeaderMap,
    timing: Timing,
) -> Result<Freshness, Uncached> {
    let exchange = Exchange {
        method: &ask.method,
        request: &ask.fields,
        status,
        response,
        timing,
    };
    storing::cacheability(
        exchange,
        ask.setup.config.cache.max_heuristic_lifetime.millis(),
        || ask.treatment_with_presets(),
    )
}

pub fn judge(ask: &CacheRequest, answer: &UpstreamResponse) -> Result<Placement, Uncached> {
    let (status, response, store) = (answer.head.status, &answer.head.headers, &ask.proxy.store);
    if ask.method == Method::HEAD {
        return Err(Uncached::Method);
    }
    // An origin may refuse a prefetch what it would give a person.
    if ask.purpose != Purpose::Request && !matches!(status.as_u16(), 200 | 206) {
        return Err(Uncached::Status);
    }
    let freshness = judge_fields(ask, status, response, answer.timing)?;
    if fields::members(response, &header::WWW_AUTHENTICATE).any(super::signs_in_connection) {
        return Err(Uncached::Authorization);
    }
    let sent = answer.body.size_hint().exact();
    if status != StatusCode::PARTIAL_CONTENT {
        store.check_room(sent)?;
        return Ok(Placement {
            freshness,
            span: 0..u64::MAX,
            length: sent,
            is_fragment: false,
        });
    }
    let delivered = range::delivered(response)
        .filter(|(span, _)| sent.is_none_or(|sent| sent == span.end - span.start));
    let (span, length) = delivered.ok_or(Uncached::Partial)?;
    let is_in_slices =
        span.start.is_multiple_of(SLICE) && (span.end.is_multiple_of(SLICE) || span.end == length);
    let joins = span == (0..length)
        || is_in_slices && strong_validator(response).is_some() && store.keeps_parts(length);
    // The Content-Type that a 206 to an If-Range may leave out would be missed by later requests.
    if ask.fields.contains_key(header::IF_RANGE) && !response.contains_key(header::CONTENT_TYPE) {
        return Err(Uncached::Partial);
    }
    match span.end - span.start {
        _ if joins => store.check_room(Some(length)).map(|()| Placement {
            freshness,
            span,
            length: Some(length),
            is_fragment: false,
        }),
        size @ ..=SLICE => Ok(Placement {
            freshness,
            span: 0..size,
            length: Some(size),
            is_fragment: true,
        }),
        _ => Err(Uncached::Partial),
    }
}

pub async fn store(
    ask: &CacheRequest,
    answer: UpstreamResponse,
    placement: Placement,
    visit: FillContext,
) -> StoredResponse {
    let (
        store,
        UpstreamResponse {
            head: mut origin,
            mut body,
            spelling,
            source,
            timing,
        },
    ) = (&ask.proxy.store, answer);
    let Placement {
        freshness,
        span,
        length,
        is_fragment,
    } = placement;
    let is_joined = origin.status == StatusCode::PARTIAL_CONTENT && !is_fragment;
    origin.headers.remove(header::CONTENT_LENGTH);
    if is_joined {
        origin.headers.remove(header::CONTENT_RANGE);
        range::drop_digests(&mut origin.headers);
    }
    let head = Head {
        key: ask.key.clone(),
        selector: Selector::of(&origin.headers, &ask.fields),
        version: fastrand::u64(1..),
        status: if is_joined {
            StatusCode::OK
        } else {
            origin.status
        },
        reason: origin.extensions.remove().filter(|_| !is_joined),
        fields: PackedFields::of(&stored_fields(&origin.headers)),
        spelling,
        freshness,
        source,
        fetch_ms: timing
            .received
            .saturating_sub(timing.sent)
            .try_into()
            .unwrap_or(u32::MAX),
        is_page: ask.destination.is_page(),
        place: Place::of(&ask.key.text),
    };
    if !is_fragment {
        store.refusals.clear(ask.key.id);
    }
    note_variant(ask, &head);

    // Most bodies arrive with their head, and need no fill.
    let first = length
        .filter(|&length| length <= SLICE)
        .and_then(|_| body.frame().now_or_never());
    let whole = match &first {
        Some(Some(Ok(frame))) => frame.data_ref().map(|data| Bytes::copy_from_slice(data)),
        Some(None) => Some(Bytes::new()),
        _ => None,
    };
    let (object, interest) =
        match whole.filter(|whole| Some(whole.len() as u64) == length && body.is_end_stream()) {
            Some(whole) => {
                let object = Arc::new(Object {
                    head,
                    body: Body::Whole(whole),
                });
                store.keep(&object, visit).await;
                (object, None)
            }
            None => {
                let first =
                    futures_util::stream::iter(first.flatten().map(|frame| frame.map_err(drop)));
                let feed = StreamBody::new(first.chain(BodyStream::new(feed(body)))).boxed_unsync();
                let was_ignored = origin.status == StatusCode::OK
                    && ask.fields.contains_key(header::RANGE)
                    && !ask.fields.contains_key(header::IF_RANGE);
                let honours_ranges = (is_joined || was_ignored).then_some(is_joined);
                let (object, interest) =
                    store.begin_fill(head, (feed, span, length), honours_ranges, visit);
                (object, Some(interest))
            }
        };
    StoredResponse {
        object,
        own_fields: origin.headers,
        origin_status: origin.status,
        was_conditional: false,
        why_not: None,
        interest,
    }
}

/// Applies a 304 to a stale object.
pub async fn refresh(
    ask: &CacheRequest,
    stale: &Arc<Object>,
    answer: UpstreamResponse,
    visit: FillContext,
) -> StoredResponse {
    let store = &ask.proxy.store;
    let mut own_fields = updated_fields(&stale.head.fields.unpack(), &answer.head.headers);
    let judged =
        judge_fields(ask, stale.head.status, &own_fields, answer.timing).and_then(|freshness| {
            let still_selects = Selector::of(&own_fields, &ask.fields) == stale.head.selector;
            if still_selects {
                Ok(freshness)
            } else {
                Err(Uncached::VaryChanged)
            }
        });
    let mut head = stale.head.clone();
    head.fields = PackedFields::of(&stored_fields(&own_fields));
    head.freshness = judged.unwrap_or(Freshness {
        received: answer.timing.received,
        ..Freshness::default()
    });
    own_fields.remove(header::AGE);
    let object = Arc::new(Object {
        head,
        body: stale.body.clone(),
    });
    match judged {
        Ok(_) => {
            note_variant(ask, &object.head);
            store.keep(&object, visit).await;
        }
        // These are about this request, and leave the stored response as good as it was.
        Err(Uncached::Authorization | Uncached::SetCookie) => {}
        Err(_) => store.discard(stale),
    }
    StoredResponse {
        object,
        own_fields,
        origin_status: StatusCode::NOT_MODIFIED,
        was_conditional: true,
        why_not: judged.err(),
        interest: None,
    }
}

/// Tells the prefetcher which request fields choose this response.
fn note_variant(ask: &CacheRequest, head: &Head) {
    if head.selector != Selector::ANY && ask.purpose == Purpose::Request {
        let named = head
            .varies_on()
            .filter_map(|name| ask.fields.get(&name).map(|value| (name, value.clone())));
        ask.proxy.learner.post(Event::Varied {
            url: ask.url.id(),
            fields: Box::new(PackedFields::of(&named.collect()).unpack()),
        });
    }
}
