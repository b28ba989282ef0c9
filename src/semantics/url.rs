//! URLs in the one form that keys, logs and rules use (RFC 9110 §4.2.3).
//!
//! The scheme is `http` or `https`, the host is in lower case, and there is no user information and
//! no default port. An IP address has its usual spelling, so that no rule, key or parent can take
//! it for another host. The path starts with `/`. It and the query are otherwise exactly as sent,
//! since an origin may tell apart spellings that are equal on paper.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use http::Uri;

use crate::base::address::{self, Host};
use crate::base::traffic::{Id, split_url};

/// The longest name that DNS can hold.
const LONGEST_HOST: usize = 255;

/// An absolute URL in normal form. A clone shares its text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    text: Arc<str>,
    /// The offset in `text` at which the host ends, with any bracket.
    host_end: usize,
    /// The offset in `text` of the slash that starts the path.
    path_at: usize,
    /// The offset in `text` of its `?`, or else of its end.
    path_end: usize,
    port: u16,
}

impl Url {
    /// `None` unless `uri` is an absolute `http` or `https` URL with a host and a valid port.
    pub fn from_uri(uri: &Uri) -> Option<Self> {
        let path = uri.path_and_query().map_or("", |path| path.as_str());
        Self::from_parts(uri.scheme_str()?, uri.authority()?.as_str(), path)
    }

    pub fn parse(text: &str) -> Option<Self> {
        Self::from_uri(&text.parse().ok()?)
    }

