//! The small records that lead a client to a body. docs/formats.md describes them.
//!
//! They are objects like any other, so the tiers bound them and a purge covers them. Each may be
//! missing at any time.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::keys::Target;
use crate::base::clock;
use crate::base::traffic::{Millis, Place, Source};
use crate::cache::request::CacheRequest;
use crate::semantics::freshness::Freshness;
use crate::semantics::url::Url;
use crate::semantics::vary::Selector;
use crate::services::Digest;
use crate::store::{Body, Found, Head, Key, Object, PackedFields, Store};

const FORMAT: u32 = 1;
/// One that is confirmed is written again after this, so that its Age stays near the truth.
const REWRITTEN_AFTER: Millis = 3_600_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Step {
    /// A registry, repository or realm has served an anonymous request.
    Open,
    /// What a tag has stood for, newest first. Clients that accept other types get other digests.
    Tag { digests: Vec<Digest> },
    /// An answer that needs no body.
    Answer { status: u16, fields: Fields },
    /// A redirect to a signed URL.
    Download { target: Target, fields: Fields },
    /// Where the public, verified copy of a body is.
    Alias { key: Arc<str>, version: u64 },
}

pub type Fields = Vec<(String, String)>;

#[derive(Serialize, Deserialize)]
struct Record {
    format: u32,
    #[serde(flatten)]
    step: Step,
    /// What it has replaced, and still leads to something that is held. The newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<Step>,
}

pub struct StoredStep {
    pub step: Step,
    pub earlier: Vec<Step>,
    pub found: Found,
}

impl Step {
    /// Where an answer redirects to. `url` is the one that gave it.
    pub fn location(&self, url: &Url) -> Option<Url> {
        let Self::Answer { fields, .. } = self else {
            return None;
        };
        let (_, location) = fields.iter().find(|(name, _)| name == "location")?;
        url.join(location)
    }
}

impl StoredStep {
    /// Whether writing `step` in its place would change nothing that matters.
    pub fn is_recent_copy_of(&self, step: &Step) -> bool {
        self.step == *step
            && self.found.object.head.freshness.age_ms(clock::now()) < REWRITTEN_AFTER
    }

    /// It, and then those that it has replaced.
    pub fn versions(&self) -> impl Iterator<Item = &Step> {
        std::iter::once(&self.step).chain(&self.earlier)
    }
}

pub fn as_headers(fields: Fields) -> HeaderMap {
    let line = |(name, value): (String, String)| {
        HeaderName::try_from(name)
            .ok()
            .zip(HeaderValue::try_from(value).ok())
    };
    fields.into_iter().filter_map(line).collect()
}

/// A disk that cannot be read just now has nothing.
pub async fn find(store: &Arc<Store>, key: &Key) -> Option<Found> {
    store.find(key, &HeaderMap::new()).await.ok()?
}

pub async fn read(store: &Arc<Store>, key: &Key) -> Option<StoredStep> {
    let found = find(store, key).await?;
    let Body::Whole(bytes) = &found.object.body else {
        return None;
    };
    let Record { step, earlier, .. } = decode(bytes)?;
    Some(StoredStep {
        step,
        earlier,
        found,
    })
}

fn decode(bytes: &[u8]) -> Option<Record> {
    let record: Record = serde_json::from_slice(bytes).ok()?;
    (record.format == FORMAT).then_some(record)
}

pub async fn write(
    store: &Arc<Store>,
    request: &CacheRequest,
    key: Key,
    step: Step,
    source: Source,
) {
    match read(store, &key).await {
        Some(old) if old.is_recent_copy_of(&step) => {
            store.touch(old.found.object, request.client_id())
        }
        _ => write_with_earlier(store, request, key, step, Vec::new(), source).await,
    }
}

pub async fn write_with_earlier(
    store: &Arc<Store>,
    request: &CacheRequest,
    key: Key,
    step: Step,
    earlier: Vec<Step>,
    source: Source,
) {
    let context = request.begin_fetch(store);
    let record = Record {
        format: FORMAT,
        step,
        earlier,
    };
    let json = serde_json::to_vec(&record).expect("it holds only strings, numbers and lists");
    let object = Object {
        head: head(key, &HeaderMap::new(), source),
        body: Body::Whole(Bytes::from(json)),
    };
    store.insert(&Arc::new(object), context).await;
}

pub async fn forget(store: &Arc<Store>, key: &Key) {
    if let Some(found) = find(store, key).await {
        store.discard(&found.object);
    }
}

/// For anything that is stored under a download's key. It is never fresh, as the origin is asked
/// each time.
pub fn head(key: Key, fields: &HeaderMap, source: Source) -> Head {
    Head {
        place: Place::of(&key.text),
        key,
        selector: Selector::ANY,
        version: fastrand::u64(1..),
        status: StatusCode::OK,
        reason: None,
        fields: PackedFields::of(fields),
        header_case: None,
        freshness: Freshness {
            received: clock::now(),
            never_stale: true,
            ..Freshness::default()
        },
        source,
        fetch_ms: 0,
        is_page: false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELEASED: &str = include_str!("../../../tests/fixtures/download-steps-v1.jsonl");

    #[test]
    fn every_kind_of_released_record_reads_and_writes_the_same() {
        for line in RELEASED.lines() {
            let record = decode(line.as_bytes()).unwrap_or_else(|| panic!("{line}"));
            assert_eq!(serde_json::to_string(&record).unwrap(), line);
        }
    }

    #[test]
    fn a_later_format_is_as_good_as_missing() {
        assert!(decode(br#"{"format":1,"kind":"open"}"#).is_some());
        assert!(decode(br#"{"format":2,"kind":"open"}"#).is_none());
    }
}
