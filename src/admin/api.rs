//! Looking up and purging objects, and a client's clusters.

use http::{Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::json;

use super::{Admin, HEAD_TIMEOUT, Page, Problem};
use crate::base::clock;
use crate::semantics::rules::{merged_key, possible_keys, possible_prefixes};
use crate::semantics::url::Url;
use crate::store::{Found, Key, Purge};

const LARGEST_BODY: usize = 128 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PurgeRequest {
    url: Option<String>,
    prefix: Option<String>,
    #[serde(default)]
    all: bool,
}

fn bad_request(words: impl Into<String>) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, words)
}

pub fn parameter<B>(request: &Request<B>, name: &str) -> Result<String, Problem> {
    let mut pairs = request
        .uri()
        .query()
        .unwrap_or_default()
        .split('&')
        .filter_map(|pair| pair.split_once('='));
    let value = pairs
        .find(|(key, _)| *key == name)
        .ok_or_else(|| bad_request(format!("the query needs {name}=")))?
        .1;
    Ok(percent_decode_str(value).decode_utf8_lossy().into_owned())
}

fn parse_url(text: &str) -> Result<Url, Problem> {
    Url::parse(text.trim())
        .ok_or_else(|| bad_request(format!("{text:?} is not an http or https URL")))
}

fn parse_prefix(text: &str) -> Result<String, Problem> {
    let lower = text.to_ascii_lowercase();
    match Url::parse(text) {
        Some(url) if text.matches('/').count() > 2 => Ok(url.as_str().to_owned()),
        // It ends inside the host or port, so there is nothing to normalise but case.
        _ if ["http://", "https://"]
            .iter()
            .any(|scheme| scheme.starts_with(text) || lower.starts_with(scheme)) =>
        {
            Ok(lower)
        }
        _ => Err(bad_request("a prefix starts with http:// or https://")),
    }
}

impl Admin {
    pub(super) async fn purge(&self, request: Request<Incoming>) -> Result<Page, Problem> {
        let body = tokio::time::timeout(
            HEAD_TIMEOUT,
            Limited::new(request.into_body(), LARGEST_BODY).collect(),
        )
        .await;
        let body = body
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| bad_request("the body is too long or too slow"))?;
        let wanted = serde_json::from_slice(&body.to_bytes())
            .map_err(|error| bad_request(format!("bad JSON: {error}")))?;
        let setup = self.proxy.setup.load_full();
        let purges: Vec<_> = match wanted {
            PurgeRequest {
                url: Some(url),
                prefix: None,
                all: false,
            } => possible_keys(&setup.config.rules, parse_url(&url)?.as_str())
                .into_iter()
                .map(Purge::Url)
                .collect(),
            PurgeRequest {
                url: None,
                prefix: None,
                all: true,
            } => vec![Purge::Prefix(String::new())],
            PurgeRequest {
                url: None,
                prefix: Some(prefix),
                all: false,
            } => possible_prefixes(&setup.config.rules, &parse_prefix(&prefix)?)
                .into_iter()
                .map(Purge::Prefix)
                .collect(),
            _ => {
                return Err(bad_request(
                    "give one of \"url\", \"prefix\" and \"all\": true",
                ));
            }
        };
        let mut purged = 0;
        for purge in &purges {
            purged += self.proxy.store.purge(purge).await;
        }
        self.proxy.store.flush().await;
        Ok(super::json(&json!({ "purged": purged })))
    }

    pub(super) async fn object(&self, url: &str) -> Result<Page, Problem> {
        let (store, now) = (&self.proxy.store, clock::now());
        let (url, setup) = (parse_url(url)?, self.proxy.setup.load_full());
        let usual = merged_key(&setup.config.rules, url.as_str(), "")
            .unwrap_or_else(|| url.as_str().to_owned());
        let describe = |Found { object, tier }: &Found| {
            let (head, freshness) = (&object.head, object.head.freshness);
            json!({
                "tier": format!("{tier:?}").to_lowercase(),
                "status": head.status.as_u16(),
                "size": object.length(),
                "bytes_held": object.content().map(|content| content.bytes_held()).or(object.length()),
                "is_fresh": freshness.is_fresh(now),
                "age_seconds": freshness.age_ms(now) / 1000,
                "lifetime_seconds": freshness.lifetime_ms / 1000,
                "varies_on": head.varies_on().map(|name| name.to_string()).collect::<Vec<_>>(),
                "fields": head.fields.iter().map(|(name, value)| json!([name.as_str(), String::from_utf8_lossy(value)])).collect::<Vec<_>>(),
            })
        };
        let (mut key, mut copies) = (Key::new(usual.into()), Vec::new());
        for other in possible_keys(&setup.config.rules, url.as_str())
            .into_iter()
            .map(|text| Key::new(text.into()))
        {
            let found = store.variants(&other).await;
            if copies.is_empty() && !found.is_empty() {
                key = other;
            }
            copies.extend(found.iter().map(describe));
        }
        let refusal = store
            .refusals
            .recent(key.id, now)
            .map(|why| json!({ "reason": why.name(), "explanation": why.explanation() }));
        Ok(super::json(
            &json!({ "key": key.text, "stored": !copies.is_empty(), "copies": copies, "not_stored": refusal }),
        ))
    }

    /// Without a client, the names of those that have clusters.
    pub(super) fn clusters(&self, client: Option<String>) -> Page {
        let model = self.learner.model.load_full().unwrap_or_default();
        super::json(&match client {
            Some(client) => json!({ "clusters": model.clusters(&client), "client": client }),
            None => json!({ "clients": model.clients().collect::<Vec<_>>() }),
        })
    }
}
