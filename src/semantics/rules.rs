//! The operator's rules by host and path: what they do to a URL's key and lifetime.
//!
//! Of each effect on lifetime the first matching rule wins, whereas every matching rule rewrites
//! the key, in order. Rules are matched against the URL as requested, never against a rewritten
//! key. [`possible_keys`] must cover what [`merged_key`] can give, or a purge would miss a copy.

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::url::{Url, normalise};
use crate::base::host_set::HostList;
use crate::base::pattern::glob;
use crate::base::traffic::{host_of, split_url};
use crate::base::units::Span;

/// Each rule that depends on User-Agent can double the keys of a URL.
const MAX_POSSIBLE_KEYS: usize = 64;

/// One `[[rules]]` table of the config. A condition that is left empty matches everything.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rule {
    pub hosts: HostList,
    /// Patterns for the whole path, without its query.
    pub paths: Vec<String>,
    pub except_paths: Vec<String>,
    /// Patterns for User-Agent, for protocols whose paths look like any other site's.
    pub agents: Vec<String>,
    pub cache: Option<Mode>,
    pub min_lifetime: Option<Span>,
    pub max_lifetime: Option<Span>,
    /// Patterns for the names of query parameters that are left out of the key.
    pub ignore_query: Vec<String>,
    /// URL prefixes that serve the same files. All are stored under the first.
    pub mirrors: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Not stored at all.
    Never,
    /// Stored, but never fresh.
    Revalidate,
}

/// What a rule's conditions look at. The URL is taken apart once, for dozens of rules.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    host: &'a str,
    pub(super) path: &'a str,
    pub(super) agent: &'a str,
}

impl<'a> Subject<'a> {
    pub fn new(url: &'a str, agent: &'a str) -> Self {
        let (site, path) = split_url(url);
        Self {
            host: host_of(site),
            path,
            agent,
        }
    }

    pub fn of(url: &'a Url, agent: &'a str) -> Self {
        Self {
            host: url.host(),
            path: url.path(),
            agent,
        }
    }
}

/// What the matching rules together ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Treatment {
    pub mode: Option<Mode>,
    pub min_lifetime: Option<Span>,
    pub max_lifetime: Option<Span>,
    /// Only presets and services ask for this.
    pub outlasts_outages: bool,
}

impl Treatment {
    /// Adds the effects of `rules` that no earlier rule has stated.
    pub fn and(mut self, rules: &[Rule], subject: Subject) -> Self {
        for rule in rules {
            if rule.matches(subject) {
                self.mode = self.mode.or(rule.cache);
                self.min_lifetime = self.min_lifetime.or(rule.min_lifetime);
                self.max_lifetime = self.max_lifetime.or(rule.max_lifetime);
            }
        }
        self
    }

    pub fn longest_lifetime_ms(self) -> u64 {
        match self.mode {
            Some(Mode::Never | Mode::Revalidate) => 0,
            None => self.max_lifetime.map_or(u64::MAX, Span::millis),
        }
    }
}

/// The key that `url` is stored under, if a rule rewrites it. It may still equal the URL.
pub fn merged_key(rules: &[Rule], url: &str, subject: Subject) -> Option<String> {
    let mut key = None;
    for rule in rules {
        if rule.matches(subject)
            && let Some(merged) = rule.merged(key.as_deref().unwrap_or(url))
        {
            key = Some(merged);
        }
    }
    key
}

/// `url`, and then each key that some User-Agent could turn it into.
pub fn possible_keys(rules: &[Rule], url: &str) -> Vec<String> {
    let subject = Subject::new(url, "");
    let mut keys = vec![url.to_owned()];
    for rule in rules.iter().filter(|rule| rule.matches_url(subject)) {
        let merged: Vec<_> = keys
            .iter()
            .map(|key| rule.merged(key).unwrap_or_else(|| key.clone()))
            .collect();
        // A rule for some agents leaves the keys of all others as they were.
        if rule.agents.is_empty() {
            keys.clear();
        }
        keys = distinct(keys.into_iter().chain(merged));
        keys.truncate(MAX_POSSIBLE_KEYS);
    }
    // A request with credentials is stored under its own URL, whatever the rules.
    keys.retain(|key| key != url);
    keys.insert(0, url.to_owned());
    keys
}

