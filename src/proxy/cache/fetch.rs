//! Going to the origin for a request that the cache could not answer, and deciding what to do with the answer.

use std::borrow::Cow;
use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, StatusCode};

use super::ask::{CacheRequest, Purpose};
use super::keep::{self, StoredResponse};
use super::lookup::fragment_covers;
use crate::base::clock;
use crate::base::traffic::Source;
use crate::semantics::range::{self, Wanted};
use crate::semantics::storing::Uncached;
use crate::semantics::{conditional, date, fields};
use crate::store::{Object, WritePermit, aligned};
use crate::upstream::{Upload, UpstreamError, UpstreamResponse};

pub enum Fetched {
    /// Stored or being stored, so it can be read like a hit.
    StoredResponse(StoredResponse),
    Relayed(Box<UpstreamResponse>, Uncached),
    /// An error in whose place the stale copy may be served.
    StaleIfError(StatusCode),
}

/// Makes a response's fields fit to pass on.
pub fn clean(answer: &mut UpstreamResponse) {
    let response = &mut answer.head.headers;
    // Several lengths are known to agree by now. The next hop gets one.
    let mut lines = response.get_all(header::CONTENT_LENGTH).iter();
    let is_list = lines
        .next()
        .is_some_and(|first| first.as_bytes().contains(&b',') || lines.next().is_some());
    if is_list && let Some(length) = fields::content_length(response) {
        response.insert(header::CONTENT_LENGTH, length.into());
    }
    fields::strip_hop_by_hop(response);
    if !response.contains_key(header::DATE) {
        response.extend(date::format(answer.timing.received).map(|now| (header::DATE, now)));
    }
}

/// The lead is given up once the response can be found, or is known not to be stored.
pub async fn fetch(
    ask: &CacheRequest,
    stale: Option<&Arc<Object>>,
    _lead: Option<WritePermit>,
) -> Result<Fetched, UpstreamError> {
    let (store, visit) = (&ask.proxy.store, ask.visit());
    let stored = stale.map(|stale| stale.head.fields.unpack());
    let (mut validating, mut may_widen) = (
        stored
            .as_ref()
            .filter(|stored| conditional::has_validator(stored)),
        true,
    );
    // Each repeat takes back one change to the client's request, so there are at most two.
    loop {
        let widened = widened_range(ask)
            .filter(|range| may_widen && ask.fields.get(header::RANGE) != Some(range));
        let (mut request, is_widened) = (Cow::Borrowed(&ask.fields), widened.is_some());
        if let Some(stored) = validating {
            conditional::ask_if_changed(request.to_mut(), stored);
        }
        if let Some(range) = widened {
            request.to_mut().insert(header::RANGE, range);
        }
        let mut answer = ask.send(&request, Upload::default()).await?;
        clean(&mut answer);
        let status = answer.head.status;

        if let Some(stale) = stale {
            match validating {
                Some(stored)
                    if status == StatusCode::NOT_MODIFIED
                        && !conditional::confirms(&answer.head.headers, stored) =>
                {
                    store.discard(stale);
                    validating = None;
                    continue;
                }
                Some(stored)
                    if status == StatusCode::NOT_MODIFIED
                        || describes_same(ask, &answer, stale, stored) =>
                {
                    return Ok(Fetched::StoredResponse(
                        Box::pin(keep::refresh(ask, stale, answer, visit)).await,
                    ));
                }
                _ if is_excusable(ask, &answer, stale) => return Ok(Fetched::StaleIfError(status)),
                _ => {}
            }
        }

        let is_partial = status == StatusCode::PARTIAL_CONTENT;
        let placement = keep::judge(ask, &answer);
        let stands_alone = placement
            .as_ref()
            .is_ok_and(|placement| !placement.is_fragment);
        let answers_the_client = if is_partial {
            // One range can be cut from the response as it passes.
            stands_alone || has_one_range(ask) && fragment_covers(&answer.head.headers, &ask.fields)
        } else {
            // If the first of several ranges lies past the end, the others may not.
            !matches!(status.as_u16(), 400 | 403)
                && (status != StatusCode::RANGE_NOT_SATISFIABLE || has_one_range(ask))
        };
        if is_widened && is_partial && !stands_alone {
            store
                .refusals
                .note(ask.key.id, Uncached::Partial, answer.timing.received);
        }
        if is_widened && !answers_the_client {
            may_widen = false;
            continue;
        }
        return Ok(match placement {
            Ok(placement)
                if !placement.is_fragment
                    || stale.is_none() && fragment_covers(&answer.head.headers, &ask.fields) =>
            {
                let was_conditional = validating.is_some();
                Fetched::StoredResponse(StoredResponse {
                    was_conditional,
                    ..Box::pin(keep::store(ask, answer, placement, visit)).await
                })
            }
            refused => {
                let why = refused.err().unwrap_or(Uncached::Partial);
                note_refusal(ask, &answer, why, stale);
                Fetched::Relayed(Box::new(answer), why)
            }
        });
    }
}

