//! A service as the config states it, and those that are built in.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use http::HeaderName;
use serde::{Deserialize, Serialize};

use super::pattern::UrlPattern;
use crate::base::pattern::HostPattern;

pub const BUILT_IN: &str = include_str!("../../config/services.toml");

/// By name.
pub type Definitions = BTreeMap<String, Service>;

/// One `[services.NAME]` table. docs/downloads.md explains each key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Service {
    pub enabled: Option<bool>,
    /// Further names for it in `https.intercept`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<String>,
    /// What `forecache list` calls the things that `{name}` stands for.
    pub kind: Option<String>,
    /// Hosts that speak the OCI distribution protocol.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub registries: Vec<HostPattern>,
    /// Lasting URLs, which may redirect to signed ones.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub files: Vec<UrlPattern>,
    /// URLs whose answers are never stored.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tokens: Vec<UrlPattern>,
    /// URLs whose query is made anew for each client.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub signed: Vec<UrlPattern>,
    /// Public files that never change, and are the same on all these hosts.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub mirrors: Vec<UrlPattern>,
    /// Parameters of signed URLs that do not choose the content, beyond the well-known ones.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ignore_query: Vec<String>,
    /// Whether a signed URL's path names its content, whatever its ETag.
    pub immutable: Option<bool>,
    /// The one host under which signed and mirrored files are stored.
    pub stored_as: Option<String>,
    /// Holds the SHA-256 of what a redirect leads to.
    pub digest_field: Option<String>,
    /// Those of a file's answer that a client needs while the link is down.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub kept_fields: Vec<String>,
}

/// The built-in services, with the operator's added to them.
pub fn with_built_in(own: &Definitions) -> Definitions {
    #[derive(Deserialize)]
    struct File {
        services: Definitions,
    }
    static PARSED: LazyLock<File> =
        LazyLock::new(|| toml::from_str(BUILT_IN).expect("a test parses it"));

    let mut all = PARSED.services.clone();
    for (name, service) in own {
        all.entry(name.clone()).or_default().extend(service.clone());
    }
    all
}

impl Service {
    pub fn is_enabled(&self) -> bool {
        self.enabled != Some(false)
    }

    fn extend(&mut self, more: Self) {
        fn add<T: PartialEq>(list: &mut Vec<T>, more: Vec<T>) {
            for item in more {
                if !list.contains(&item) {
                    list.push(item);
                }
            }
        }
        add(&mut self.groups, more.groups);
        add(&mut self.registries, more.registries);
        add(&mut self.files, more.files);
        add(&mut self.tokens, more.tokens);
        add(&mut self.signed, more.signed);
        add(&mut self.mirrors, more.mirrors);
        add(&mut self.ignore_query, more.ignore_query);
        add(&mut self.kept_fields, more.kept_fields);
        self.enabled = more.enabled.or(self.enabled);
        self.immutable = more.immutable.or(self.immutable);
        self.kind = more.kind.or(self.kind.take());
        self.stored_as = more.stored_as.or(self.stored_as.take());
        self.digest_field = more.digest_field.or(self.digest_field.take());
    }

    pub(super) fn url_patterns(&self) -> impl Iterator<Item = &UrlPattern> {
        [&self.files, &self.tokens, &self.signed, &self.mirrors]
            .into_iter()
            .flatten()
    }

    /// All that it names. A `*` for any host names none.
    pub fn hosts(&self) -> impl Iterator<Item = &HostPattern> {
        let of_urls = self.url_patterns().map(|pattern| &pattern.host);
        let all = self.registries.iter().chain(of_urls);
        all.filter(|host| host.as_str() != "*")
    }

    /// The error is a message for the operator.
    pub fn check(&self) -> Result<(), &'static str> {
        if self.registries.is_empty() && self.url_patterns().next().is_none() {
            return Err(
                "no built-in service has this name, and a new one needs registries, \
                 files, signed, mirrors or tokens",
            );
        }
        let mut names = self.digest_field.iter().chain(&self.kept_fields);
        if names.any(|name| HeaderName::try_from(name).is_err()) {
            return Err("digest_field and kept_fields take the names of HTTP fields");
        }
        let is_host = |name: &String| {
            let pattern = HostPattern::try_from(name.clone());
            pattern.is_ok_and(|pattern| pattern.as_str() == name)
                && !name.contains(['*', ':'])
                && !name.starts_with('.')
        };
        if !self.stored_as.iter().all(is_host) {
            return Err("stored_as is one host name, in lower case");
        }
        if !self.mirrors.is_empty() && self.stored_as.is_none() {
            return Err("mirrors needs stored_as, the host under which their files are kept");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_built_in_services_are_valid() {
        let all = with_built_in(&Definitions::new());

        assert!(all.contains_key("docker-hub"));
        for (name, service) in all {
            assert_eq!(service.check(), Ok(()), "{name}");
        }
    }

    #[test]
    fn an_operator_adds_to_a_list_and_replaces_a_value() {
        let own = toml::from_str("[quay]\nregistries = ['quay.test', 'quay.io']\nenabled = false");

        let quay = &with_built_in(&own.unwrap())["quay"];

        let registries: Vec<_> = quay.registries.iter().map(HostPattern::as_str).collect();
        assert_eq!(registries, ["quay.io", "quay.test"]);
        assert!(!quay.is_enabled() && !quay.signed.is_empty());
    }
}
