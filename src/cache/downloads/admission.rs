//! Asks the origin whether a request may have a stored body, in the way that costs the link least.

use http::header::{self, HeaderValue};
use http::{Method, StatusCode};

use super::exchange::{Exchange, HasStatus, dismiss};
use super::fields;
use super::keys::{Identity, Target};
use super::redirects::{self, Answer};
use crate::base::traffic::Source;
use crate::cache::error::CacheError;
use crate::semantics::fields::content_length;
use crate::semantics::{conditional, range, signature};
use crate::services::{CONTENT_DIGEST, Digest};
use crate::store::Object;

pub struct Verdict {
    pub is_admitted: bool,
    pub status: StatusCode,
    pub source: Source,
}

impl HasStatus for Verdict {
    fn status(&self) -> StatusCode {
        self.status
    }
}

/// Each has the client's own URL and credentials.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Probe {
    /// A CDN may refuse it, as the method is signed too.
    Head,
    FirstByte,
    /// The client's own range, unless the stored ETag is still the origin's.
    IfChanged,
}

impl Exchange<'_> {
    pub async fn admit(&self, target: &Target, object: &Object) -> Result<Verdict, CacheError> {
        let has_tag = fields::origin_tag(object, target).is_some();
        let probe = if self.is_registry() {
            Probe::Head
        } else if signature::may_cover_range(self.request.url.as_str())
            || has_tag && target.identity == Identity::Validator
        {
            Probe::IfChanged
        } else {
            Probe::FirstByte
        };
        let verdict = self.probe(probe, target, object).await?;
        let is_final = verdict.is_admitted
            || self.is_trouble(verdict.status)
            || matches!(verdict.status.as_u16(), 401 | 404);
        if probe == Probe::Head && !is_final {
            return self.probe(Probe::FirstByte, target, object).await;
        }
        Ok(verdict)
    }

    async fn probe(
        &self,
        probe: Probe,
        target: &Target,
        object: &Object,
    ) -> Result<Verdict, CacheError> {
        let mut headers = self.request.unconditional().headers;
        headers.insert(
            header::ACCEPT_ENCODING,
            HeaderValue::from_static("identity"),
        );
        let tag = fields::origin_tag(object, target).filter(|_| probe == Probe::IfChanged);
        let range = match probe {
            Probe::Head => None,
            Probe::FirstByte => Some(range::request_value(&(0..1))),
            Probe::IfChanged => self.request.headers.get(header::RANGE).cloned(),
        };
        headers.extend(range.map(|range| (header::RANGE, range)));
        headers.extend(tag.clone().map(|tag| (header::IF_NONE_MATCH, tag)));
        let method = match probe {
            Probe::Head => Method::HEAD,
            Probe::FirstByte | Probe::IfChanged => Method::GET,
        };

        let answer = redirects::send(&self.cache.upstream, self.request, method, headers).await?;
        let response = &answer.response;
        let is_admitted = match (response.head.status, tag) {
            _ if probe == Probe::Head => self.head_admits(&answer, target, object),
            (StatusCode::NOT_MODIFIED, Some(tag)) => {
                let stored = [(header::ETAG, tag)].into_iter().collect();
                conditional::confirms(&response.head.headers, &stored)
            }
            // Without a length it could be any page, such as one for signing in.
            _ => fields::part_in(response).is_ok_and(|part| {
                part.length.is_some()
                    && fields::is_of(object, target, &part, &response.head.headers)
            }),
        };
        tracing::debug!(
            ?probe,
            is_admitted,
            "asked whether the stored body may be served"
        );
        let verdict = Verdict {
            is_admitted,
            status: answer.status(),
            source: response.source,
        };
        dismiss(answer.response.body).await;
        Ok(verdict)
    }

    fn head_admits(&self, answer: &Answer, target: &Target, object: &Object) -> bool {
        let head = &answer.response.head;
        // An unsigned one may lead to a registry that has yet to admit the client.
        if let Some(to) = answer.location() {
            return self.request.settings.services.is_signed(&to)
                && Digest::in_path(to.path()) == target.digest();
        }
        let names_it = match Digest::in_field(&head.headers, &CONTENT_DIGEST) {
            Some(digest) => Some(digest) == target.digest(),
            None => content_length(&head.headers).is_some_and(|sent| Some(sent) == object.length()),
        };
        head.status == StatusCode::OK && names_it
    }
}
