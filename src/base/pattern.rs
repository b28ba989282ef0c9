//! Host and path patterns, as written in the config.

use serde::{Deserialize, Serialize};

/// `example.com` is that host, `.example.com` that host and all below it, and `*` any run of characters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct HostPattern(String);

impl HostPattern {
    /// `host` is in lower case, without port or brackets.
    pub fn matches(&self, host: &str) -> bool {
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
        if let Ok(address) = text.trim_matches(['[', ']']).parse::<std::net::IpAddr>() {
            return Ok(Self(address.to_canonical().to_string()));
        }
        let pattern = text.trim_end_matches('.').to_ascii_lowercase();
        let plain = pattern
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-._*".contains(&byte));
        if pattern.is_empty() || !plain || (pattern.starts_with('.') && pattern.contains('*')) {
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
pub fn glob(pattern: &str, text: &str) -> bool {
    let Some((prefix, pattern)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, suffix) = pattern.rsplit_once('*').unwrap_or(("", pattern));
    let between = text
        .strip_prefix(prefix)
        .and_then(|rest| rest.strip_suffix(suffix));
    between
        .and_then(|text| {
            middle.split('*').try_fold(text, |rest, piece| {
                Some(&rest[rest.find(piece)? + piece.len()..])
            })
        })
        .is_some()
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
