//! Requests for tokens. No answer is stored, but an anonymous one is noted, and a realm in trouble
//! is stood in for, so that a client gets as far as the public images that are stored.

use http::header::{self, HeaderValue};
use http::{Method, Response, StatusCode};
use serde_json::json;

use super::exchange::{Asked, Exchange, read_small};
use super::keys;
use super::redirects;
use super::registry::repository_key;
use super::steps::{self, Step};
use super::tokens::STAND_IN_LIFETIME_MS;
use crate::base::clock;
use crate::cache::error::CacheError;
use crate::cache::payload::{Payload, Reply};
use crate::cache::request::Purpose;
use crate::semantics::personal::is_anonymous;
use crate::semantics::uncached::Uncached;
use crate::services::{Scope, issued_tokens, names_nobody};

const LARGEST_ANSWER: usize = 64 << 10;

impl Exchange<'_> {
    pub async fn serve_token(&self) -> Result<Reply, CacheError> {
        let (request, upstream) = (self.request, &self.cache.upstream);
        let tokens = &self.cache.downloads.tokens;
        let scope = Scope::of(&request.url);
        let key = keys::realm(&request.url, scope.as_ref());
        let is_for_anyone = is_anonymous(&request.headers) && names_nobody(&request.url);

        // A token of ours is of use only for what has been pulled before, and would fake a login.
        let may_stand_in = request.method == Method::GET && (scope.is_some() || is_for_anyone);
        let known = self.read_step(&key).await.filter(|_| may_stand_in);
        let asking = redirects::send(
            upstream,
            request,
            request.method.clone(),
            self.uncoded_fields(),
        );
        let answer = match self.ask(known, asking).await? {
            Asked::Answered(answer) => answer,
            Asked::InTrouble(known, reason) => {
                let response = token_response(&tokens.stand_in(clock::now()));
                return Ok(self.stand_in(response, &known.found, reason));
            }
        };

        let source = answer.response.source;
        let Reply { response, served } = answer.relay(upstream, Uncached::Signed);
        if let Some(scope) = scope.filter(|scope| is_for_anyone && scope.is_one_pull)
            && matches!(response.status().as_u16(), 401 | 403)
        {
            self.close(&scope).await;
        }
        if response.status() != StatusCode::OK || !is_for_anyone {
            return Ok(Reply { response, served });
        }
        let (head, body) = response.into_parts();
        let body = read_small(body, LARGEST_ANSWER).await;
        let issued = body.as_deref().map(issued_tokens).unwrap_or_default();
        for token in &issued {
            tokens.note_anonymous(token, &request.url, clock::now());
        }
        if !issued.is_empty() {
            self.write_step(key, Step::Open, source).await;
            // A prefill reaches a realm even where clients' tunnels to it are not decrypted.
            if request.purpose != Purpose::Prefill {
                self.write_step(keys::realm(&request.url, None), Step::Open, source)
                    .await;
            }
        }
        let response = Response::from_parts(head, body.map_or_else(|rest| rest, Payload::Whole));
        Ok(Reply { response, served })
    }

    /// Some registries turn strangers away at the realm, and never see their pull.
    async fn close(&self, scope: &Scope) {
        let (store, realm) = (&self.cache.store, &self.request.url);
        steps::forget(store, &keys::realm(realm, Some(scope))).await;
        for site in self.cache.downloads.tokens.registries_of(realm) {
            steps::forget(store, &repository_key(&scope.repository_at(&site))).await;
        }
    }
}

fn token_response(token: &str) -> Response<Payload> {
    let answer = json!({
        "token": token,
        "access_token": token,
        "expires_in": STAND_IN_LIFETIME_MS / 1000,
    });
    let mut response = Response::new(Payload::Whole(answer.to_string().into()));
    let json = HeaderValue::from_static("application/json");
    response.headers_mut().insert(header::CONTENT_TYPE, json);
    response
}
