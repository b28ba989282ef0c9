//! `GET /api/object`: what is stored for a URL, or why nothing is.

use serde_json::{Value, json};

use super::page::{Page, Problem, json, parse_url};
use crate::base::clock;
use crate::base::traffic::Millis;
use crate::cache::{self, Cache};
use crate::semantics::rules::{Subject, merged_key, possible_keys};
use crate::store::{Found, Key, Tier};

/// A rule may merge a URL for some programs only, so its copies can lie under several keys.
pub async fn describe(
    cache: &Cache,
    settings: &cache::Settings,
    url: &str,
) -> Result<Page, Problem> {
    let rules = &settings.rules;
    let url = parse_url(url)?;
    let now = clock::now();
    // The key that is shown is the first with a copy, or else the one that a request would have.
    let usual = merged_key(rules, url.as_str(), Subject::of(&url, ""));
    let mut key = Key::new(usual.as_deref().unwrap_or(url.as_str()).into());
    let mut copies = Vec::new();
    let own = possible_keys(rules, url.as_str()).into_iter();
    let of_service = cache.body_keys(&url, &settings.services).await;
    for possible in own.map(|text| Key::new(text.into())).chain(of_service) {
        let found = cache.store.variants(&possible).await;
        if copies.is_empty() && !found.is_empty() {
            key = possible;
        }
        copies.extend(found.iter().map(|found| describe_copy(found, now)));
    }
    let not_stored = cache
        .recent_refusal(&key, now)
        .map(|reason| json!({ "reason": reason.name(), "explanation": reason.explanation() }));
    Ok(json(&json!({
        "key": key.text,
        "stored": !copies.is_empty(),
        "copies": copies,
        "not_stored": not_stored,
    })))
}

fn describe_copy(Found { object, tier }: &Found, now: Millis) -> Value {
    let head = &object.head;
    let tier = match tier {
        Tier::Memory => "memory",
        Tier::Filling => "filling",
        Tier::Disk => "disk",
        Tier::Shared => "shared",
    };
    let varies_on: Vec<_> = head.varies_on().map(|name| name.to_string()).collect();
    let fields: Vec<_> = head
        .fields
        .iter()
        .map(|(name, value)| json!([name.as_str(), String::from_utf8_lossy(value)]))
        .collect();
    json!({
        "tier": tier,
        "status": head.status.as_u16(),
        "size": object.length(),
        "bytes_held": object.bytes_held(),
        "is_fresh": head.freshness.is_fresh(now),
        "age_seconds": head.freshness.age_ms(now) / 1000,
        "lifetime_seconds": head.freshness.lifetime_ms / 1000,
        "varies_on": varies_on,
        "fields": fields,
    })
}
