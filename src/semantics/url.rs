//! URLs in the one form that keys, logs and rules use: a lower-case host, no default port, and the path and
//! query exactly as sent.

use std::sync::Arc;

use http::Uri;

use crate::base::traffic::{Id, host_of, split_url};

/// Where requests for a URL go.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    text: Arc<str>,
    path_at: usize,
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

    pub fn from_parts(scheme: &str, authority: &str, path: &str) -> Option<Self> {
        let (scheme, default_port) = match scheme {
            _ if scheme.eq_ignore_ascii_case("http") => ("http://", 80),
            _ if scheme.eq_ignore_ascii_case("https") => ("https://", 443),
            _ => return None,
        };
        let (host, port) = split_authority(authority)?;
        let port = port.unwrap_or(default_port);
        let mut text = String::with_capacity(scheme.len() + authority.len() + path.len() + 1);
        text.push_str(scheme);
        text.push_str(host);
        text.make_ascii_lowercase();
        if port != default_port {
            text.push(':');
            text.push_str(itoa::Buffer::new().format(port));
        }
        let path_at = text.len();
        if !path.starts_with('/') {
            text.push('/');
        }
        text.push_str(path);
        Some(Self {
            text: text.into(),
            path_at,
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

    /// `http://host:port`
    pub fn site(&self) -> &str {
        &self.text[..self.path_at]
    }

    /// The value for Host.
    pub fn authority(&self) -> &str {
        &self.text[if self.is_secure() { 8 } else { 7 }..self.path_at]
    }

    /// Without the brackets of an IPv6 address.
    pub fn host(&self) -> &str {
        host_of(self.authority())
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

    pub fn path_and_query(&self) -> &str {
        &self.text[self.path_at..]
    }

    /// This URL with the query of another.
    pub fn with_query_of(&self, key: &str) -> Self {
        let (ours, theirs) = (
            self.text.find('?').unwrap_or(self.text.len()),
            key.find('?').unwrap_or(key.len()),
        );
        Self {
            text: [&self.text[..ours], &key[theirs..]].concat().into(),
            ..*self
        }
    }

    /// Resolves a reference, such as a Location, against this URL (RFC 3986 §5.2).
    pub fn join(&self, reference: &str) -> Option<Self> {
        let reference = reference.split('#').next().unwrap_or_default();
        let path = split_url(&self.text).1;
        let absolute = match reference.as_bytes() {
            [] => return Some(self.clone()),
            [b'/', b'/', ..] => format!(
                "{}:{reference}",
                if self.is_secure() { "https" } else { "http" }
            ),
            [b'/', ..] => format!("{}{reference}", self.site()),
            [b'?', ..] => format!("{}{path}{reference}", self.site()),
            _ if reference
                .split(['/', '?'])
                .next()
                .is_some_and(|first| first.contains(':')) =>
            {
                reference.to_owned()
            }
            _ => format!(
                "{}{}/{reference}",
                self.site(),
                path.rsplit_once('/').unwrap_or_default().0
            ),
        };
        Self::parse(&absolute)?.without_dot_segments()
    }

    fn without_dot_segments(&self) -> Option<Self> {
        let (site, path) = split_url(&self.text);
        let mut kept = Vec::new();
        for segment in path.split('/').skip(1) {
            match segment {
                "." => {}
                ".." => drop(kept.pop()),
                _ => kept.push(segment),
            }
        }
        if path.ends_with("/.") || path.ends_with("/..") {
            kept.push("");
        }
        Self::parse(&format!(
            "{site}/{}{}",
            kept.join("/"),
            &self.text[site.len() + path.len()..]
        ))
    }
}

pub fn normalise(text: &str) -> Option<String> {
    Url::parse(text).map(|url| url.as_str().to_owned())
}

/// The host, with its brackets if it has any, and the port. User information is dropped.
fn split_authority(authority: &str) -> Option<(&str, Option<u16>)> {
    let authority = &authority[authority
        .bytes()
        .rposition(|byte| byte == b'@')
        .map_or(0, |at| at + 1)..];
    let host_end = if authority.starts_with('[') {
        authority.find(']').map(|at| at + 1)
    } else {
        authority.find(':')
    };
    let (host, port) = authority.split_at(host_end.unwrap_or(authority.len()));
    let valid = match host.strip_prefix('[') {
        Some(inner) => inner
            .strip_suffix(']')?
            .parse::<std::net::Ipv6Addr>()
            .is_ok(),
        None => {
            (1..=255).contains(&host.len())
                && host
                    .bytes()
                    .all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
        }
    };
    let port = match port {
        "" | ":" => None,
        _ => Some(
            port.strip_prefix(':')
                .filter(|port| !port.starts_with('+'))?
                .parse()
                .ok()
                .filter(|&port| port != 0)?,
        ),
    };
    valid.then_some((host, port))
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
            ("http://a.test:99999/", None),
            ("http://a.test:0/", None),
            ("ftp://a.test/", None),
            ("/path", None),
        ] {
            assert_eq!(normalise(sent).as_deref(), key, "{sent}");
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
}
