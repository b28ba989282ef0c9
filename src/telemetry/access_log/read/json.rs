//! forecache's own log as JSON Lines.

use serde::Deserialize;

use super::entry::Entry;
use crate::base::traffic::{Destination, Millis};

#[derive(Deserialize)]
struct Line {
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
    ttl: Option<f64>,
    dest: Option<String>,
    fetch_ms: Option<u32>,
    referrer: Option<String>,
    why: Option<String>,
    purpose: Option<String>,
}

pub fn parse(text: &str) -> Option<Entry<'static>> {
    let line: Line = serde_json::from_str(text)
        .ok()
        .filter(|line: &Line| line.time >= 0.0)?;
    let present = |field: Option<String>| {
        field
            .filter(|text| !matches!(&**text, "" | "-"))
            .map(Into::into)
    };
    Some(Entry {
        ended: (line.time * 1000.0).round() as Millis,
        elapsed_ms: line.elapsed_ms.unwrap_or(0),
        client: line.client.into(),
        tag: line.result.unwrap_or_default().into(),
        status: line.status,
        bytes: line.bytes,
        method: line.method.into(),
        url: line.url.into(),
        content_type: present(line.content_type),
        referrer: present(line.referrer),
        size: line.size,
        shareable: line.shareable,
        lifetime_seconds: line.ttl.map(|seconds| seconds as u32),
        destination: line.dest.as_deref().and_then(Destination::from_name),
        fetch_ms: line.fetch_ms,
        was_bypassed: line.why.is_some(),
        is_prefetch: line.purpose.as_deref() == Some("prefetch"),
    })
}
