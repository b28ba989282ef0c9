//! A lasting URL, such as a model's file or a release's asset, and the signed one that it
//! redirects to.
//!
//! The client follows these redirects itself, as it reads their fields. When the origin is in
//! trouble there is no signature to give it, so the lasting URL answers with the body.

use std::ops::Range;

use http::header::{self, HeaderMap, HeaderName};
use http::{Method, Response, StatusCode};

use super::bodies::Standing;
use super::exchange::{Asked, Exchange};
use super::held::Held;
use super::keys::{self, Identity, Target, Visibility};
use super::redirects::location;
use super::state::Grant;
use super::steps::{self, Fields, Step};
use crate::base::clock;
use crate::base::traffic::{Millis, Source, split_url};
use crate::cache::error::CacheError;
use crate::cache::payload::{Payload, Reply};
use crate::semantics::fields::text;
use crate::semantics::url::Url;
use crate::services::{Digest, Entry, Role};
use crate::store::Found;

/// For so long, a redirect that gave anyone a digest's body admits whoever has its URL.
const ADMITS_FOR: Millis = 60_000;

enum StandIn {
    Answer(Found, StatusCode),
    Body(Target, Held),
}

impl Exchange<'_> {
    pub async fn serve_signed(&self, unsigned: &str) -> Result<Reply, CacheError> {
        let Some(Grant { target, at }) = self.cache.downloads.grant_for(&self.request.url) else {
            let target = signed_target(self.service, unsigned, Visibility::Private);
            return self.serve_body(&target, Standing::Unknown).await;
        };
        let is_recent = clock::now().saturating_sub(at) < ADMITS_FOR;
        let standing = match target.visibility {
            Visibility::Public if is_recent && target.digest().is_some() => Standing::Admitted,
            Visibility::Public => Standing::Public,
            Visibility::Private => Standing::Unknown,
        };
        self.serve_body(&target, standing).await
    }

    /// `name` is where the model or project stands in the path.
    pub async fn serve_file(&self, name: &Range<usize>) -> Result<Reply, CacheError> {
        let copy = self.file_stand_in().await;
        let (stand_in, fields, reason) = match self.ask(copy, self.serve_by_url()).await? {
            Asked::Answered(reply) => {
                let response = &reply.response;
                if let Some(source) = reply.served.source {
                    self.note_file(name, response.status(), response.headers(), source)
                        .await;
                }
                return Ok(reply);
            }
            Asked::InTrouble((stand_in, fields), reason) => (stand_in, fields, reason),
        };
        let mut reply = match stand_in {
            StandIn::Body(target, held) => self.stand_in_body(&target, &held, reason).await?,
            StandIn::Answer(found, status) => {
                let mut response = Response::new(Payload::EMPTY);
                *response.status_mut() = status;
                self.stand_in(response, &found, reason)
            }
        };
        reply
            .response
            .headers_mut()
            .extend(steps::as_headers(fields));
        Ok(reply)
    }

    async fn file_stand_in(&self) -> Option<(StandIn, Fields)> {
        let key = keys::step(self.request.url.as_str(), Visibility::Public);
        let stored = self.read_step(&key).await?;
        match self.usable_version(&stored).await {
            Step::Download { target, fields } => {
                let held = self.find_body(&target).await.filter(Held::can_stand_in)?;
                Some((StandIn::Body(target, held), fields))
            }
            // The body of a 200 is stored under its URL.
            Step::Answer { status, fields }
                if status != 200 || self.request.method == Method::HEAD =>
            {
                let status = StatusCode::from_u16(status).ok()?;
                Some((StandIn::Answer(stored.found, status), fields))
            }
            _ => None,
        }
    }

    /// Keeps what a later client will need of the origin's answer.
    async fn note_file(
        &self,
        name: &Range<usize>,
        status: StatusCode,
        headers: &HeaderMap,
        source: Source,
    ) {
        let url = &self.request.url;
        let services = &self.request.settings.services;
        if services.is_signed(url) {
            return;
        }
        let key = keys::step(url.as_str(), self.visibility());
        let answer = |names: &[HeaderName]| Step::Answer {
            status: status.as_u16(),
            fields: self.kept_fields(headers, names),
        };
        let is_head = self.request.method == Method::HEAD;
        let step = match (location(url, status, headers), status.as_u16()) {
            (Some(to), _) if services.is_signed(&to) => self.grant(name, &to, headers),
            _ if self.visibility() == Visibility::Private => return,
            (Some(_), _) => Some(answer(&[header::LOCATION])),
            (None, 200) if is_head && !headers.contains_key(header::CONTENT_ENCODING) => {
                Some(answer(&[
                    header::CONTENT_LENGTH,
                    header::CONTENT_TYPE,
                    header::ETAG,
                ]))
            }
            (None, 200) if self.agrees_with_head(headers).await => return,
            (None, 404 | 410) => Some(answer(&[])),
            (None, 200 | 401 | 403) => None,
            (None, _) => return,
        };
        match step {
            Some(step) => self.write_version(key, step, source).await,
            None => steps::forget(&self.cache.store, &key).await,
        }
    }

    /// Whether the stored answer to a HEAD is true of this answer to a GET.
    async fn agrees_with_head(&self, response: &HeaderMap) -> bool {
        let key = keys::step(self.request.url.as_str(), Visibility::Public);
        let Some(Step::Answer {
            status: 200,
            fields,
        }) = self.read_step(&key).await.map(|it| it.step)
        else {
            return false;
        };
        let strong = |tag: &str| tag.trim_start_matches("W/").to_owned();
        let stored = fields.iter().find(|(name, _)| name == "etag");
        stored.map(|(_, tag)| strong(tag)) == text(response, &header::ETAG).map(strong)
    }

    /// `None` unless the signed URL is this service's own, as no other may speak for its bodies.
    fn grant(&self, name: &Range<usize>, to: &Url, response: &HeaderMap) -> Option<Step> {
        let (service, Role::Signed { unsigned }) = self.request.settings.services.classify(to)?
        else {
            return None;
        };
        if service.name != self.service.name {
            return None;
        }
        let mut target = signed_target(self.service, &unsigned, self.visibility());
        let field = service.digest_field.as_ref();
        if let Some(digest) = field.and_then(|field| Digest::in_field(response, field)) {
            let (site, path) = split_url(self.request.url.as_str());
            target.identity = Identity::Digest(digest);
            target.scope = match name.is_empty() {
                true => format!("{site}{path}"),
                false => format!("{site}{}/", &path[..name.end]),
            };
        }
        let grant = Grant {
            target: target.clone(),
            at: clock::now(),
        };
        self.cache.downloads.note_grant(to, grant);
        let fields = self.kept_fields(response, &[]);
        Some(Step::Download { target, fields })
    }

    fn kept_fields(&self, response: &HeaderMap, more: &[HeaderName]) -> Fields {
        let names = self.service.kept_fields.iter().chain(more);
        let line = |name: &HeaderName| Some((name.to_string(), text(response, name)?.to_owned()));
        names.filter_map(line).collect()
    }
}

pub fn signed_target(service: &Entry, unsigned: &str, visibility: Visibility) -> Target {
    let identity = match Digest::in_path(split_url(unsigned).1) {
        Some(digest) => Identity::Digest(digest),
        None if service.service.immutable == Some(true) => Identity::Path,
        None => Identity::Validator,
    };
    Target {
        scope: unsigned.to_owned(),
        identity,
        visibility,
    }
}