    /// `path` includes the query.
    pub fn from_parts(scheme: &str, authority: &str, path: &str) -> Option<Self> {
        let scheme = Scheme::parse(scheme)?;
        let Authority { host, port } = Authority::parse(authority)?;
        let port = port.unwrap_or(scheme.default_port());

        let longest = scheme.prefix().len() + authority.len() + "/".len() + path.len();
        let mut text = String::with_capacity(longest);
        text.push_str(scheme.prefix());
        write_host(&mut text, host)?;
        text.make_ascii_lowercase();
        let host_end = text.len();
        if port != scheme.default_port() {
            text.push(':');
            text.push_str(itoa::Buffer::new().format(port));
        }
        let path_at = text.len();
        if !path.starts_with('/') {
            text.push('/');
        }
        let path_end = text.len() + memchr::memchr(b'?', path.as_bytes()).unwrap_or(path.len());
        text.push_str(path);
        debug_assert!(text[path_at..].starts_with('/'));
        Some(Self {
            text: text.into(),
            host_end,
            path_at,
            path_end,
            port,
        })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn text(&self) -> &Arc<str> {
        &self.text
    }

    pub fn id(&self) -> Id {
        Id::of(&self.text)
    }

    pub fn is_secure(&self) -> bool {
        self.text.starts_with("https")
    }

    fn scheme(&self) -> Scheme {
        if self.is_secure() {
            Scheme::Https
        } else {
            Scheme::Http
        }
    }

    /// `http://host:port`, which RFC 9110 §4.3.1 calls the origin.
    pub fn site(&self) -> &str {
        &self.text[..self.path_at]
    }

    /// The value for Host.
    pub fn authority(&self) -> &str {
        &self.text[self.scheme().prefix().len()..self.path_at]
    }

    /// Without the brackets of an IPv6 address.
    pub fn host(&self) -> &str {
        let host = &self.text[self.scheme().prefix().len()..self.host_end];
        host.strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
            .unwrap_or(host)
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// `host:port`, as CONNECT names it.
    pub fn endpoint(&self) -> String {
        let host = self.host();
        if host.contains(':') {
            format!("[{host}]:{}", self.port)
        } else {
            format!("{host}:{}", self.port)
        }
    }

    pub fn path(&self) -> &str {
        &self.text[self.path_at..self.path_end]
    }

    /// With its `?`. Empty if there is none.
    pub fn query(&self) -> &str {
        &self.text[self.path_end..]
    }

    pub fn path_and_query(&self) -> &str {
        &self.text[self.path_at..]
    }

    /// This URL with the query of another.
    pub fn with_query_of(&self, key: &str) -> Self {
        let query_at = key.find('?').unwrap_or(key.len());
        Self {
            text: [&self.text[..self.path_end], &key[query_at..]]
                .concat()
                .into(),
            ..*self
        }
    }

    /// Resolves a reference, such as a Location, against this URL (RFC 3986 §5.2).
    pub fn join(&self, reference: &str) -> Option<Self> {
        let reference = reference.split('#').next().unwrap_or_default();
        let (site, path) = split_url(&self.text);
        let absolute = match reference.as_bytes() {
            [] => return Some(self.clone()),
            [b'/', b'/', ..] => format!("{}{}", self.scheme().prefix(), &reference["//".len()..]),
            [b'/', ..] => format!("{site}{reference}"),
            [b'?', ..] => format!("{site}{path}{reference}"),
            _ if has_scheme(reference) => reference.to_owned(),
            _ => {
                let (directory, _) = path.rsplit_once('/').unwrap_or_default();
                format!("{site}{directory}/{reference}")
            }
        };
        Self::parse(&absolute)?.without_dot_segments()
    }

    fn without_dot_segments(&self) -> Option<Self> {
        let (site, path) = split_url(&self.text);
        let query = &self.text[site.len() + path.len()..];
        let mut kept = Vec::new();
        for segment in path.split('/').skip(1) {
            match segment {
                "." => {}
                ".." => drop(kept.pop()),
                _ => kept.push(segment),
            }
        }
        // These name a directory, so the result ends in a slash.
        if path.ends_with("/.") || path.ends_with("/..") {
            kept.push("");
        }
        Self::parse(&format!("{site}/{}{query}", kept.join("/")))
    }
}

pub fn normalise(text: &str) -> Option<String> {
    Url::parse(text).map(|url| url.as_str().to_owned())
}

/// `None` for numbers that make no address.
fn write_host(text: &mut String, host: &str) -> Option<()> {
    // Only an address's usual spelling parses, and that is cheaper to copy than to write.
    if host.parse::<Ipv4Addr>().is_ok() {
        text.push_str(host);
        return Some(());
    }
    match address::classify(host.trim_matches(['[', ']'])) {
        Host::Name => text.push_str(host),
        Host::Address(IpAddr::V4(address)) => write!(text, "{address}").ok()?,
        Host::Address(IpAddr::V6(address)) => write!(text, "[{address}]").ok()?,
        Host::Malformed => return None,
    }
    Some(())
}

/// A relative reference can have no colon in its first segment.
fn has_scheme(reference: &str) -> bool {
    let first_segment = reference.split(['/', '?']).next().unwrap_or_default();
    first_segment.contains(':')
}

#[derive(Clone, Copy)]
enum Scheme {
    Http,
    Https,
}

impl Scheme {
    fn parse(name: &str) -> Option<Self> {
        if name.eq_ignore_ascii_case("http") {
            Some(Self::Http)
        } else if name.eq_ignore_ascii_case("https") {
            Some(Self::Https)
        } else {
            None
        }
    }

    fn prefix(self) -> &'static str {
        match self {
            Self::Http => "http://",
            Self::Https => "https://",
        }
    }

    fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }
}

struct Authority<'a> {
    /// With its brackets, if it is an IPv6 address.
    host: &'a str,
    port: Option<u16>,
}

impl<'a> Authority<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        // User information must reach neither keys nor logs (RFC 9110 §4.2.4).
        let text = match text.bytes().rposition(|byte| byte == b'@') {
            Some(at) => &text[at + 1..],
            None => text,
        };
        let host_end = if text.starts_with('[') {
            text.find(']')? + 1
        } else {
            text.bytes()
                .position(|byte| byte == b':')
                .unwrap_or(text.len())
        };
        let (host, rest) = text.split_at(host_end);
        if !is_valid_host(host) {
            return None;
        }
        let port = match rest {
            "" | ":" => None,
            _ => Some(parse_port(rest.strip_prefix(':')?)?),
        };
        Some(Self { host, port })
    }
}

fn is_valid_host(host: &str) -> bool {
    if let Some(bracketed) = host.strip_prefix('[') {
        return bracketed
            .strip_suffix(']')
            .is_some_and(|address| address.parse::<Ipv6Addr>().is_ok());
    }
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_');
    (1..=LONGEST_HOST).contains(&host.len()) && host.bytes().all(is_allowed)
}