/// `prefix`, and then those under which mirrors store what lies below it.
pub fn possible_prefixes(rules: &[Rule], prefix: &str) -> Vec<String> {
    // A prefix that has a query may be stored without some of it.
    let mut prefixes = if prefix.contains('?') {
        possible_keys(rules, prefix)
    } else {
        vec![prefix.to_owned()]
    };
    for rule in rules {
        let Some((first, others)) = rule.mirrors.split_first() else {
            continue;
        };
        for mirror in others {
            if let Some(rest) = prefix.strip_prefix(mirror) {
                prefixes.push(format!("{first}{rest}"));
            } else if mirror.starts_with(prefix) {
                prefixes.push(first.clone());
            }
        }
    }
    distinct(prefixes)
}

/// In the order of their first appearance.
fn distinct(keys: impl IntoIterator<Item = String>) -> Vec<String> {
    let set: IndexSet<String> = keys.into_iter().collect();
    set.into_iter().collect()
}

impl Rule {
    /// The error is a message for the operator.
    pub fn check(&self) -> Result<(), &'static str> {
        if !self.has_effect() {
            return Err("this rule does nothing: \
                give it cache, min_lifetime, max_lifetime, ignore_query or mirrors");
        }
        let mut paths = self.paths.iter().chain(&self.except_paths);
        if paths.any(|path| !path.starts_with(['/', '*'])) {
            return Err("a path pattern starts with / or *");
        }
        if let Some(min) = self.min_lifetime
            && let Some(max) = self.max_lifetime
            && min > max
        {
            return Err("min_lifetime is longer than max_lifetime");
        }
        if self.mirrors.len() == 1 || !self.mirrors.iter().all(|url| is_mirror_prefix(url)) {
            return Err("mirrors lists two or more exact URLs that end in /, \
                with lower-case hosts and no default port");
        }
        Ok(())
    }

    fn has_effect(&self) -> bool {
        self.cache.is_some()
            || self.min_lifetime.is_some()
            || self.max_lifetime.is_some()
            || !self.ignore_query.is_empty()
            || !self.mirrors.is_empty()
    }

    pub fn matches(&self, subject: Subject) -> bool {
        (self.agents.is_empty() || any_glob(&self.agents, subject.agent))
            && self.matches_url(subject)
    }

    fn matches_url(&self, Subject { host, path, .. }: Subject) -> bool {
        (self.hosts.is_empty() || self.hosts.matches(host))
            && (self.paths.is_empty() || any_glob(&self.paths, path))
            && !any_glob(&self.except_paths, path)
    }

    fn merged(&self, url: &str) -> Option<String> {
        let shortened = self.without_ignored_query(url);
        let moved = self.on_first_mirror(shortened.as_deref().unwrap_or(url));
        moved.or(shortened)
    }

    fn without_ignored_query(&self, url: &str) -> Option<String> {
        if self.ignore_query.is_empty() {
            return None;
        }
        let (base, query) = url.split_once('?')?;
        let mut kept = Vec::new();
        for parameter in query.split('&') {
            let name = parameter.split('=').next().unwrap_or(parameter);
            if !any_glob(&self.ignore_query, name) {
                kept.push(parameter);
            }
        }
        if kept.is_empty() {
            return Some(base.to_owned());
        }
        Some(format!("{base}?{}", kept.join("&")))
    }

    fn on_first_mirror(&self, url: &str) -> Option<String> {
        let (first, others) = self.mirrors.split_first()?;
        let rest = others.iter().find_map(|mirror| url.strip_prefix(mirror))?;
        // A dot-segment would let one mirror speak for paths outside the listed prefix.
        if rest.to_ascii_lowercase().replace("%2e", ".").contains("..") {
            return None;
        }
        Some(format!("{first}{rest}"))
    }
}

/// Mirrors are compared with keys as plain text, so any other spelling would never match. The
/// slash keeps `http://a.example` from covering `http://a.example.net`.
fn is_mirror_prefix(url: &str) -> bool {
    url.ends_with('/') && !url.contains('*') && normalise(url).as_deref() == Some(url)
}

