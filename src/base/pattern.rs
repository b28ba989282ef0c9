//! Host and path patterns, as written in the config.
//!
//! A host pattern is held in the form in which hosts are compared: in lower case, without brackets
//! or a final dot.

use serde::{Deserialize, Serialize};

use super::address::{self, Host};

/// `example.com` is that host, `.example.com` that host and all below it, and `*` any run of
/// characters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HostPattern(String);

impl HostPattern {
    /// `host` is in lower case, without port or brackets.
    pub fn matches(&self, host: &str) -> bool {
        // `example.com.` is the same host, and must not slip past a rule.
        let host = host.trim_end_matches('.');
        match self.0.strip_prefix('.') {
            Some(domain) => host == domain || host.ends_with(&self.0),
            None => glob(&self.0, host),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

pub fn any_matches(patterns: &[HostPattern], host: &str) -> bool {
    patterns.iter().any(|pattern| pattern.matches(host))
}

impl TryFrom<String> for HostPattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // An address has many spellings, and only the canonical one would match.
        if let Host::Address(address) = address::classify(text.trim_matches(['[', ']'])) {
            return Ok(Self(address.to_string()));
        }
        let pattern = text.trim_end_matches('.').to_ascii_lowercase();
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._*".contains(&byte);
        // After a leading dot the rest is compared as it stands, so a star there would never match.
        let mixes_forms = pattern.starts_with('.') && pattern.contains('*');
        if text.starts_with('/') || text.starts_with("./") {
            return Err(format!(
                "{text:?} is a file, and not a host pattern: name a file of hosts in \
                 access.deny_lists, access.allow_lists or a rule's lists"
            ));
        }
        if pattern.is_empty() || !pattern.bytes().all(is_allowed) || mixes_forms {
            return Err(format!(
                "{text:?} is not a host pattern: write example.com, .example.com or *.example.com, \
                 without scheme, port or path"
            ));
        }
        Ok(Self(pattern))
    }
}

impl From<HostPattern> for String {
    fn from(pattern: HostPattern) -> Self {
        pattern.0
    }
}

/// Whether `text` matches `pattern`, in which `*` stands for any run of characters.
#[inline]
pub fn glob(pattern: &str, text: &str) -> bool {
    // Every stored response meets dozens of patterns, and most fail on their last byte.
    let last = pattern.bytes().next_back();
    (last == Some(b'*') || last == text.bytes().next_back()) && has_pieces(pattern, text)
}

/// On bytes, since `str`'s searches take long to set up.
fn has_pieces(pattern: &str, text: &str) -> bool {
    let mut pieces = pattern.as_bytes().split(|&byte| byte == b'*');
    let (Some(prefix), Some(suffix)) = (pieces.next(), pieces.next_back()) else {
        return pattern == text;
    };
    let between = text.as_bytes().strip_suffix(suffix);
    let Some(mut rest) = between.and_then(|rest| rest.strip_prefix(prefix)) else {
        return false;
    };
    // The earliest match of a piece leaves the most for the others, so nothing need be tried twice.
    for piece in pieces.filter(|piece| !piece.is_empty()) {
        let is_piece = |window: &[u8]| window[0] == piece[0] && window == piece;
        let Some(start) = rest.windows(piece.len()).position(is_piece) else {
            return false;
        };
        rest = &rest[start + piece.len()..];
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_patterns_match_whole_labels() {
        for (pattern, host, expected) in [
            ("Example.com", "example.com", true),
            ("example.com", "example.com.", true),
            ("example.com", "www.example.com", false),
            (".example.com", "example.com", true),
            (".example.com", "a.b.example.com", true),
            (".example.com", "badexample.com", false),
            ("*.example.com", "example.com", false),
            ("*.example.com", "a.example.com", true),
            ("*", "anything", true),
            ("[::1]", "::1", true),
            ("0x7f.1", "127.0.0.1", true),
        ] {
            let parsed = HostPattern::try_from(pattern.to_owned()).unwrap();
            assert_eq!(parsed.matches(host), expected, "{pattern} on {host}");
        }
        assert!(HostPattern::try_from("https://example.com/".to_owned()).is_err());
    }

    #[test]
    fn a_star_never_reuses_characters() {
        assert!(glob("*/pool/*.deb", "/debian/pool/main/a.deb"));
        assert!(!glob("ab*ba", "aba"));
        assert!(!glob("*/a/*/a/*", "/a/"));
    }
}
