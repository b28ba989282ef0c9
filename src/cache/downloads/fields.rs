//! The fields that are stored with a large body, and those that a client gets with it.

use std::ops::Range;

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;

use super::keys::{Identity, Target};
use super::redirects::only;
use crate::cache::placement::understood_part;
use crate::semantics::conditional::strong_validator;
use crate::semantics::directives::Directives;
use crate::semantics::uncached::Uncached;
use crate::semantics::url::Url;
use crate::semantics::{fields, signature};
use crate::services::Digest;
use crate::store::Object;
use crate::upstream::UpstreamResponse;

/// Holds the origin's ETag where the stored one is ours.
const ORIGIN_TAG: HeaderName = HeaderName::from_static("forecache-origin-etag");

/// Any other may repeat a signature, or be for one client.
const STORED: [&str; 8] = [
    "content-disposition",
    "content-security-policy",
    "content-type",
    "date",
    "etag",
    "last-modified",
    "x-content-type-options",
    "x-frame-options",
];

/// What a response holds of a body.
pub struct Part {
    /// It ends at `u64::MAX` for all of it.
    pub span: Range<u64>,
    pub length: Option<u64>,
}

/// Fails unless the response is a body's own bytes, which may be kept.
pub fn part_in(response: &UpstreamResponse) -> Result<Part, Uncached> {
    let headers = &response.head.headers;
    if Directives::of_response(headers).no_store {
        return Err(Uncached::NoStore);
    }
    if fields::is_encoded(headers) {
        return Err(Uncached::Undecodable);
    }
    match response.head.status {
        StatusCode::OK => Ok(Part {
            span: 0..u64::MAX,
            length: fields::content_length(headers),
        }),
        StatusCode::PARTIAL_CONTENT => {
            let (span, length) = understood_part(response).ok_or(Uncached::Partial)?;
            let length = Some(length);
            Ok(Part { span, length })
        }
        _ => Err(Uncached::Status),
    }
}

/// Whether nothing shows this part to be of another body than the stored one.
pub fn is_of(object: &Object, target: &Target, part: &Part, response: &HeaderMap) -> bool {
    let lengths = object.length().zip(part.length);
    let has_validator = || {
        let stored = object.head.fields.unpack();
        strong_validator(response).is_some_and(|new| Some(new) == strong_validator(&stored))
    };
    lengths.is_none_or(|(stored, sent)| stored == sent)
        && (target.identity != Identity::Validator || has_validator())
}

/// Where a name says what the body is, parts are joined under that, and not under an ETag that
/// differs from one host to the next.
pub fn to_store(target: &Target, response: &HeaderMap) -> Result<HeaderMap, Uncached> {
    let mut stored = only(response, &STORED);
    let name = match target.identity {
        Identity::Digest(digest) => digest,
        Identity::Path => Digest::of(target.scope.as_bytes()),
        Identity::Validator if strong_validator(response).is_some() => return Ok(stored),
        Identity::Validator => return Err(Uncached::NoLifetime),
    };
    let ours = HeaderValue::try_from(format!("\"{name}\"")).expect("a digest is plain text");
    if let Some(tag) = stored.insert(header::ETAG, ours) {
        stored.insert(ORIGIN_TAG, tag);
    }
    Ok(stored)
}

pub fn origin_tag(object: &Object, target: &Target) -> Option<HeaderValue> {
    let name = match target.identity {
        Identity::Validator => header::ETAG,
        Identity::Digest(_) | Identity::Path => ORIGIN_TAG,
    };
    object.head.fields.unpack().remove(name)
}

/// For a body that this site has sent before.
pub fn of_hit(object: &Object, url: &Url) -> HeaderMap {
    let mut headers = object.head.fields.unpack();
    headers.remove(header::DATE);
    if let Some(tag) = headers.remove(ORIGIN_TAG) {
        headers.insert(header::ETAG, tag);
    }
    rename(&mut headers, url);
    with_own(headers)
}

/// For a body that another site has sent, and that has no say in how this one's are shown.
pub fn of_foreign_hit(object: &Object) -> HeaderMap {
    let mut headers = only(&object.head.fields.unpack(), &["etag"]);
    for (name, value) in [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        headers.insert(name, HeaderValue::from_static(value));
    }
    with_own(headers)
}

fn with_own(mut headers: HeaderMap) -> HeaderMap {
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("private"));
    headers
}

/// One body may have several file names, which object stores take from the query. It never turns
/// an attachment into something that a browser shows.
fn rename(headers: &mut HeaderMap, url: &Url) -> Option<()> {
    let (_, written) = signature::parameters(url.as_str())
        .find(|(name, _)| matches!(*name, "response-content-disposition" | "rscd"))?;
    let written = written.replace('+', " ");
    let wanted = percent_decode_str(&written).decode_utf8().ok()?;
    let stored = fields::text(headers, &header::CONTENT_DISPOSITION)?;
    if wanted.split(';').next() == stored.split(';').next() {
        headers.insert(header::CONTENT_DISPOSITION, wanted.parse().ok()?);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn a_query_may_rename_a_file_and_no_more() {
        for (query, expected) in [
            ("rscd=attachment%3B+filename%3Db", "attachment; filename=b"),
            ("rscd=inline%3B+filename%3Db", "attachment; filename=a"),
            ("rscd=attachment%3B%0D%0AX:1", "attachment; filename=a"),
        ] {
            let mut headers = fields("Content-Disposition: attachment; filename=a");
            rename(
                &mut headers,
                &Url::parse(&format!("http://a/?{query}")).unwrap(),
            );
            assert_eq!(headers[header::CONTENT_DISPOSITION], expected);
        }
    }
}