fn any_glob(patterns: &[String], text: &str) -> bool {
    patterns.iter().any(|pattern| glob(pattern, text))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(text: &str) -> Vec<Rule> {
        #[derive(Deserialize)]
        struct File {
            rules: Vec<Rule>,
        }
        toml::from_str::<File>(text).unwrap().rules
    }

    #[test]
    fn the_first_rule_to_state_an_effect_wins() {
        let rules = rules(
            "rules = [{ hosts = ['a.test'], paths = ['/x/*'], max_lifetime = 5 }, \
             { except_paths = ['*.iso'], max_lifetime = 9, min_lifetime = 1 }]",
        );
        let of = |url| Treatment::default().and(&rules, Subject::new(url, ""));

        assert_eq!(of("http://a.test/x/1?q").longest_lifetime_ms(), 5000);
        assert_eq!(of("http://a.test/x/1").min_lifetime, Some(Span::seconds(1)));
        assert_eq!(of("http://b.test/x/1").longest_lifetime_ms(), 9000);
        assert_eq!(of("http://b.test/a.iso"), Treatment::default());
    }

    #[test]
    fn keys_lose_ignored_parameters_and_merge_listed_mirrors() {
        let rules = rules(
            "rules = [{ ignore_query = ['sig', 'utm_*'] }, { mirrors = ['http://a/d/', 'http://b/pub/'] }]",
        );
        let key = |url| merged_key(&rules, url, Subject::new(url, ""));

        assert_eq!(key("http://c/f?sig=1&v=2&utm_x").unwrap(), "http://c/f?v=2");
        assert_eq!(key("http://b/pub/f?sig=1").unwrap(), "http://a/d/f");
        assert_eq!(key("http://b/private/f"), None);
        assert_eq!(key("http://b/pub/%2E./upload/f"), None);
    }

    #[test]
    fn a_purge_reaches_every_key_that_any_client_could_have_made() {
        let rules = rules(
            "rules = [{ agents = ['curl/*'], ignore_query = ['v'] }, { mirrors = ['http://a/d/', 'http://b/pub/'] }]",
        );

        assert_eq!(
            possible_keys(&rules, "http://b/pub/f?v=1"),
            ["http://b/pub/f?v=1", "http://a/d/f?v=1", "http://a/d/f"]
        );
        assert_eq!(possible_keys(&rules, "http://c/f"), ["http://c/f"]);
        assert_eq!(
            possible_prefixes(&rules, "http://b"),
            ["http://b", "http://a/d/"]
        );
        assert_eq!(
            possible_prefixes(&rules, "http://b/pub/x"),
            ["http://b/pub/x", "http://a/d/x"]
        );
        assert_eq!(
            possible_prefixes(&rules, "http://b/other/"),
            ["http://b/other/"]
        );
    }

    fn check(rule: &str) -> Result<(), &'static str> {
        rules(&format!("rules = [{{ {rule} }}]"))[0].check()
    }

    #[test]
    fn any_one_effect_makes_a_rule() {
        for rule in [
            "cache = 'never', paths = ['/a', '*.iso']",
            "min_lifetime = 5",
            "max_lifetime = 5",
            "min_lifetime = 5, max_lifetime = 5",
            "min_lifetime = 5, max_lifetime = 6",
            "ignore_query = ['a']",
            "mirrors = ['http://a/', 'https://b:8443/d/']",
        ] {
            assert_eq!(check(rule), Ok(()), "{rule}");
        }
    }

    #[test]
    fn a_rule_that_cannot_work_is_refused_with_the_reason() {
        for (rule, reason) in [
            ("paths = ['/a']", "does nothing"),
            ("cache = 'never', paths = ['a']", "starts with"),
            ("cache = 'never', except_paths = ['a']", "starts with"),
            ("min_lifetime = 6, max_lifetime = 5", "is longer"),
            ("mirrors = ['http://a/']", "two or more"),
            ("mirrors = ['http://a/', 'http://b/d']", "end in /"),
            ("mirrors = ['http://a/', 'http://b/*/']", "exact"),
            ("mirrors = ['http://a/', 'http://B/']", "lower-case"),
            ("mirrors = ['http://a/', 'http://b:80/']", "default port"),
        ] {
            assert!(check(rule).unwrap_err().contains(reason), "{rule}");
        }
    }
}
