//! The SHA-256 by which a body is named.

use std::fmt;
use std::str::FromStr;

use http::{HeaderMap, HeaderName, HeaderValue};
use ring::digest::{Context, SHA256};

use crate::base::units::written_as_text;
use crate::semantics::fields;

const HEX_LENGTH: usize = 64;

/// Written as `sha256:HEX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let mut hasher = Hasher::default();
        hasher.update(bytes);
        hasher.finish()
    }

    /// In lower case only, so that a digest has one spelling.
    fn from_hex(hex: &str) -> Option<Self> {
        let value = |digit: u8| match digit {
            b'0'..=b'9' => Some(digit - b'0'),
            b'a'..=b'f' => Some(digit - b'a' + 10),
            _ => None,
        };
        if hex.len() != HEX_LENGTH {
            return None;
        }
        let mut bytes = [0; 32];
        for (byte, &[high, low]) in bytes.iter_mut().zip(hex.as_bytes().as_chunks().0) {
            *byte = value(high)? << 4 | value(low)?;
        }
        Some(Self(bytes))
    }

    /// With or without quotes and `sha256:`.
    pub fn in_field(fields: &HeaderMap, name: &HeaderName) -> Option<Self> {
        let text = fields::text(fields, name)?.trim_matches('"');
        Self::from_hex(text.strip_prefix("sha256:").unwrap_or(text))
    }

    /// As in `…/sha256:HEX` and `…/sha256/xx/HEX/data`. Other hashes have the same length, so the
    /// path has to say which this is.
    pub fn in_path(path: &str) -> Option<Self> {
        let path = path.strip_suffix("/data").unwrap_or(path);
        let (before, hex) = path.rsplit_once(['/', ':'])?;
        let fanned_out = format!("/{}", hex.get(..2)?);
        let before = before.strip_suffix(&fanned_out).unwrap_or(before);
        Self::from_hex(hex).filter(|_| before.ends_with("/sha256"))
    }

    pub fn hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub fn field_value(self) -> HeaderValue {
        HeaderValue::try_from(self.to_string()).expect("it is letters, digits and a colon")
    }
}

impl FromStr for Digest {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digest = text.strip_prefix("sha256:").and_then(Self::from_hex);
        digest.ok_or_else(|| format!("{text:?} is not sha256: and 64 hexadecimal digits"))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "sha256:{}", self.hex())
    }
}

written_as_text!(Digest);

#[derive(Clone)]
pub struct Hasher(Context);

impl Default for Hasher {
    fn default() -> Self {
        Self(Context::new(&SHA256))
    }
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> Digest {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(self.0.finish().as_ref());
        Digest(bytes)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::{fields, seeded};

    const ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

    #[test]
    fn it_is_sha_256() {
        assert_eq!(Digest::of(b"abc").to_string(), format!("sha256:{ABC}"));
    }

    #[test]
    fn a_path_names_one_only_after_the_word_sha256() {
        for (path, is_named) in [
            (format!("/ghcr1/blobs/sha256:{ABC}"), true),
            (format!("/v2/blobs/sha256/ba/{ABC}/data"), true),
            (format!("/xorbs/default/{ABC}"), false),
            (format!("/sha256/a/b/c/{ABC}"), false),
            (format!("/sha256:{}", ABC.to_uppercase()), false),
        ] {
            assert_eq!(Digest::in_path(&path).is_some(), is_named, "{path}");
        }
    }

    #[test]
    fn a_field_may_quote_it_and_a_git_hash_is_none() {
        let read =
            |value: &str| Digest::in_field(&fields(&format!("ETag: {value}")), &http::header::ETAG);

        assert_eq!(read(&format!("\"{ABC}\"")), Some(Digest::of(b"abc")));
        assert_eq!(read(&format!("sha256:{ABC}")), Some(Digest::of(b"abc")));
        assert_eq!(read(&ABC[..40]), None);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_parses_is_written_the_same(text in "sha256:([0-9a-f]{64}|[0-9a-gAé]{62,65})") {
            if let Ok(digest) = text.parse::<Digest>() {
                prop_assert_eq!(digest.to_string(), text);
            }
        }
    }
}
