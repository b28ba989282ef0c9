//! Validators and conditional requests (§4.3, RFC 9110 §13).
//!
//! A weak match shows that a copy is as good as another, which is enough for a 304. Only a strong
//! one shows that the bytes are the same, so nothing less may select a range or join parts.

use http::header::{self, HeaderMap, HeaderValue};

use super::date;
use super::fields::{members, text};
use crate::base::traffic::Millis;

/// Whether the request has conditions that a cache may judge (§4.3.2).
pub fn is_conditional(request: &HeaderMap) -> bool {
    request.contains_key(header::IF_NONE_MATCH) || request.contains_key(header::IF_MODIFIED_SINCE)
}

/// Whether it has conditions that only the origin can judge (§4.3.2).
pub fn is_for_the_origin(request: &HeaderMap) -> bool {
    request.contains_key(header::IF_MATCH) || request.contains_key(header::IF_UNMODIFIED_SINCE)
}

/// Whether the client's own copy is as good as the stored one.
pub fn is_not_modified(request: &HeaderMap, stored: &HeaderMap) -> bool {
    // Beside tags, a date is ignored (RFC 9110 §13.1.3).
    if request.contains_key(header::IF_NONE_MATCH) {
        return lists_stored_tag(request, stored);
    }
    let Some(condition) = text(request, &header::IF_MODIFIED_SINCE) else {
        return false;
    };
    // Old browsers append "; length=…".
    let Some(since) = condition.split(';').next().and_then(date::parse) else {
        return false;
    };
    // Date stands in for a missing Last-Modified (§4.3.2).
    let name = if stored.contains_key(header::LAST_MODIFIED) {
        header::LAST_MODIFIED
    } else {
        header::DATE
    };
    date::in_field(stored, &name).is_some_and(|modified| modified <= since)
}

fn lists_stored_tag(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let current = stored
        .get(header::ETAG)
        .map(|tag| opaque_tag(tag.as_bytes()));
    members(request, &header::IF_NONE_MATCH)
        .any(|tag| tag == b"*" || Some(opaque_tag(tag)) == current)
}

pub fn has_validator(response: &HeaderMap) -> bool {
    response.contains_key(header::ETAG) || response.contains_key(header::LAST_MODIFIED)
}

/// Puts the stored response's validators in place of the client's (§4.3.1). Were one of the
/// client's left, a 304 could be about the client's copy instead.
pub fn ask_if_changed(request: &mut HeaderMap, stored: &HeaderMap) {
    match stored.get(header::ETAG) {
        Some(tag) => request.insert(header::IF_NONE_MATCH, tag.clone()),
        None => request.remove(header::IF_NONE_MATCH),
    };
    match stored.get(header::LAST_MODIFIED) {
        Some(date) => request.insert(header::IF_MODIFIED_SINCE, date.clone()),
        None => request.remove(header::IF_MODIFIED_SINCE),
    };
}

/// Whether a 304 is about the stored response (§4.3.4). It is, unless their tags disagree.
pub fn confirms(update: &HeaderMap, stored: &HeaderMap) -> bool {
    let Some(new) = update.get(header::ETAG) else {
        return true;
    };
    let Some(old) = stored.get(header::ETAG) else {
        return true;
    };
    let new = opaque_tag(new.as_bytes());
    let old = opaque_tag(old.as_bytes());
    if new == old {
        return true;
    }
    // Apache adds "-gzip" to a compressed response's tag, and leaves it off the 304.
    let Some(plain) = old.strip_suffix(b"-gzip\"") else {
        return false;
    };
    new.strip_suffix(b"\"") == Some(plain)
}

/// What proves that two responses hold the same bytes (RFC 9110 §8.8.1): a strong ETag, or, where
/// there is no ETag, a Last-Modified at least a second before the Date.
pub fn strong_validator(response: &HeaderMap) -> Option<&HeaderValue> {
    if let Some(tag) = response.get(header::ETAG) {
        return match tag.as_bytes() {
            // "w/" is malformed, but no promise of strength.
            [] | [b'W' | b'w', b'/', ..] => None,
            _ => Some(tag),
        };
    }
    strong_date(response)?;
    response.get(header::LAST_MODIFIED)
}

