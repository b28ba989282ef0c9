//! Validators and conditional requests (§4.3, RFC 9110 §13).

use http::header::{self, HeaderMap, HeaderValue};

use super::date;
use super::fields::{members, text};

fn opaque_tag(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

pub fn is_conditional(request: &HeaderMap) -> bool {
    request.contains_key(header::IF_NONE_MATCH) || request.contains_key(header::IF_MODIFIED_SINCE)
}

/// Conditions that only the origin can judge (§4.3.2).
pub fn is_for_the_origin(request: &HeaderMap) -> bool {
    request.contains_key(header::IF_MATCH) || request.contains_key(header::IF_UNMODIFIED_SINCE)
}

/// Whether the client's own copy is as good as the stored one.
pub fn is_not_modified(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if request.contains_key(header::IF_NONE_MATCH) {
        let current = stored
            .get(header::ETAG)
            .map(|tag| opaque_tag(tag.as_bytes()));
        return members(request, &header::IF_NONE_MATCH)
            .any(|tag| tag == b"*" || Some(opaque_tag(tag)) == current);
    }
    // Old browsers append "; length=…".
    let since = text(request, &header::IF_MODIFIED_SINCE)
        .and_then(|value| date::parse(value.split(';').next()?));
    since.is_some_and(|since| {
        let name = if stored.contains_key(header::LAST_MODIFIED) {
            header::LAST_MODIFIED
        } else {
            header::DATE
        };
        date::in_field(stored, &name).is_some_and(|modified| modified <= since)
    })
}

pub fn has_validator(response: &HeaderMap) -> bool {
    response.contains_key(header::ETAG) || response.contains_key(header::LAST_MODIFIED)
}

/// Puts the stored response's validators in place of the client's.
pub fn ask_if_changed(request: &mut HeaderMap, stored: &HeaderMap) {
    for (validator, condition) in [
        (header::ETAG, header::IF_NONE_MATCH),
        (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE),
    ] {
        match stored.get(validator) {
            Some(value) => request.insert(condition, value.clone()),
            None => request.remove(condition),
        };
    }
}

/// Whether a 304 is about the stored response (§4.3.4).
pub fn confirms(update: &HeaderMap, stored: &HeaderMap) -> bool {
    let tags = update.get(header::ETAG).zip(stored.get(header::ETAG));
    tags.is_none_or(|(new, old)| {
        // Apache adds "-gzip" to a compressed response's tag, and leaves it off the 304.
        let (new, old) = (opaque_tag(new.as_bytes()), opaque_tag(old.as_bytes()));
        new == old
            || old
                .strip_suffix(b"-gzip\"")
                .is_some_and(|plain| Some(plain) == new.strip_suffix(b"\""))
    })
}

/// What proves that two responses hold the same bytes (RFC 9110 §8.8): a strong ETag, or, where there is no ETag,
/// a Last-Modified at least a second before the Date.
pub fn strong_validator(response: &HeaderMap) -> Option<&HeaderValue> {
    match response.get(header::ETAG) {
        Some(tag) => (!tag.is_empty() && !tag.as_bytes().to_ascii_uppercase().starts_with(b"W/"))
            .then_some(tag),
        None => {
            let settled = date::in_field(response, &header::LAST_MODIFIED)?
                < date::in_field(response, &header::DATE)?;
            response.get(header::LAST_MODIFIED).filter(|_| settled)
        }
    }
}

/// Whether the request's If-Range, if it has one, lets its Range stand.
pub fn range_applies(request: &HeaderMap, stored: &HeaderMap) -> bool {
    request.get(header::IF_RANGE).is_none_or(|wanted| {
        let modified = date::in_field(stored, &header::LAST_MODIFIED);
        let by_date = || {
            modified.is_some()
                && modified == date::in_field(request, &header::IF_RANGE)
                && modified < date::in_field(stored, &header::DATE)
        };
        strong_validator(stored) == Some(wanted) || by_date()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    const EARLY: &str = "Sun, 06 Nov 1994 08:00:00 GMT";
    const LATE: &str = "Sun, 06 Nov 1994 09:00:00 GMT";

    #[test]
    fn tags_compare_weakly_and_come_before_dates() {
        let stored = fields(&format!("ETag: W/\"a\" | Last-Modified: {EARLY}"));
        for (request, expected) in [
            ("If-None-Match: \"x\", \"a\"".to_owned(), true),
            ("If-None-Match: *".to_owned(), true),
            (
                format!("If-None-Match: \"x\" | If-Modified-Since: {LATE}"),
                false,
            ),
            (format!("If-Modified-Since: {EARLY}; length=5"), true),
            (
                "If-Modified-Since: Sun, 06 Nov 1994 07:59:59 GMT".to_owned(),
                false,
            ),
            ("If-Modified-Since: soon".to_owned(), false),
        ] {
            assert_eq!(
                is_not_modified(&fields(&request), &stored),
                expected,
                "{request}"
            );
        }
    }

    #[test]
    fn if_range_needs_a_strong_match() {
        let dated = format!("Last-Modified: {EARLY} | Date: {LATE}");
        for (condition, stored, expected) in [
            ("\"a\"", "ETag: \"a\"".to_owned(), true),
            ("W/\"a\"", "ETag: W/\"a\"".to_owned(), false),
            (EARLY, format!("ETag: \"a\" | {dated}"), true),
            (LATE, dated, false),
            (LATE, format!("Last-Modified: {LATE} | Date: {LATE}"), false),
        ] {
            let request = fields(&format!("If-Range: {condition}"));
            assert_eq!(
                range_applies(&request, &fields(&stored)),
                expected,
                "{condition} / {stored}"
            );
        }
    }

    #[test]
    fn a_304_for_another_tag_confirms_nothing() {
        assert!(confirms(&fields(""), &fields("ETag: \"a\"")));
        assert!(confirms(
            &fields("ETag: \"a\""),
            &fields("ETag: \"a-gzip\"")
        ));
        assert!(!confirms(&fields("ETag: \"b\""), &fields("ETag: \"a\"")));
    }
}
