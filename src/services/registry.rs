//! The URLs and the token exchange of the OCI distribution protocol.

use std::fmt;

use http::header::{self, HeaderMap, HeaderName};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::digest::Digest;
use crate::semantics::fields::members;
use crate::semantics::signature::parameters;
use crate::semantics::url::Url;

pub const CONTENT_DIGEST: HeaderName = HeaderName::from_static("docker-content-digest");

const LONGEST_NAME: usize = 255;
const LONGEST_TAG: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// `/v2/`, by which a client learns whether it needs a token.
    Ping,
    Manifest(Repository, Reference),
    Blob(Repository, Digest),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Repository {
    /// With its scheme and port.
    pub site: String,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reference {
    Tag(String),
    Digest(Digest),
}

impl Endpoint {
    /// A URL with a query is none: `?ns=` makes a mirror speak for another registry.
    pub fn of(url: &Url) -> Option<Self> {
        let path = url.path_and_query().strip_prefix("/v2/")?;
        if path.is_empty() {
            return Some(Self::Ping);
        }
        let (rest, last) = path.rsplit_once('/')?;
        let (name, kind) = rest.rsplit_once('/')?;
        match kind {
            "blobs" => {
                let digest = last.parse().ok()?;
                Some(Self::Blob(Repository::new(url.site(), name)?, digest))
            }
            "manifests" => {
                let reference = Reference::parse(last)?;
                Some(Self::Manifest(
                    Repository::new(url.site(), name)?,
                    reference,
                ))
            }
            _ => None,
        }
    }
}

impl Repository {
    pub(super) fn new(site: &str, name: &str) -> Option<Self> {
        let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
        let is_segment = |segment: &str| {
            segment.bytes().next().is_some_and(is_plain)
                && segment
                    .bytes()
                    .all(|byte| is_plain(byte) || b"._-".contains(&byte))
        };
        (name.len() <= LONGEST_NAME && name.split('/').all(is_segment)).then(|| Self {
            site: site.to_owned(),
            name: name.to_owned(),
        })
    }

    /// What all its URLs start with.
    pub fn prefix(&self) -> String {
        format!("{}/v2/{}/", self.site, self.name)
    }

    pub fn manifest_url(&self, reference: &impl fmt::Display) -> String {
        format!("{}manifests/{reference}", self.prefix())
    }

    pub fn blob_url(&self, digest: Digest) -> String {
        format!("{}blobs/{digest}", self.prefix())
    }
}

impl Reference {
    pub(super) fn parse(text: &str) -> Option<Self> {
        if text.contains(':') {
            return text.parse().ok().map(Self::Digest);
        }
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        let is_tag = (1..=LONGEST_TAG).contains(&text.len())
            && !text.starts_with(['.', '-'])
            && text.bytes().all(is_allowed);
        is_tag.then(|| Self::Tag(text.to_owned()))
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tag(tag) => tag.fmt(out),
            Self::Digest(digest) => digest.fmt(out),
        }
    }
}

/// Where a registry sends its clients for a token (RFC 6750 §3).
#[derive(Debug, PartialEq, Eq)]
pub struct Challenge {
    pub realm: Url,
    pub service: Option<String>,
}

impl Challenge {
    pub fn of(response: &HeaderMap) -> Option<Self> {
        let mut is_bearer = false;
        let mut realm = None;
        let mut service = None;
        for member in members(response, &header::WWW_AUTHENTICATE) {
            let member = str::from_utf8(member).ok()?;
            let (mut name, value) = member.split_once('=').unwrap_or((member, ""));
            // A scheme's name stands before its first parameter.
            if let Some((scheme, first)) = name.trim().split_once(' ') {
                is_bearer = scheme.eq_ignore_ascii_case("bearer");
                name = first;
            }
            let value = value.trim().trim_matches('"');
            match name.trim().to_ascii_lowercase().as_str() {
                "realm" if is_bearer => realm = Url::parse(value),
                "service" if is_bearer => service = Some(value.to_owned()),
                _ => {}
            }
        }
        Some(Self {
            realm: realm?,
            service,
        })
    }
}

impl fmt::Display for Challenge {
    /// As the value of WWW-Authenticate.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Bearer realm=\"{}\"", self.realm.as_str())?;
        match &self.service {
            Some(service) => write!(out, ",service=\"{service}\""),
            None => Ok(()),
        }
    }
}

/// What a request to a realm wants a token for.
#[derive(Debug, PartialEq, Eq)]
pub struct Scope {
    /// The name of the first that it asks for.
    pub repository: String,
    /// Whether it asks for nothing but to pull from that.
    pub is_one_pull: bool,
}

