//! `POST /api/purge`
//!
//! It answers with success only once the purge would outlast a restart.

use http::StatusCode;
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::json;

use super::page::{Page, Problem, json, parse_url, read_json};
use crate::cache::{self, Cache};
use crate::semantics::rules::{possible_keys, possible_prefixes};
use crate::semantics::url::Url;
use crate::store::Purge;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PurgeRequest {
    url: Option<String>,
    prefix: Option<String>,
    image: Option<String>,
    #[serde(default)]
    all: bool,
}

pub async fn purge(
    cache: &Cache,
    settings: &cache::Settings,
    body: Incoming,
) -> Result<Page, Problem> {
    let request: PurgeRequest = read_json(body).await?;
    let store = &cache.store;
    let mut purged = 0;
    for purge in request.purges(cache, settings).await? {
        purged += store.purge(&purge).await;
    }
    store.flush().await.map_err(|error| {
        let words =
            format!("the objects are no longer served, but may be after a restart: {error}");
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, words)
    })?;
    Ok(json(&json!({ "purged": purged })))
}

impl PurgeRequest {
    /// Rules and services may have stored a URL under other keys than its own.
    async fn purges(
        self,
        cache: &Cache,
        settings: &cache::Settings,
    ) -> Result<Vec<Purge>, Problem> {
        let cache::Settings {
            rules, services, ..
        } = settings;
        let by_key = |key: &str| Purge::Url(key.to_owned());
        match (self.url, self.prefix, self.image, self.all) {
            (Some(url), None, None, false) => {
                let url = parse_url(&url)?;
                let mut of_service = cache.body_keys(&url, services).await;
                if services.classify(&url).is_some() {
                    of_service.extend(Cache::step_keys(&url));
                }
                let own = possible_keys(rules, url.as_str())
                    .into_iter()
                    .map(Purge::Url);
                Ok(own
                    .chain(of_service.iter().map(|key| by_key(&key.text)))
                    .collect())
            }
            (None, Some(prefix), None, false) => {
                let prefix = parse_prefix(&prefix)?;
                let prefixes = possible_prefixes(rules, &prefix).into_iter();
                Ok(prefixes
                    .chain(services.stored_prefix(&prefix))
                    .map(Purge::Prefix)
                    .collect())
            }
            (None, None, Some(name), false) => match cache.keys_only_of(&name, services).await {
                Some(keys) => Ok(keys.iter().map(|key| by_key(key)).collect()),
                None => Err(Problem::new(
                    StatusCode::NOT_FOUND,
                    format!(
                        "no image, model or release called {name:?} is held; forecache list shows the names"
                    ),
                )),
            },
            (None, None, None, true) => Ok(vec![Purge::Prefix(String::new())]),
            _ => Err(Problem::bad_request(
                "give one of \"url\", \"prefix\", \"image\" and \"all\": true",
            )),
        }
    }
}

/// In the normal form that keys have.
fn parse_prefix(text: &str) -> Result<String, Problem> {
    let reaches_path = text.matches('/').count() > 2;
    if reaches_path && let Some(url) = Url::parse(text) {
        return Ok(url.as_str().to_owned());
    }
    // It ends inside the scheme, host or port, so there is nothing to normalise but case.
    let lower = text.to_ascii_lowercase();
    // Either may be the longer, so `http` and the empty prefix are taken too.
    let fits = |scheme: &str| scheme.starts_with(text) || lower.starts_with(scheme);
    if fits("http://") || fits("https://") {
        return Ok(lower);
    }
    Err(Problem::bad_request(
        "a prefix starts with http:// or https://",
    ))
}
