//! `POST /api/purge`
//!
//! It answers with success only once the purge would outlast a restart.

use std::time::Duration;

use http::StatusCode;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::json;
use tokio::time::timeout;

use super::page::{Page, Problem, json, parse_url};
use crate::semantics::rules::{Rule, possible_keys, possible_prefixes};
use crate::semantics::url::Url;
use crate::store::{Purge, Store};

/// Room for the longest URL that `limits.url` can allow.
const LARGEST_BODY: usize = 128 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PurgeRequest {
    url: Option<String>,
    prefix: Option<String>,
    #[serde(default)]
    all: bool,
}

pub async fn purge(store: &Store, rules: &[Rule], body: Incoming) -> Result<Page, Problem> {
    let Ok(Ok(body)) = timeout(BODY_TIMEOUT, Limited::new(body, LARGEST_BODY).collect()).await
    else {
        return Err(Problem::bad_request("the body is too long or too slow"));
    };
    let request: PurgeRequest = serde_json::from_slice(&body.to_bytes())
        .map_err(|error| Problem::bad_request(format!("bad JSON: {error}")))?;
    let mut purged = 0;
    for purge in request.purges(rules)? {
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
    /// Rules may have stored a URL under other keys than its own.
    fn purges(self, rules: &[Rule]) -> Result<Vec<Purge>, Problem> {
        match (self.url, self.prefix, self.all) {
            (Some(url), None, false) => {
                let keys = possible_keys(rules, parse_url(&url)?.as_str());
                Ok(keys.into_iter().map(Purge::Url).collect())
            }
            (None, Some(prefix), false) => {
                let prefixes = possible_prefixes(rules, &parse_prefix(&prefix)?);
                Ok(prefixes.into_iter().map(Purge::Prefix).collect())
            }
            (None, None, true) => Ok(vec![Purge::Prefix(String::new())]),
            _ => Err(Problem::bad_request(
                "give one of \"url\", \"prefix\" and \"all\": true",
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
