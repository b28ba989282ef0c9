//! A registry's ping and blobs, and what its answers show of who may pull from it.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Response, StatusCode};

use super::bodies::Standing;
use super::exchange::{Asked, Exchange};
use super::keys::{self, Target, Visibility};
use super::steps::{self, Step};
use super::tokens::Bearer;
use crate::cache::error::CacheError;
use crate::cache::payload::{Payload, Reply};
use crate::semantics::uncached::Uncached;
use crate::services::{Challenge, Digest, Endpoint, Repository};
use crate::store::Key;
use crate::telemetry::record::Served;

const API_VERSION: HeaderName = HeaderName::from_static("docker-distribution-api-version");

impl Exchange<'_> {
    pub async fn serve_registry(&self, endpoint: &Endpoint) -> Result<Reply, CacheError> {
        let (repository, reply) = match endpoint {
            Endpoint::Ping => (None, self.serve_ping().await?),
            Endpoint::Manifest(repository, reference) => {
                let is_open = self.is_open(repository).await;
                let reply = self.serve_manifest(repository, reference, is_open).await?;
                (Some(repository), reply)
            }
            Endpoint::Blob(repository, digest) => (
                Some(repository),
                self.serve_blob(repository, *digest).await?,
            ),
        };
        if let Some(challenge) = Challenge::of(reply.response.headers()) {
            let tokens = &self.cache.downloads.tokens;
            tokens.note_realm(&self.request.url, &challenge.realm);
            self.keep_challenge(&challenge, reply.served).await;
        }
        if let Some(repository) = repository {
            self.note_openness(repository, reply.response.status(), reply.served)
                .await;
        }
        Ok(reply)
    }

    /// In trouble it repeats the registry's challenge, since the rest of the pull may well reach the
    /// registry. Where we could not stand in for the realm too, it says that no token is needed.
    async fn serve_ping(&self) -> Result<Reply, CacheError> {
        let known = self.read_step(&ping_key(self.request.url.site())).await;
        // With credentials it is a login, which only the registry can judge.
        let known = known.filter(|_| self.bearer != Bearer::Someone);
        Ok(match self.ask(known, self.serve_by_url()).await? {
            Asked::Answered(reply) => reply,
            Asked::InTrouble(known, reason) => {
                let mut response = Response::new(Payload::Whole("{}".into()));
                let headers = response.headers_mut();
                headers.insert(
                    header::CONTENT_TYPE,
                    HeaderValue::from_static("application/json"),
                );
                headers.insert(API_VERSION, HeaderValue::from_static("registry/2.0"));
                if let Some(challenge) = self.challenge_to_repeat().await {
                    headers.extend(challenge);
                    *response.status_mut() = StatusCode::UNAUTHORIZED;
                }
                self.stand_in(response, &known.found, reason)
            }
        })
    }

    async fn keep_challenge(&self, challenge: &Challenge, served: Served) {
        let is_plain = !self.request.settings.services.is_signed(&challenge.realm);
        if let Some(source) = served.source.filter(|_| is_plain) {
            let step = Step::Answer {
                status: StatusCode::UNAUTHORIZED.as_u16(),
                fields: vec![(header::WWW_AUTHENTICATE.to_string(), challenge.to_string())],
            };
            self.write_step(challenge_key(self.request.url.site()), step, source)
                .await;
        }
    }

    async fn challenge_to_repeat(&self) -> Option<HeaderMap> {
        if self.request.headers.contains_key(header::AUTHORIZATION) {
            return None;
        }
        let key = challenge_key(self.request.url.site());
        let Step::Answer { fields, .. } = self.read_step(&key).await?.step else {
            return None;
        };
        let headers = steps::as_headers(fields);
        let realm = Challenge::of(&headers)?.realm;
        self.read_step(&keys::realm(&realm, None)).await?;
        Some(headers)
    }

    async fn serve_blob(
        &self,
        repository: &Repository,
        digest: Digest,
    ) -> Result<Reply, CacheError> {
        let target = Target::blob(repository, digest, self.visibility());
        let is_open = self.is_open(repository).await;
        if self.request.method == Method::GET {
            let standing = if is_open {
                Standing::Public
            } else {
                Standing::Unknown
            };
            return self.serve_body(&target, standing).await;
        }
        // A push asks whether the registry has it, which only the registry knows.
        let held = self.find_body(&target).await;
        let held = held.filter(|held| is_open && held.can_stand_in());
        let asking = self.cache.forward_plainly(self.request, Uncached::Method);
        match self.ask(held, asking).await? {
            Asked::Answered(reply) => Ok(reply),
            Asked::InTrouble(held, reason) => self.stand_in_body(&target, &held, reason).await,
        }
    }

    /// Whether anyone could pull from it when it was last asked.
    async fn is_open(&self, repository: &Repository) -> bool {
        self.read_step(&repository_key(repository)).await.is_some()
    }

    async fn note_openness(&self, repository: &Repository, status: StatusCode, served: Served) {
        let (Bearer::Anyone { has_valid_token }, Some(source)) = (self.bearer, served.source)
        else {
            return;
        };
        let is_stored = served.uncached.is_none();
        match status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT if is_stored => {
                self.write_step(repository_key(repository), Step::Open, source)
                    .await;
                self.write_step(ping_key(&repository.site), Step::Open, source)
                    .await;
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN if has_valid_token => {
                steps::forget(&self.cache.store, &repository_key(repository)).await;
            }
            _ => {}
        }
    }
}

pub fn repository_key(repository: &Repository) -> Key {
    keys::step(&repository.prefix(), Visibility::Public)
}

fn ping_key(site: &str) -> Key {
    keys::step(&format!("{site}/v2/"), Visibility::Public)
}

fn challenge_key(site: &str) -> Key {
    keys::step(&format!("{site}/v2/?challenge"), Visibility::Public)
}