/// The If-Range for the plain form of a response that was compressed as it was sent. nginx only
/// marks the file's tag as weak for that, but Apache changes it, so a date is the better choice.
pub fn plain_validator(coded: &HeaderMap) -> Option<HeaderValue> {
    if strong_date(coded).is_some() {
        return coded.get(header::LAST_MODIFIED).cloned();
    }
    HeaderValue::from_bytes(opaque_tag(coded.get(header::ETAG)?.as_bytes())).ok()
}

/// Whether two responses name the same date, or the same tag by weak comparison.
pub fn shares_validator(one: &HeaderMap, other: &HeaderMap) -> bool {
    [header::ETAG, header::LAST_MODIFIED].iter().any(|name| {
        let both = one.get(name).zip(other.get(name));
        both.is_some_and(|(one, other)| opaque_tag(one.as_bytes()) == opaque_tag(other.as_bytes()))
    })
}

/// Whether the request's If-Range, if it has one, lets its Range stand (RFC 9110 §13.1.5).
pub fn range_applies(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let Some(condition) = request.get(header::IF_RANGE) else {
        return true;
    };
    if strong_validator(stored) == Some(condition) {
        return true;
    }
    let Some(modified) = strong_date(stored) else {
        return false;
    };
    date::in_field(request, &header::IF_RANGE) == Some(modified)
}

/// Last-Modified, unless the content could have changed again in that second (RFC 9110 §8.8.2.2).
fn strong_date(response: &HeaderMap) -> Option<Millis> {
    let modified = date::in_field(response, &header::LAST_MODIFIED)?;
    let sent = date::in_field(response, &header::DATE)?;
    (modified < sent).then_some(modified)
}

/// The part of a tag that weak comparison looks at (RFC 9110 §8.8.3.2).
fn opaque_tag(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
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

    #[test]
    fn a_cache_judges_two_conditions_and_leaves_two_to_the_origin() {
        for (name, by_cache, by_origin) in [
            ("If-None-Match", true, false),
            ("If-Modified-Since", true, false),
            ("If-Match", false, true),
            ("If-Unmodified-Since", false, true),
            ("If-Range", false, false),
        ] {
            let request = fields(&format!("{name}: x"));
            assert_eq!(is_conditional(&request), by_cache, "{name}");
            assert_eq!(is_for_the_origin(&request), by_origin, "{name}");
        }
    }

    #[test]
    fn a_revalidation_carries_the_stored_validators_and_none_of_the_clients() {
        for (stored, expected) in [
            (
                "ETag: W/\"a\"".to_owned(),
                "If-None-Match: W/\"a\"".to_owned(),
            ),
            (
                format!("Last-Modified: {EARLY}"),
                format!("If-Modified-Since: {EARLY}"),
            ),
        ] {
            let mut request = fields(&format!("If-None-Match: \"x\" | If-Modified-Since: {LATE}"));
            ask_if_changed(&mut request, &fields(&stored));
            assert_eq!(request, fields(&expected));
        }
    }

    #[test]
    fn a_date_is_strong_only_without_a_tag_and_once_its_second_is_over() {
        let settled = format!("Last-Modified: {EARLY} | Date: {LATE}");
        for (response, expected) in [
            (format!("ETag: \"a\" | {settled}"), Some("\"a\"")),
            (format!("ETag: W/\"a\" | {settled}"), None),
            ("ETag: w/\"a\"".to_owned(), None),
            ("ETag:".to_owned(), None),
            (settled, Some(EARLY)),
            (format!("Last-Modified: {LATE} | Date: {LATE}"), None),
            (format!("Last-Modified: {EARLY}"), None),
        ] {
            let response = fields(&response);
            let found = strong_validator(&response).map(|value| value.to_str().unwrap());
            assert_eq!(found, expected, "{response:?}");
        }
    }
}
