//! Requests for tokens. No answer is stored, but an anonymous one is noted, and a realm in trouble
//! is stood in for, so that a client gets as far as the public images that are stored.

use http::header::{self, HeaderValue};
use http::{Method, Response, StatusCode};
use serde_json::json;

use super::exchange::{Asked, Exchange, read_small};
use super::keys::{self, Visibility};
use super::redirects;
use super::steps::Step;
use super::tokens::STAND_IN_LIFETIME_MS;
use crate::base::clock;
use crate::base::traffic::split_url;
use crate::cache::error::CacheError;
use crate::cache::payload::{Payload, Reply};
use crate::semantics::personal::is_anonymous;
use crate::semantics::storing::Uncached;
use crate::services::{issued_tokens, names_nobody};

const LARGEST_ANSWER: usize = 64 << 10;

impl Exchange<'_> {
    pub async fn serve_token(&self) -> Result<Reply, CacheError> {
        let (request, upstream) = (self.request, &self.cache.upstream);
        let tokens = &self.cache.downloads.tokens;
        let (site, path) = split_url(request.url.as_str());
        let key = keys::step(&[site, path].concat(), Visibility::Public);

        let known = self
            .read_step(&key)
            .await
            .filter(|_| request.method == Method::GET);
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
        let is_for_anyone = is_anonymous(&request.headers) && names_nobody(&request.url);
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
        }
        let response = Response::from_parts(head, body.map_or_else(|rest| rest, Payload::Whole));
        Ok(Reply { response, served })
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
