//! Manifests, which are stored by digest, and the tags that lead to them.
//!
//! A tag may move, so a HEAD checks it each time. Docker Hub does not count that as a pull.

use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderValue};
use http::response::Parts;
use http::{Method, Response, StatusCode};

use super::exchange::{Asked, Exchange, read_small};
use super::keys::{self, Target, Visibility};
use super::redirects::{self, Answer, only};
use super::tags::StoredManifest;
use super::{fields, steps};
use crate::base::traffic::{Id, Source};
use crate::cache::draft::Draft;
use crate::cache::error::CacheError;
use crate::cache::payload::{Payload, Reply};
use crate::cache::read;
use crate::cache::status::{Forward, HitReason};
use crate::semantics::fields::media_type;
use crate::semantics::uncached::Uncached;
use crate::services::{CONTENT_DIGEST, Digest, LARGEST_MANIFEST, Reference, Repository};
use crate::store::{Body, BodyError, FillContext, Object};
use crate::telemetry::access_log::Outcome;
use crate::telemetry::record::Served;

impl Exchange<'_> {
    /// `is_open` if a public copy may stand in for the registry.
    pub async fn serve_manifest(
        &self,
        repository: &Repository,
        reference: &Reference,
        is_open: bool,
    ) -> Result<Reply, CacheError> {
        let (request, upstream) = (self.request, &self.cache.upstream);
        let public = self
            .manifests_for(repository, reference, Visibility::Public)
            .await;
        let private = self
            .manifests_for(repository, reference, Visibility::Private)
            .await;
        let is_any_stored = !public.is_empty() || !private.is_empty();
        let copies = Some(public).filter(|public| is_open && !public.is_empty());

        if is_any_stored || request.method == Method::HEAD {
            let mut headers = self.uncoded_fields();
            if request.method == Method::GET {
                headers.remove(header::IF_NONE_MATCH);
            }
            let asking = redirects::send(upstream, request, Method::HEAD, headers);
            let answer = match self.ask(copies.clone(), asking).await? {
                Asked::Answered(answer) => answer,
                Asked::InTrouble(copies, reason) => {
                    return Ok(self.stand_in_manifest(repository, copies, reason).await);
                }
            };
            let stored = self
                .confirmed(
                    repository,
                    reference,
                    &answer.response.head,
                    answer.response.source,
                )
                .await;
            if request.method == Method::HEAD {
                return Ok(answer.relay(upstream, Uncached::Method));
            }
            if let Some(stored) = stored {
                return Ok(self
                    .serve_confirmed(repository, stored, answer.response.source)
                    .await);
            }
        }

        let context = request.begin_fetch(&self.cache.store);
        let asking = redirects::send(upstream, request, Method::GET, self.uncoded_fields());
        match self.ask(copies, asking).await? {
            Asked::Answered(answer) => {
                self.keep_manifest(repository, reference, answer, context)
                    .await
            }
            Asked::InTrouble(copies, reason) => {
                Ok(self.stand_in_manifest(repository, copies, reason).await)
            }
        }
    }

    /// Notes where a HEAD says that the reference leads, and gives that manifest if it is stored.
    async fn confirmed(
        &self,
        repository: &Repository,
        reference: &Reference,
        head: &Parts,
        source: Source,
    ) -> Option<StoredManifest> {
        if head.status == StatusCode::NOT_FOUND && matches!(reference, Reference::Tag(_)) {
            let key = keys::step(&repository.manifest_url(reference), self.visibility());
            steps::forget(&self.cache.store, &key).await;
        }
        let digest = Digest::in_field(&head.headers, &CONTENT_DIGEST)?;
        if head.status != StatusCode::OK
            || matches!(reference, Reference::Digest(asked) if *asked != digest)
        {
            return None;
        }
        self.note_tag(repository, reference, digest, source).await;
        match self
            .find_manifest(repository, digest, Visibility::Public)
            .await
        {
            Some(public) => Some(public),
            None => {
                self.find_manifest(repository, digest, Visibility::Private)
                    .await
            }
        }
    }

    async fn serve_confirmed(
        &self,
        repository: &Repository,
        stored: StoredManifest,
        source: Source,
    ) -> Reply {
        let store = &self.cache.store;
        self.touch(&stored.found);
        if self.visibility() < stored.visibility {
            let key = keys::manifest(repository, stored.digest, Visibility::Public);
            let head = steps::head(key, &stored.found.object.head.fields.unpack(), source);
            let body = Body::Whole(stored.body.clone());
            store
                .insert(
                    &Arc::new(Object { head, body }),
                    self.request.begin_fetch(store),
                )
                .await;
        }
        let mut response = self.manifest_response(&stored);
        let cache_status = self.request.settings.status.admitted(StatusCode::OK);
        response
            .headers_mut()
            .append(header::CACHE_STATUS, cache_status);
        let served = Served::fetched_from(source, Outcome::Revalidated);
        self.counted(
            saved_on(repository, stored.digest),
            Reply { response, served },
        )
    }

    async fn keep_manifest(
        &self,
        repository: &Repository,
        reference: &Reference,
        answer: Answer,
        context: FillContext,
    ) -> Result<Reply, CacheError> {
        let upstream = &self.cache.upstream;
        if let Err(reason) = check_storable(&answer) {
            return Ok(answer.relay(upstream, reason));
        }
        let source = answer.response.source;
        let Reply { response, served } = answer.relay(upstream, Uncached::TooLarge);
        let (mut head, body) = response.into_parts();
        let body = match read_small(body, LARGEST_MANIFEST).await {
            Ok(body) => body,
            Err(rest) => {
                let response = Response::from_parts(head, rest);
                return Ok(Reply { response, served });
            }
        };
        let digest = Digest::of(&body);
        if matches!(reference, Reference::Digest(asked) if *asked != digest) {
            return Err(BodyError::WrongDigest.into());
        }

        let mut kept = only(&head.headers, &["content-type"]);
        kept.insert(CONTENT_DIGEST, digest.field_value());
        kept.extend(HeaderValue::try_from(format!("\"{digest}\"")).map(|tag| (header::ETAG, tag)));
        let key = keys::manifest(repository, digest, self.visibility());
        let object = Object {
            head: steps::head(key, &kept, source),
            body: Body::Whole(body.clone()),
        };
        self.cache.store.insert(&Arc::new(object), context).await;
        self.note_tag(repository, reference, digest, source).await;

        let status = &self.request.settings.status;
        replace_last(
            &mut head.headers,
            status.fetched(Forward::UriMiss, StatusCode::OK),
        );
        Ok(Reply {
            response: Response::from_parts(head, Payload::Whole(body)),
            served: Served::fetched_from(source, Outcome::Miss),
        })
    }

    /// `copies` is not empty.
    async fn stand_in_manifest(
        &self,
        repository: &Repository,
        copies: Vec<StoredManifest>,
        reason: HitReason,
    ) -> Reply {
        let chosen = self.best_of(repository, copies).await;
        let reply = self.stand_in(self.manifest_response(&chosen), &chosen.found, reason);
        self.counted(saved_on(repository, chosen.digest), reply)
    }

    fn manifest_response(&self, stored: &StoredManifest) -> Response<Payload> {
        let object = &stored.found.object;
        let mut headers = object.head.fields.unpack();
        headers.insert(
            header::CACHE_CONTROL,
            HeaderValue::from_static("private, no-cache"),
        );
        read::whole(
            Draft::conditional(self.request, object, headers),
            &stored.body,
        )
    }
}

fn saved_on(repository: &Repository, digest: Digest) -> Id {
    Target::blob(repository, digest, Visibility::Public).id()
}

/// Any site may have such a path. A signed manifest of schema 1 has no digest of its bytes.
fn check_storable(answer: &Answer) -> Result<(), Uncached> {
    fields::part_in(&answer.response)?;
    let head = &answer.response.head;
    let media_type = media_type(&head.headers).unwrap_or_default();
    let is_manifest =
        media_type.starts_with("application/vnd.") && !media_type.contains("prettyjws");
    if head.status != StatusCode::OK || !is_manifest {
        return Err(Uncached::Status);
    }
    Ok(())
}

/// Our member of Cache-Status is the last.
fn replace_last(headers: &mut HeaderMap, ours: HeaderValue) {
    if let header::Entry::Occupied(mut lines) = headers.entry(header::CACHE_STATUS)
        && let Some(last) = lines.iter_mut().last()
    {
        *last = ours;
    }
}
