//! Has text cross the link compressed, also for clients that do not ask for that.
//!
//! One copy is stored, and it is decoded for whoever cannot take it. That is our own idea: if the
//! answer cannot be decoded, the client's own request is sent, and the URL is left alone for a
//! while.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use hashlink::LruCache;
use http::header::{self, HeaderMap};
use http::{Method, Response, StatusCode};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::decoded::Decoded;
use super::decoder::Decoder;
use super::payload::{Payload, Reply};
use super::request::CacheRequest;
use crate::base::traffic::{Id, extension_of};
use crate::semantics::coding::{self, Coding};
use crate::semantics::fields::{self, members};
use crate::semantics::signature;
use crate::semantics::vary::Codings;
use crate::store::BodyError;
use crate::telemetry::access_log::Outcome;
use crate::upstream::{Upstream, UpstreamResponse};

const MAX_LEFT_ALONE: usize = 4096;
const LEFT_ALONE_FOR: Duration = Duration::from_secs(3600);
/// The head waits this long for the body's start, where most faults of a coding show.
const FIRST_PIECE_TIMEOUT: Duration = Duration::from_millis(500);
/// A body that is at hand and decodes to no more than this is sent with its length.
const DECODED_AHEAD: usize = 1 << 20;

pub struct Compression {
    left_alone: Mutex<LruCache<Id, Instant>>,
}

impl Default for Compression {
    fn default() -> Self {
        Self {
            left_alone: Mutex::new(LruCache::new(MAX_LEFT_ALONE)),
        }
    }
}

impl Compression {
    pub fn may_decode(&self, request: &CacheRequest) -> bool {
        request.settings.compresses
            // The answer to a HEAD is wanted for its length, which decoding would lose.
            && request.method == Method::GET
            && coding::allows_decoding(&request.headers)
            && !self.is_left_alone(request.key.id)
    }

    /// Whether to ask for gzip in the name of a client that asks for no coding.
    pub fn is_worth_asking(&self, request: &CacheRequest) -> bool {
        let headers = &request.headers;
        let asks_itself = members(headers, &header::ACCEPT_ENCODING)
            .any(|coding| !coding.eq_ignore_ascii_case(b"identity"));
        // A strong tag is that of the plain bytes, and might not match the compressed ones'.
        let has_plain_copy =
            members(headers, &header::IF_NONE_MATCH).any(|tag| !tag.starts_with(b"W/"));
        let url = &request.url;
        !asks_itself
            && !has_plain_copy
            && !coding::may_want_stream(url.path_and_query(), headers)
            && !coding::names_archive(url.path_and_query())
            // Such a link may work only once, and we might have to ask again.
            && !signature::is_signed(url.query())
            && self.may_decode(request)
            && !self.is_left_alone(kind_of(request))
    }

    /// Our wish for gzip has cost a second request, as it would for the site's other such files.
    pub fn stop_asking(&self, request: &CacheRequest) {
        self.leave_alone(request.key.id);
        self.leave_alone(kind_of(request));
    }

    fn leave_alone(&self, id: Id) {
        self.left_alone.lock().insert(id, Instant::now());
    }

    fn is_left_alone(&self, id: Id) -> bool {
        let left_alone = self.left_alone.lock();
        left_alone
            .peek(&id)
            .is_some_and(|since| since.elapsed() < LEFT_ALONE_FOR)
    }

    /// Gives the client a body that it can take. `None` if its own request has to be sent for that.
    pub async fn adapt(
        self: &Arc<Self>,
        upstream: &Arc<Upstream>,
        request: &Arc<CacheRequest>,
        mut reply: Reply,
    ) -> Option<Reply> {
        let status = reply.response.status();
        let headers = reply.response.headers_mut();
        if status == StatusCode::NOT_MODIFIED {
            keep_tag_weak(&request.headers, headers);
            return Some(reply);
        }
        let decodable = coding::decodable(request.url.as_str(), headers);
        let Some(coding) = decodable.filter(|_| self.may_decode(request)) else {
            // A 304 may have just forbidden it.
            let was_decodable =
                reply.served.outcome == Outcome::Revalidated && coding::varies_by_coding(headers);
            return (!was_decodable).then_some(reply);
        };
        tracing::debug!(?coding, "decoding the response");
        let (mut head, coded) = reply.response.into_parts();
        coding::describe_decoded(&mut head.headers);
        let decoder = Decoder::new(coding, coded)?;
        let decoded = Decoded::new(
            upstream.clone(),
            request.clone(),
            head.headers.clone(),
            decoder,
        );
        let decoded = self.payload(request, decoded).await;
        let decoded = decoded
            .inspect_err(|cause| self.note_failure(request, cause))
            .ok()?;
        reply.response = Response::from_parts(head, decoded);
        Some(reply)
    }