impl Scope {
    /// `None` without a repository, as for a login.
    pub fn of(url: &Url) -> Option<Self> {
        let mut scopes = parameters(url.as_str()).filter(|(name, _)| *name == "scope");
        let first = percent_decode_str(scopes.next()?.1).decode_utf8_lossy();
        let (name, actions) = first.strip_prefix("repository:")?.split_once(':')?;
        Some(Self {
            repository: Repository::new("", name)?.name,
            is_one_pull: actions == "pull" && scopes.next().is_none(),
        })
    }

    pub fn repository_at(&self, site: &str) -> Repository {
        Repository {
            site: site.to_owned(),
            name: self.repository.clone(),
        }
    }
}

/// Realms have any path on any host, and are known by their query.
pub(super) fn asks_for_token(url: &Url) -> bool {
    let names_repository = |scope: &str| {
        let rest = scope.strip_prefix("repository");
        rest.is_some_and(|rest| rest.starts_with([':', '%']))
    };
    url.query().len() > "?scope=repository".len()
        && parameters(url.query()).any(|(name, value)| name == "scope" && names_repository(value))
}

/// Whether nothing in the query of a request to a realm could say who is asking.
pub fn names_nobody(url: &Url) -> bool {
    parameters(url.as_str()).all(|(name, _)| matches!(name, "service" | "scope" | "client_id"))
}

/// Those in a realm's answer. It may state one under both names, and a client uses either.
pub fn issued_tokens(body: &[u8]) -> Vec<String> {
    #[derive(Default, Deserialize)]
    struct Answer {
        token: Option<String>,
        access_token: Option<String>,
    }
    let answer: Answer = serde_json::from_slice(body).unwrap_or_default();
    let stated = answer.token.into_iter().chain(answer.access_token);
    stated.filter(|token| !token.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn only_the_protocols_own_paths_are_endpoints() {
        let digest = Digest::of(b"");
        let of = |path: &str| Endpoint::of(&Url::parse(&format!("https://r.test{path}")).unwrap());
        let repository = |name| Repository::new("https://r.test", name).unwrap();

        assert_eq!(of("/v2/"), Some(Endpoint::Ping));
        assert_eq!(
            of(&format!("/v2/a/manifests/blobs/{digest}")),
            Some(Endpoint::Blob(repository("a/manifests"), digest))
        );
        assert_eq!(
            of("/v2/a/manifests/V1.0"),
            Some(Endpoint::Manifest(
                repository("a"),
                Reference::Tag("V1.0".into())
            ))
        );
        for path in [
            "/v2/manifests/1",
            "/v2/a/manifests/1?ns=b.test",
            "/v2/a/../b/manifests/1",
            "/v2/a%2fb/manifests/1",
            "/v2/a/blobs/uploads",
            "/v2/a/blobs/sha512:00",
            "/v2/a/tags/list",
        ] {
            assert_eq!(of(path), None, "{path}");
        }
    }

    #[test]
    fn a_scope_names_its_repository_however_it_is_escaped() {
        for (query, expected) in [
            ("scope=repository:a/b:pull", Some(("a/b", true))),
            (
                "service=s&scope=repository%3Aa%2Fb%3Apull",
                Some(("a/b", true)),
            ),
            ("scope=repository:a:pull,push", Some(("a", false))),
            (
                "scope=repository:a:pull&scope=repository:b:pull",
                Some(("a", false)),
            ),
            ("scope=repository:a%23b:pull", None),
            ("account=ann", None),
        ] {
            let scope = Scope::of(&Url::parse(&format!("https://a.test/t?{query}")).unwrap());

            let found = scope.as_ref().map(|it| (&*it.repository, it.is_one_pull));
            assert_eq!(found, expected, "{query}");
        }
    }

    #[test]
    fn the_bearer_challenge_is_found_among_others() {
        let of = |value: &str| Challenge::of(&fields(&format!("WWW-Authenticate: {value}")));
        let both = r#"Basic realm="http://b.test/", bearer scope="a:pull,push",Realm="https://a.test/t", service="s""#;

        let challenge = of(both).unwrap();

        assert_eq!(challenge.realm.as_str(), "https://a.test/t");
        assert_eq!(challenge.service.as_deref(), Some("s"));
        assert_eq!(of(r#"Basic realm="http://b.test/""#), None);
        assert_eq!(of(r#"Bearer realm="words""#), None);
    }

    #[test]
    fn fuzzed_challenges_name_only_http_realms() {
        crate::base::fuzz::fuzz(
            &[br#"Bearer realm="https://a.test/t",service="s""#],
            |input| {
                if let Ok(value) = http::HeaderValue::from_bytes(input) {
                    let response = HeaderMap::from_iter([(header::WWW_AUTHENTICATE, value)]);
                    assert!(
                        Challenge::of(&response)
                            .is_none_or(|it| it.realm.as_str().starts_with("http"))
                    );
                }
            },
        );
    }
}