/// Whole slices to ask for instead of the client's first range, so that the answer can be joined to others.
fn widened_range(ask: &CacheRequest) -> Option<HeaderValue> {
    let &Wanted::From { start, end } = range::requested(&ask.fields)?.first()? else {
        return None;
    };
    let store = &ask.proxy.store;
    // Some schemes sign the Range field.
    let is_useful = ask.method == Method::GET
        && !ask.fields.contains_key(header::AUTHORIZATION)
        && store.keeps_parts(0)
        && store.refusals.recent(ask.key.id, clock::now()).is_none();
    is_useful.then(|| range::request_value(&aligned(&(start..end))))
}

fn has_one_range(ask: &CacheRequest) -> bool {
    range::requested(&ask.fields).is_some_and(|wanted| wanted.len() == 1)
}

/// A 200 to a HEAD is as good as a 304 if its validators and length are those stored (§4.3.5).
fn describes_same(
    ask: &CacheRequest,
    answer: &UpstreamResponse,
    stale: &Object,
    old: &HeaderMap,
) -> bool {
    let new = &answer.head.headers;
    ask.method == Method::HEAD
        && answer.head.status == stale.head.status
        && [header::ETAG, header::LAST_MODIFIED]
            .iter()
            .all(|name| new.get(name) == old.get(name))
        && fields::content_length(new).is_none_or(|length| Some(length) == stale.length())
}

fn is_excusable(ask: &CacheRequest, answer: &UpstreamResponse, stale: &Object) -> bool {
    let (freshness, now, status) = (
        stale.head.freshness,
        answer.timing.received,
        answer.head.status,
    );
    // A parent reports an outage beyond it as an error of its own.
    let is_parents_own = matches!(answer.source, Source::Parent(_))
        && matches!(status.as_u16(), 502..=504)
        && ["proxy-status", "x-squid-error"]
            .iter()
            .any(|&name| answer.head.headers.contains_key(name));
    freshness.replaces_error(status, &ask.directives, now)
        || is_parents_own && freshness.serves_in_outage(now)
}

/// Remembers what says something of the URL, and not just of this request or this moment.
fn note_refusal(
    ask: &CacheRequest,
    answer: &UpstreamResponse,
    why: Uncached,
    stale: Option<&Arc<Object>>,
) {
    let store = &ask.proxy.store;
    let is_passing = matches!(
        answer.head.status.as_u16(),
        304 | 401 | 403 | 408 | 412 | 416 | 429 | 500..
    );
    if is_passing
        || matches!(
            why,
            Uncached::Authorization | Uncached::Busy | Uncached::Partial
        )
    {
        return;
    }
    if ask.method == Method::GET && ask.purpose == Purpose::Request {
        store.refusals.note(ask.key.id, why, answer.timing.received);
    }
    stale.iter().for_each(|stale| store.discard(stale));
}