    async fn payload(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        mut body: Decoded,
    ) -> Result<Payload, BodyError> {
        let mut start = Vec::new();
        let mut next = timeout(FIRST_PIECE_TIMEOUT, body.next()).await.ok();
        while let Some(piece) = next.transpose()? {
            let Some(piece) = piece else {
                return Ok(Payload::Whole(start.into()));
            };
            start.extend_from_slice(&piece);
            next = (start.len() <= DECODED_AHEAD)
                .then(|| body.next().now_or_never())
                .flatten();
        }
        let state = (Box::new(body), self.clone(), request.clone());
        let rest = stream::try_unfold(state, async |(mut body, compression, request)| {
            // A client that reads at once must not keep the thread to itself.
            tokio::task::coop::consume_budget().await;
            loop {
                match body.next().await {
                    Ok(piece) => {
                        return Ok(piece.map(|piece| (piece, (body, compression, request))));
                    }
                    Err(cause) => {
                        compression.note_failure(&request, &cause);
                        Box::pin(body.recover(cause)).await?;
                    }
                }
            }
        });
        let start = (!start.is_empty()).then(|| Ok(Bytes::from(start)));
        Ok(Payload::Pieces {
            pieces: stream::iter(start).chain(rest).boxed(),
            left: None,
        })
    }

    fn note_failure(&self, request: &CacheRequest, cause: &BodyError) {
        tracing::debug!(%cause, "the response cannot be decoded");
        // A transfer that broke could have been resumed, had it been plain.
        self.leave_alone(request.key.id);
    }
}

/// Stands for all of a site's URLs that have this one's extension.
fn kind_of(request: &CacheRequest) -> Id {
    let extension = extension_of(request.url.path()).unwrap_or_default();
    Id(Id::of(request.url.site()).0.wrapping_mul(Id::MIXER) ^ Id::of(extension).0)
}

/// Whether [`Compression::adapt`] may have anything to do. Nearly every reply ends here.
pub fn may_need_adapting(request: &CacheRequest, reply: &Reply) -> bool {
    let response = &reply.response;
    response.status() == StatusCode::NOT_MODIFIED
        || Coding::of(response.headers())
            .is_some_and(|coding| !coding.is_accepted_by(&request.headers))
}

/// A client that holds a decoded body must not be told the coded one's strong tag.
fn keep_tag_weak(request: &HeaderMap, response: &mut HeaderMap) {
    let Some(tag) = response.get(header::ETAG) else {
        return;
    };
    let holds_weak = members(request, &header::IF_NONE_MATCH)
        .any(|held| held.strip_prefix(b"W/") == Some(tag.as_bytes()));
    if holds_weak
        && coding::varies_by_coding(response)
        && !request.contains_key(header::RANGE)
        && !Coding::Gzip.is_accepted_by(request)
    {
        coding::weaken_tag(response);
    }
}

/// Whether the client can be given, from the answer to our own wish for gzip, what its own request
/// would have got.
pub fn is_fit_answer(request: &CacheRequest, response: &UpstreamResponse) -> bool {
    let head = &response.head;
    if matches!(head.status.as_u16(), 406 | 415) {
        return false;
    }
    // Any other coding is none of our doing.
    let has_gzip = members(&head.headers, &header::CONTENT_ENCODING)
        .any(|name| Coding::named(name) == Some(Coding::Gzip));
    if !has_gzip || head.status == StatusCode::NOT_MODIFIED {
        return true;
    }
    coding::decodable(request.url.as_str(), &head.headers).is_some()
}

/// Whom a response may serve that was asked for with the fields in `sent`.
pub fn codings_served(
    request: &CacheRequest,
    sent: &HeaderMap,
    response: &UpstreamResponse,
) -> Codings {
    let headers = &response.head.headers;
    let serves_all = || {
        if fields::is_encoded(headers) {
            coding::decodable(request.url.as_str(), headers).is_some()
        } else {
            // It could have been compressed and was not, so there is no smaller copy to be had.
            Coding::Gzip.is_accepted_by(sent)
        }
    };
    // Origins often leave a range uncompressed, whatever they do with the whole.
    if request.settings.compresses && !sent.contains_key(header::RANGE) && serves_all() {
        Codings::Any
    } else {
        Codings::AsAsked
    }
}
