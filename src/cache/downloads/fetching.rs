//! Fetches a large body that is not stored, and stores it as it arrives.

use std::sync::Arc;

use http::header::{self, HeaderMap};
use http::{Method, StatusCode};

use super::exchange::Exchange;
use super::gaps::range_support;
use super::keys::Target;
use super::redirects::{self, Answer};
use super::{fields, steps};
use crate::cache::draft::Draft;
use crate::cache::error::CacheError;
use crate::cache::insert::take_whole;
use crate::cache::lock::WritePermit;
use crate::cache::payload::Reply;
use crate::cache::status::Forward;
use crate::semantics::uncached::Uncached;
use crate::store::{Body, FetchedRange, FillContext, Interest, Object, RangeSupport};
use crate::telemetry::access_log::Outcome;
use crate::telemetry::record::Served;

impl Exchange<'_> {
    /// The client's own request, whose answer is stored if it is the body or a part of it.
    pub async fn fetch_body(
        &self,
        target: &Target,
        permit: Option<WritePermit>,
    ) -> Result<Reply, CacheError> {
        let upstream = &self.cache.upstream;
        let context = self.request.begin_fetch(&self.cache.store);
        let answer =
            redirects::send(upstream, self.request, Method::GET, self.uncoded_fields()).await?;
        let (part, stored_fields) = match self.place(target, &answer) {
            Ok(placed) => placed,
            Err(reason) => return Ok(answer.relay(upstream, reason)),
        };

        let source = answer.response.source;
        let mut headers = answer.response.head.headers.clone();
        // The reply states what it carries itself.
        headers.remove(header::CONTENT_LENGTH);
        headers.remove(header::CONTENT_RANGE);
        let (object, interest) = self
            .insert(target, answer, part, &stored_fields, context)
            .await;
        if let Some(permit) = permit {
            permit.release_to(interest.as_ref());
        }

        let draft = Draft::unconditional(self.request, &object, headers);
        let opened = self.open(target, &object, draft, false).await?;
        let mut response = self.release(target, &object, opened).await;
        let cache_status = self
            .request
            .settings
            .status
            .fetched(Forward::UriMiss, StatusCode::OK);
        response
            .headers_mut()
            .append(header::CACHE_STATUS, cache_status);
        let served = Served::fetched_from(source, Outcome::Miss);
        Ok(Reply { response, served })
    }

    fn place(
        &self,
        target: &Target,
        answer: &Answer,
    ) -> Result<(fields::Part, HeaderMap), Uncached> {
        let store = &self.cache.store;
        let part = fields::part_in(&answer.response)?;
        store.check_room(part.length)?;
        match part.length {
            Some(length)
                if part.span.end != u64::MAX
                    && part.span != (0..length)
                    && !store.keeps_parts(length) =>
            {
                Err(Uncached::Partial)
            }
            _ => Ok((
                part,
                fields::to_store(target, &answer.response.head.headers)?,
            )),
        }
    }

    /// The interest keeps the fill going until this request has its reader.
    async fn insert(
        &self,
        target: &Target,
        answer: Answer,
        part: fields::Part,
        stored_fields: &HeaderMap,
        context: FillContext,
    ) -> (Arc<Object>, Option<Interest>) {
        let (store, response) = (&self.cache.store, answer.response);
        let mut head = steps::head(target.key(), stored_fields, response.source);
        let waited_ms = response
            .timing
            .received
            .saturating_sub(response.timing.sent);
        head.fetch_ms = waited_ms.try_into().unwrap_or(u32::MAX);
        match take_whole(response.body, part.length) {
            Ok(whole) => {
                let body = Body::Whole(whole);
                let object = Arc::new(Object { head, body });
                store.insert(&object, context).await;
                (object, None)
            }
            Err(body) => {
                let ranges = match self.request.headers.contains_key(header::RANGE) {
                    true => range_support(self.request, response.head.status),
                    false => RangeSupport::Unknown,
                };
                let fields::Part { span, length } = part;
                let arriving = FetchedRange {
                    body,
                    span,
                    length,
                    ranges,
                };
                let filling = store.begin_fill(head, arriving, context);
                (filling.object, Some(filling.interest))
            }
        }
    }
}
