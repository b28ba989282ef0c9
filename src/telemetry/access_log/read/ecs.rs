//! JSON Lines in the Elastic Common Schema, as OPNsense has Squid write them.

use serde_json::Value;

use super::entry::Entry;
use super::fields::{present, written_time};

pub fn parse(text: &str) -> Option<Entry<'static>> {
    let line: Value = serde_json::from_str(text).ok()?;
    let first_of = |paths: &[&str]| paths.iter().find_map(|path| line.pointer(path));
    let text = |paths: &[&str]| Some(first_of(paths)?.as_str()?.to_owned());
    let status = first_of(&[
        "/http/response/status_code",
        "/http/response/body/status_code",
    ])?;
    Some(Entry {
        ended: written_time(&text(&["/@timestamp"])?)?,
        client: text(&["/source/ip", "/client/ip"])?.into(),
        tag: text(&["/labels/request_status"]).unwrap_or_default().into(),
        status: status.as_u64()?.try_into().ok()?,
        bytes: first_of(&["/http/response/bytes", "/http/response/body/bytes"])
            .and_then(Value::as_u64),
        method: text(&["/http/request/method"])?.into(),
        url: text(&["/url/original"])?.into(),
        content_type: text(&["/http/response/mime_type"]).and_then(present),
        referrer: text(&["/http/request/referrer"]).and_then(present),
        ..Entry::default()
    })
}
