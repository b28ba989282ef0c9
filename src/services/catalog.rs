//! Says which service a URL belongs to, and what it is there.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;
use http::HeaderName;

use super::definition::{Definitions, Service};
use super::digest::Digest;
use super::pattern::UrlPattern;
use super::registry::{Endpoint, asks_for_token};
use crate::base::pattern::{HostPattern, any_matches, glob};
use crate::semantics::signature;
use crate::semantics::url::Url;

/// The services that are switched on.
pub struct Catalog {
    entries: Vec<Arc<Entry>>,
    /// Of all URL patterns, so that most requests are matched against none. `None` if one of them
    /// is not bound to a domain.
    domains: Option<HashSet<Box<str>>>,
}

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub name: String,
    pub service: Service,
    pub digest_field: Option<HeaderName>,
    pub kept_fields: Vec<HeaderName>,
}

#[derive(Debug, PartialEq)]
pub enum Role {
    Registry(Endpoint),
    /// `name` is where the model or project stands in the URL's path.
    File {
        name: Range<usize>,
    },
    Token,
    /// `unsigned` is the URL without what changes for each client.
    Signed {
        unsigned: String,
    },
    Mirror {
        key: String,
    },
}

impl Catalog {
    pub fn new(definitions: &Definitions) -> Self {
        let enabled = definitions
            .iter()
            .filter(|(_, service)| service.is_enabled());
        let entries: Vec<_> = enabled
            .map(|(name, service)| Arc::new(Entry::new(name, service)))
            .collect();
        let patterns = entries
            .iter()
            .flat_map(|entry| entry.service.url_patterns());
        let domains = patterns
            .map(|pattern| fixed_domain(&pattern.host))
            .collect();
        Self { entries, domains }
    }

    pub fn entries(&self) -> &[Arc<Entry>] {
        &self.entries
    }

    pub fn classify(&self, url: &Url) -> Option<(&Arc<Entry>, Role)> {
        let host = url.host();
        let is_named = (self.domains.as_ref()).is_none_or(|domains| domains.contains(domain(host)));
        let is_for_token = asks_for_token(url);
        if !is_named && !is_for_token && !url.path_and_query().starts_with("/v2/") {
            return None;
        }
        let path = url.path();
        // The origin would take it for another path than the one that has matched.
        if has_dot_segments(path) {
            return None;
        }
        for entry in self.entries.iter().filter(|_| is_named) {
            if let Some(role) = entry.role_of(url, path) {
                return Some((entry, role));
            }
        }
        let role = match Endpoint::of(url) {
            Some(endpoint) => Role::Registry(endpoint),
            None if is_for_token => Role::Token,
            None => return None,
        };
        Some((self.registry_at(host)?, role))
    }

    /// A service that names the host goes before one for any host.
    pub fn registry_at(&self, host: &str) -> Option<&Arc<Entry>> {
        let matching = (self.entries.iter()).filter(|it| any_matches(&it.service.registries, host));
        matching.min_by_key(|entry| !entry.names(host))
    }

    /// The one that has this host by name.
    pub fn naming(&self, host: &str) -> Option<&Arc<Entry>> {
        self.entries.iter().find(|entry| entry.names(host))
    }

    /// Where the files below `prefix` are, if its host's are stored under another.
    pub fn stored_prefix(&self, prefix: &str) -> Option<String> {
        let url = Url::parse(prefix)?;
        let entry = self.naming(url.host())?;
        let stored = entry.stored_url(&url, url.path());
        (stored != url.as_str() && entry.service.stored_as.is_some()).then_some(stored)
    }

    /// Whether its query is a secret.
    pub fn is_signed(&self, url: &Url) -> bool {
        !url.query().is_empty()
            && (signature::is_signed(url.query())
                || matches!(self.classify(url), Some((_, Role::Signed { .. }))))
    }
}

impl Entry {
    fn new(name: &str, service: &Service) -> Self {
        let field = |name: &String| HeaderName::try_from(name).ok();
        Self {
            name: name.to_owned(),
            digest_field: service.digest_field.as_ref().and_then(field),
            kept_fields: service.kept_fields.iter().filter_map(field).collect(),
            service: service.clone(),
        }
    }

    fn names(&self, host: &str) -> bool {
        self.service.stored_as.as_deref() == Some(host)
            || self.service.hosts().any(|pattern| pattern.matches(host))
    }

    fn role_of(&self, url: &Url, path: &str) -> Option<Role> {
        let service = &self.service;
        let host = url.host();
        let any = |patterns: &[UrlPattern]| patterns.iter().any(|it| it.matches(host, path));
        if any(&service.tokens) {
            return Some(Role::Token);
        }
        match url.as_str().split_once('?') {
            Some((_, query)) if any(&service.signed) => {
                let unsigned = self.stored_url(url, path) + &self.choosing_part(query);
                Some(Role::Signed { unsigned })
            }
            None if any(&service.mirrors) => {
                let key = self.stored_url(url, path);
                Some(Role::Mirror { key })
            }
            _ => {
                let name = service.files.iter().find_map(|it| it.name_in(host, path))?;
                Some(Role::File { name })
            }
        }
    }

    /// The scheme stays, so that what came in the clear never answers a request over TLS.
    fn stored_url(&self, url: &Url, path: &str) -> String {
        let site = url.site();
        match (&self.service.stored_as, site.split_once("://")) {
            (Some(host), Some((scheme, authority))) => {
                let after_host = authority.rsplit(']').next().unwrap_or_default();
                let port = after_host.find(':').map_or("", |at| &after_host[at..]);
                format!("{scheme}://{host}{port}{path}")
            }
            _ => format!("{site}{path}"),
        }
    }

