//! One request to a download service: asking its origin, and standing in for one in trouble.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{self, HeaderMap, HeaderValue};
use http::{Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Body;
use tokio::time::timeout;

use super::keys::Visibility;
use super::steps::{self, Step, StoredStep};
use super::tokens::Bearer;
use crate::base::clock;
use crate::base::traffic::{Id, Source};
use crate::cache::error::CacheError;
use crate::cache::payload::{Payload, Reply};
use crate::cache::request::{CacheRequest, Purpose};
use crate::cache::state::Cache;
use crate::cache::status::HitReason;
use crate::semantics::freshness::is_passing_refusal;
use crate::services::{Entry, Role};
use crate::store::{Found, Key};
use crate::telemetry::record::Served;
use crate::upstream::{OriginBody, UpstreamError};

/// Reading a body this small is cheaper than the connection that dropping it would close.
const WORTH_READING: usize = 16 << 10;
const READING_TIMEOUT: Duration = Duration::from_millis(200);

pub struct Exchange<'a> {
    pub cache: &'a Arc<Cache>,
    pub request: &'a Arc<CacheRequest>,
    pub service: &'a Arc<Entry>,
    pub bearer: Bearer,
}

pub trait HasStatus {
    fn status(&self) -> StatusCode;
}

impl HasStatus for Reply {
    fn status(&self) -> StatusCode {
        self.response.status()
    }
}

pub enum Asked<Answer, Copy> {
    Answered(Answer),
    /// The origin is down, slow or rate-limited, so the stored copy is to be served.
    InTrouble(Copy, HitReason),
}

impl Exchange<'_> {
    pub fn visibility(&self) -> Visibility {
        match self.bearer {
            Bearer::Anyone { .. } => Visibility::Public,
            Bearer::StandIn | Bearer::Someone => Visibility::Private,
        }
    }

    pub fn is_registry(&self) -> bool {
        matches!(self.request.role(), Some(Role::Registry(_)))
    }

    /// `copy` is what could stand in for the origin. Without one, its trouble is the answer.
    pub async fn ask<Answer: HasStatus, Copy>(
        &self,
        copy: Option<Copy>,
        asking: impl Future<Output = Result<Answer, CacheError>>,
    ) -> Result<Asked<Answer, Copy>, CacheError> {
        let Some(copy) = copy else {
            return asking.await.map(Asked::Answered);
        };
        let (outages, url) = (&self.cache.outages, &self.request.url);
        let began = clock::now();
        let in_time = timeout(outages.stale_timeout(url), asking).await;
        let reason = match in_time.unwrap_or(Err(UpstreamError::ResponseTimeout.into())) {
            Ok(answer) if self.is_trouble(answer.status()) => {
                HitReason::OriginError(answer.status())
            }
            Ok(answer) => return Ok(Asked::Answered(answer)),
            Err(CacheError::Upstream(UpstreamError::Offline)) => HitReason::Offline,
            Err(CacheError::Upstream(failure) | CacheError::MustRevalidate(failure))
                if failure.is_outage() =>
            {
                outages.note(url, &failure, began);
                HitReason::Outage
            }
            Err(error) => return Err(error),
        };
        tracing::debug!(?reason, "a public copy stands in for the origin");
        Ok(Asked::InTrouble(copy, reason))
    }

    pub fn is_trouble(&self, status: StatusCode) -> bool {
        is_passing_refusal(status)
            || self.bearer == Bearer::StandIn && status == StatusCode::UNAUTHORIZED
    }

    /// Marks a response that `found` gives in the origin's place.
    pub fn stand_in(
        &self,
        mut response: Response<Payload>,
        found: &Found,
        reason: HitReason,
    ) -> Reply {
        let age = found.object.head.freshness.age_ms(clock::now()) / 1000;
        let status = &self.request.settings.status;
        let headers = response.headers_mut();
        headers.insert(header::AGE, age.into());
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.append(
            header::CACHE_STATUS,
            status.hit(reason, found.tier, -1 - age as i64),
        );
        self.touch(found);
        let served = Served::locally(reason.outcome(found.tier));
        Reply { response, served }
    }

    pub fn touch(&self, found: &Found) {
        let client = self.request.client_id();
        self.cache.store.touch(found.object.clone(), client);
    }

    /// Counts a hit as saved on `part`.
    pub fn counted(&self, part: Id, mut reply: Reply) -> Reply {
        if reply.served.outcome.is_hit() && self.request.purpose != Purpose::Prefill {
            let savings = &self.cache.downloads.savings;
            reply.response = (reply.response).map(|body| savings.count(self.service, part, body));
        }
        reply
    }

    /// Whether this client could itself reach the address that it came from.
    pub fn may_have(&self, found: &Found) -> bool {
        let CacheRequest { url, .. } = &**self.request;
        let dialer = &self.cache.upstream.dialer;
        dialer.may_reach(
            url,
            found.object.head.source,
            self.request.connect_options(),
        )
    }

    pub async fn find(&self, key: &Key) -> Option<Found> {
        let found = steps::find(&self.cache.store, key).await;
        found.filter(|found| self.may_have(found))
    }

    pub async fn read_step(&self, key: &Key) -> Option<StoredStep> {
        let stored = steps::read(&self.cache.store, key).await;
        let stored = stored.filter(|stored| self.may_have(&stored.found));
        // A body is of no use in an outage once the steps to it have been evicted.
        stored.inspect(|stored| self.touch(&stored.found))
    }

    pub async fn write_step(&self, key: Key, step: Step, source: Source) {
        steps::write(&self.cache.store, self.request, key, step, source).await;
    }

    /// The client's fields, asking for the bytes as they are: a digest is of those.
    pub fn uncoded_fields(&self) -> HeaderMap {
        let mut headers = self.request.headers.clone();
        headers.insert(
            header::ACCEPT_ENCODING,
            HeaderValue::from_static("identity"),
        );
        headers
    }
}

/// All of a body of at most `limit` bytes. Any other is given back, to be passed on as it is.
pub async fn read_small(mut body: Payload, limit: usize) -> Result<Bytes, Payload> {
    let size = body.size_hint();
    if size.lower() > limit as u64 {
        return Err(body);
    }
    let mut start = BytesMut::new();
    let mut failure = None;
    while start.len() <= limit && failure.is_none() {
        match body.frame().await {
            None => return Ok(Bytes::copy_from_slice(&start)),
            Some(Ok(frame)) => start.extend(frame.into_data()),
            Some(Err(cause)) => failure = Some(Err(cause)),
        }
    }
    let start = stream::iter([Ok(start.freeze())].into_iter().chain(failure));
    let pieces = start.chain(body.into_data_stream());
    Err(Payload::Pieces {
        pieces: pieces
            .try_filter(|piece| std::future::ready(!piece.is_empty()))
            .boxed(),
        left: size.exact(),
    })
}

/// For a body that nobody will read.
pub async fn dismiss(body: OriginBody) {
    if body.size_hint().lower() <= WORTH_READING as u64 {
        _ = timeout(READING_TIMEOUT, Limited::new(body, WORTH_READING).collect()).await;
    }
}
