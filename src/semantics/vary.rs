//! Choosing among a URL's stored responses (§4.1).
//!
//! Two requests get the same selector only if every field that Vary names means the same in both.
//! Selectors are stored on disk, so a change to the normal form orphans every stored variant.

use http::header::{ACCEPT_ENCODING, ACCEPT_LANGUAGE, HeaderMap, HeaderName, HeaderValue, VARY};
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use super::fields::{members, split_list};

/// Room for the usual Accept-Encoding and one more field.
const USUAL_DESCRIPTION_BYTES: usize = 128;

// An absent field matches only an absent one, and not an empty one.
const PRESENT: u8 = b':';
const ABSENT: u8 = b'!';
const WHATEVER: u8 = b'*';

/// Which values of Accept-Encoding a stored response stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codings {
    /// Only that of the request which fetched it.
    AsAsked,
    /// All, as it is the best that the origin has and can be decoded for those who need that.
    Any,
}

/// A digest of the request fields that a response varies on. Those may be cookies, which must not
/// reach the disk, and are chosen by clients, who must not be able to forge a match.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Selector(pub [u64; 2]);

impl Selector {
    /// Of a response without Vary.
    pub const ANY: Self = Self([0; 2]);

    pub fn of(response: &HeaderMap, request: &HeaderMap, codings: Codings) -> Self {
        Self::by_names(names(response), request, codings)
    }

    pub fn by_names(
        names: impl Iterator<Item = HeaderName>,
        request: &HeaderMap,
        codings: Codings,
    ) -> Self {
        let mut names = names.peekable();
        if names.peek().is_none() {
            return Self::ANY;
        }
        let mut described = Vec::with_capacity(USUAL_DESCRIPTION_BYTES);
        for name in names {
            if name == ACCEPT_ENCODING && codings == Codings::Any {
                described.extend_from_slice(&[WHATEVER, b'\n']);
            } else {
                describe(&name, request, &mut described);
            }
        }
        let mut digest = Context::new(&SHA256);
        digest.update(&described);
        let digest = digest.finish();
        let (words, _) = digest.as_ref().as_chunks();
        Self([u64::from_le_bytes(words[0]), u64::from_le_bytes(words[1])])
    }
}

/// The request fields that a response varies on.
pub fn names(response: &HeaderMap) -> impl Iterator<Item = HeaderName> {
    let lines = response.get_all(VARY).into_iter();
    names_in(lines.map(HeaderValue::as_bytes))
}

/// Fields that choose a variant and carry no credential.
pub fn is_impersonal(name: &HeaderName) -> bool {
    const NAMES: [&str; 8] = [
        "user-agent",
        "origin",
        "save-data",
        "dnt",
        "dpr",
        "width",
        "viewport-width",
        "x-requested-with",
    ];
    const PREFIXES: [&str; 3] = ["accept", "sec-ch-", "sec-fetch-"];
    let name = name.as_str();
    NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// `lines` are those of Vary.
pub fn names_in<'a>(lines: impl Iterator<Item = &'a [u8]>) -> impl Iterator<Item = HeaderName> {
    lines
        .flat_map(split_list)
        // Some origins separate the names by spaces.
        .flat_map(|member| member.split(u8::is_ascii_whitespace))
        .filter_map(|name| HeaderName::from_bytes(name).ok())
}

/// Appends a field in normal form. A line break can be in no value, so it ends each unambiguously.
fn describe(name: &HeaderName, request: &HeaderMap, out: &mut Vec<u8>) {
    out.extend_from_slice(name.as_str().as_bytes());
    let is_present = request.contains_key(name);
    out.push(if is_present { PRESENT } else { ABSENT });
    // Order and case may be ignored only in fields where they are known to mean nothing.
    if name == ACCEPT_ENCODING || name == ACCEPT_LANGUAGE {
        let mut sorted: Vec<_> = members(request, name).map(folded).collect();
        sorted.sort_unstable();
        out.extend_from_slice(&sorted.join(&b','));
    } else {
        for member in members(request, name) {
            out.extend_from_slice(member);
            out.push(b',');
        }
    }
    out.push(b'\n');
}

/// In lower case and without spaces.
fn folded(member: &[u8]) -> Vec<u8> {
    member
        .iter()
        .filter(|&&byte| byte != b' ')
        .map(u8::to_ascii_lowercase)
        .collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::{fields, seeded};

    fn matches(vary: &str, first: &str, second: &str) -> bool {
        let response = fields(&format!("Vary: {vary}"));
        let selector = |request| Selector::of(&response, &fields(request), Codings::AsAsked);
        selector(first) == selector(second)
    }

    #[test]
    fn every_named_field_must_match() {
        for (vary, first, second, expected) in [
            ("A", "A: 1 | B: 1", "a: 1 | B: 2", true),
            ("A | Vary: b", "A: 1 | B: 1", "A: 1 | B: 2", false),
            ("A B", "A: 1 | B: 1", "A: 1 | B: 2", false),
            ("A", "", "A:", false),
            ("A", "A: 1,2", "A: 1 | A:  2", true),
            ("A", "A: 1,2", "A: 2,1", false),
            ("A", "A: x", "A: X", false),
            (
                "Accept-Language",
                "Accept-Language: en, DE;q=0.5",
                "Accept-Language: de; q=0.5,en",
                true,
            ),
            (
                "Accept-Encoding",
                "Accept-Encoding: br",
                "Accept-Encoding: identity",
                false,
            ),
        ] {
            assert_eq!(
                matches(vary, first, second),
                expected,
                "{vary}: {first} / {second}"
            );
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn values_cannot_slide_between_fields(values in proptest::array::uniform4("[ab:!]{0,2}")) {
            let [a, b, c, d] = values;
            let same = matches("A, B", &format!("A: {a} | B: {b}"), &format!("A: {c} | B: {d}"));
            prop_assert_eq!(same, a == c && b == d);
        }
    }
}