    /// Stands for the parameters that may choose the content. It is a digest, as one of them may
    /// still be a secret.
    fn choosing_part(&self, query: &str) -> String {
        let is_ignored = |name: &str| {
            signature::is_part_of_signing(name)
                || self.service.ignore_query.iter().any(|it| glob(it, name))
        };
        let kept: Vec<_> = (query.split('&'))
            .filter(|pair| !is_ignored(pair.split('=').next().unwrap_or(pair)))
            .collect();
        if kept.is_empty() {
            return String::new();
        }
        format!("?{}", Digest::of(kept.join("&").as_bytes()).hex())
    }
}

/// The last two labels.
fn domain(host: &str) -> &str {
    let host = host.trim_end_matches('.');
    let mut dots = (0..host.len()).filter(|&at| host.as_bytes()[at] == b'.');
    dots.nth_back(1).map_or(host, |at| &host[at + 1..])
}

fn fixed_domain(pattern: &HostPattern) -> Option<Box<str>> {
    let domain = domain(pattern.as_str());
    (!domain.contains('*') && !domain.starts_with('.')).then(|| domain.into())
}

/// In any spelling that some server resolves.
fn has_dot_segments(path: &str) -> bool {
    let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    decoded
        .split(['/', '\\', ';'])
        .any(|segment| matches!(segment, "." | ".."))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;
    use crate::services::with_built_in;

    fn catalog(own: &str) -> Catalog {
        Catalog::new(&with_built_in(&toml::from_str(own).unwrap()))
    }

    /// The service, and the role in short.
    fn classified(catalog: &Catalog, url: &str) -> String {
        let url = Url::parse(url).unwrap();
        let Some((entry, role)) = catalog.classify(&url) else {
            return String::new();
        };
        let role = match role {
            Role::Registry(_) => "registry".to_owned(),
            Role::File { name } => format!("file {}", &url.path_and_query()[name]),
            Role::Token => "token".to_owned(),
            Role::Signed { unsigned } => format!("signed {unsigned}"),
            Role::Mirror { key } => format!("mirror {key}"),
        };
        format!("{} {role}", entry.name)
    }

    #[test]
    fn the_built_in_services_know_their_urls_and_no_others() {
        let catalog = catalog("");
        for line in [
            "https://registry-1.docker.io/v2/library/a/manifests/1 docker-hub registry",
            "https://quay.io/v2/ quay registry",
            "http://lab.test:5000/v2/a/manifests/1 other-registries registry",
            "https://auth.docker.io/token?scope=x docker-hub token",
            "https://huggingface.co/org/m/resolve/main/f hugging-face file org/m",
            "https://huggingface.co/api/models/o/m/xet-read-token/1 hugging-face token",
            "https://github.com/o/t/releases/download/v1/t.tgz github-releases file o/t",
            "https://proxy.golang.org/a.test/m/@v/v1.zip go file a.test/m",
            "https://us.aws.cdn.hf.co/x/1?Policy=p&z=1 hugging-face signed https://us.aws.cdn.hf.co/x/1",
            "http://a.steamcontent.com/depot/1/chunk/2?h=3 steam signed http://steamcontent.com/depot/1/chunk/2",
            "http://a.steamcontent.com:81/depot/1/chunk/2 steam mirror http://steamcontent.com:81/depot/1/chunk/2",
            "https://ftp.de.debian.org/debian/pool/a.deb debian mirror https://deb.debian.org/debian/pool/a.deb",
            "http://de.archive.ubuntu.com/ubuntu/pool/a.deb ubuntu mirror http://archive.ubuntu.com/ubuntu/pool/a.deb",
            "http://security.debian.org/debian-security/pool/a.deb debian mirror http://deb.debian.org/debian-security/pool/a.deb",
            "http://ftp.de.debian.org/debian/dists/sid/InRelease ",
            "http://ftp.de.debian.org/debian/pool/../dists/sid/InRelease ",
            "http://ftp.de.debian.org/debian/pool/%2e%2E%2fx ",
            "http://ftp.debian.org.evil.test/debian/pool/a.deb ",
            "https://storage.googleapis.com/another-bucket/a?Signature=1 ",
            "https://api.test/v2/users ",
        ] {
            let (url, expected) = line.split_once(' ').unwrap();
            assert_eq!(classified(&catalog, url), expected, "{url}");
        }
    }

    #[test]
    fn a_service_that_is_off_knows_nothing() {
        let catalog = catalog("debian.enabled = false");

        assert_eq!(
            classified(&catalog, "http://ftp.de.debian.org/debian/pool/a.deb"),
            ""
        );
    }

    #[test]
    fn an_unknown_parameter_tells_files_apart_without_being_shown() {
        let catalog = catalog("store.signed = ['.test/*']");
        let key = |query: &str| classified(&catalog, &format!("https://s.test/f?{query}"));

        assert_eq!(
            key("X-Amz-Date=1&X-Amz-Signature=a"),
            "store signed https://s.test/f"
        );
        assert_eq!(key("versionId=old&sig=a"), key("sig=b&versionId=old"));
        assert_ne!(key("versionId=old&sig=a"), key("versionId=new&sig=a"));
        assert!(!key("versionId=old").contains("old"));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_filter_by_domain_hides_no_match(
            pattern in r"\.?([ab*]\.){0,3}[ab*]",
            host in r"([ab]{1,2}\.){0,3}[ab]\.?",
        ) {
            if let Ok(parsed) = HostPattern::try_from(pattern.clone()) {
                let own = toml::from_str(&format!("own.tokens = ['{pattern}/*']")).unwrap();
                let url = Url::parse(&format!("http://{host}/")).unwrap();
                prop_assert_eq!(Catalog::new(&own).classify(&url).is_some(), parsed.matches(&host));
            }
        }
    }
}