fn parse_port(text: &str) -> Option<u16> {
    // Rust's parser takes a sign, and a URL has none.
    if text.starts_with('+') {
        return None;
    }
    text.parse().ok().filter(|&port| port != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_host_and_port_are_normalised() {
        for (sent, key) in [
            (
                "HTTP://Example.COM:80/A/../%7e?B=1",
                Some("http://example.com/A/../%7e?B=1"),
            ),
            ("https://user:secret@a.test:443", Some("https://a.test/")),
            ("http://a.test?q", Some("http://a.test/?q")),
            ("http://[::1]:8080/", Some("http://[::1]:8080/")),
            ("http://[0:0::0001]/", Some("http://[::1]/")),
            ("http://[::ffff:a00:1]/", Some("http://10.0.0.1/")),
            ("http://012.1.:81/", Some("http://10.0.0.1:81/")),
            ("http://09.0.0.1/", None),
            ("http://a.test:99999/", None),
            ("http://a.test:0/", None),
            ("ftp://a.test/", None),
            ("/path", None),
        ] {
            assert_eq!(normalise(sent).as_deref(), key, "{sent}");
        }
    }

    #[test]
    fn the_query_begins_at_the_first_question_mark() {
        for (sent, path, query) in [
            ("http://a.test", "/", ""),
            ("http://a.test?q", "/", "?q"),
            ("http://a.test:81/p?", "/p", "?"),
            ("http://a.test/p?q=/r?s", "/p", "?q=/r?s"),
        ] {
            let url = Url::parse(sent).unwrap();
            assert_eq!((url.path(), url.query()), (path, query));
            let changed = url.with_query_of("/other?x");
            assert_eq!((changed.path(), changed.query()), (path, "?x"));
        }
    }

    #[test]
    fn references_resolve_against_the_url() {
        let base = Url::parse("http://a/b/c/d?q").unwrap();
        for (reference, expected) in [
            ("g", "http://a/b/c/g"),
            ("../g?x=/../y#f", "http://a/b/g?x=/../y"),
            ("../../../..", "http://a/"),
            ("//H/g", "http://h/g"),
            ("?y", "http://a/b/c/d?y"),
            ("https://x:443/", "https://x/"),
        ] {
            assert_eq!(base.join(reference).unwrap().as_str(), expected);
        }
        assert_eq!(base.join("mailto:x"), None);
    }

    #[test]
    fn dot_segments_resolve_as_in_the_examples_of_rfc_3986() {
        let base = Url::parse("http://a/b/c/d;p?q").unwrap();
        for (reference, expected) in [
            ("", "http://a/b/c/d;p?q"),
            (".", "http://a/b/c/"),
            ("..", "http://a/b/"),
            ("./g/.", "http://a/b/c/g/"),
            ("/./g", "http://a/g"),
            ("g..", "http://a/b/c/g.."),
        ] {
            assert_eq!(base.join(reference).unwrap().as_str(), expected);
        }
    }

    #[test]
    fn a_url_gives_its_parts_with_or_without_a_default_port() {
        let plain = Url::parse("http://A.test/p?q").unwrap();
        assert!(!plain.is_secure());
        assert_eq!(plain.authority(), "a.test");
        assert_eq!(plain.port(), 80);
        assert_eq!(plain.endpoint(), "a.test:80");
        assert_eq!(plain.path_and_query(), "/p?q");
        assert_eq!(plain.id(), Id::of("http://a.test/p?q"));

        let secure = Url::parse("https://[::1]:8443").unwrap();
        assert!(secure.is_secure());
        assert_eq!(secure.site(), "https://[::1]:8443");
        assert_eq!(secure.authority(), "[::1]:8443");
        assert_eq!(secure.host(), "::1");
        assert_eq!(secure.endpoint(), "[::1]:8443");
        assert_eq!(secure.join("//b/").unwrap().as_str(), "https://b/");
    }

    #[test]
    fn an_authority_is_a_name_or_an_address_and_at_most_a_port() {
        let is_valid = |authority: &str| Url::from_parts("http", authority, "/").is_some();
        for authority in ["a_b-c.test.", "a:", "[::1]", &"a".repeat(255)] {
            assert!(is_valid(authority), "{authority}");
        }
        for authority in [
            "",
            "a/b",
            "a%2eb",
            "a:+80",
            "[a]",
            "[::1",
            "[::1]80",
            &"a".repeat(256),
        ] {
            assert!(!is_valid(authority), "{authority}");
        }
    }
}
