//! forecache's own log as JSON Lines.

use serde::Deserialize;

use super::entry::Entry;
use super::fields::present;
use crate::base::traffic::{Destination, Millis};

/// The fields that learning needs. Others are passed over, so that a log of a later version can be
/// read.
#[derive(Deserialize)]
struct Line {
    /// In seconds since the Unix epoch.
    time: f64,
    elapsed_ms: Option<u32>,
    client: String,
    result: Option<String>,
    status: u16,
    bytes: Option<u64>,
    method: String,
    url: String,
    content_type: Option<String>,
    size: Option<u64>,
    shareable: Option<bool>,
    /// The freshness lifetime, in seconds.
    ttl: Option<f64>,
    dest: Option<String>,
    fetch_ms: Option<u32>,
    referrer: Option<String>,
    /// The reason for a bypass.
    why: Option<String>,
    purpose: Option<String>,
}

pub fn parse(text: &str) -> Option<Entry<'static>> {
    let line: Line = serde_json::from_str(text).ok()?;
    if line.time < 0.0 {
        return None;
    }
    Some(Entry {
        ended: (line.time * 1000.0).round() as Millis,
        elapsed_ms: line.elapsed_ms.unwrap_or(0),
        client: line.client.into(),
        tag: line.result.unwrap_or_default().into(),
        status: line.status,
        bytes: line.bytes,
        method: line.method.into(),
        url: line.url.into(),
        content_type: line.content_type.and_then(present),
        referrer: line.referrer.and_then(present),
        size: line.size,
        shareable: line.shareable,
        lifetime_seconds: line.ttl.map(|seconds| seconds as u32),
        destination: line.dest.as_deref().and_then(Destination::from_name),
        fetch_ms: line.fetch_ms,
        was_bypassed: line.why.is_some(),
        is_prefetch: line.purpose.as_deref() == Some("prefetch"),
    })
}
