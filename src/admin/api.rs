//! Looking up and purging objects, and a client's clusters.

use http::{HeaderMap, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde_json::json;

use super::{Admin, HEAD_TIMEOUT, Page, Problem};
use crate::clock;
use crate::proxy::key_for;
use crate::semantics::url::Url;
use crate::semantics::vary;
use crate::store::{Found, Purge};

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
    let mut pairs = request.uri().query().unwrap_or_default().split('&').filter_map(|pair| pair.split_once('='));
    let value = pairs.find(|(key, _)| *key == name).ok_or_else(|| bad_request(format!("the query needs {name}=")))?.1;
    Ok(percent_decode_str(value).decode_utf8_lossy().into_owned())
}

fn parse_url(text: &str) -> Result<Url, Problem> {
    Url::parse(text.trim()).ok_or_else(|| bad_request(format!("{text:?} is not an http or https URL")))
}

impl Admin {
    pub(super) async fn purge(&self, request: Request<Incoming>) -> Result<Page, Problem> {
        let body = tokio::time::timeout(HEAD_TIMEOUT, Limited::new(request.into_body(), LARGEST_BODY).collect()).await;
        let body = body.ok().and_then(Result::ok).ok_or_else(|| bad_request("the body is too long or too slow"))?;
        let wanted =
            serde_json::from_slice(&body.to_bytes()).map_err(|error| bad_request(format!("bad JSON: {error}")))?;
        // A rule may have stored it under another key.
        let keys = |url: &Url| {
            [url.text().clone(), key_for(url, &HeaderMap::new(), &self.proxy.setup.load()).text]
                .map(|key| key.to_string())
        };
        let mut purges: Vec<_> = match wanted {
            PurgeRequest { url: Some(url), prefix: None, all: false } => keys(&parse_url(&url)?).map(Purge::Url).into(),
            PurgeRequest { url: None, prefix: None, all: true } => vec![Purge::Prefix(String::new())],
            PurgeRequest { url: None, prefix: Some(prefix), all: false } => match Url::parse(&prefix) {
                Some(url) if prefix.matches('/').count() > 2 => keys(&url).map(Purge::Prefix).into(),
                // It ends inside the host or port, so there is nothing to normalise but case.
                _ if ["http://", "https://"]
                    .iter()
                    .any(|scheme| scheme.starts_with(&prefix) || prefix.to_ascii_lowercase().starts_with(scheme)) =>
                {
                    vec![Purge::Prefix(prefix.to_ascii_lowercase())]
                }
                _ => return Err(bad_request("a prefix starts with http:// or https://")),
            },
            _ => return Err(bad_request("give one of \"url\", \"prefix\" and \"all\": true")),
        };
        purges.dedup();
        let mut purged = 0;
        for purge in &purges {
            purged += self.proxy.store.purge(purge).await;
        }
        self.proxy.store.flush().await;
        Ok(super::json(&json!({ "purged": purged })))
    }

    pub(super) async fn object(&self, url: &str) -> Result<Page, Problem> {
        let (store, now) = (&self.proxy.store, clock::now());
        let key = key_for(&parse_url(url)?, &HeaderMap::new(), &self.proxy.setup.load());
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
                "varies_on": vary::names(&head.fields).map(|name| name.to_string()).collect::<Vec<_>>(),
                "fields": head.fields.iter().map(|(name, value)| json!([name.as_str(), String::from_utf8_lossy(value.as_bytes())])).collect::<Vec<_>>(),
            })
        };
        let copies: Vec<_> = store.variants(&key).await.iter().map(describe).collect();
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
