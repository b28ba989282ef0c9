//! The operator's rules by host and path: what they do to a URL's key and lifetime.

use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use crate::base::pattern::{HostPattern, any_matches, glob};
use crate::base::traffic::{host_of, split_url};
use crate::base::units::Span;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rule {
    pub hosts: Vec<HostPattern>,
    pub paths: Vec<String>,
    pub except_paths: Vec<String>,
    /// Patterns for User-Agent, for protocols whose paths look like any other site's.
    pub agents: Vec<String>,
    pub cache: Option<Mode>,
    pub min_lifetime: Option<Span>,
    pub max_lifetime: Option<Span>,
    pub ignore_query: Vec<String>,
    /// URL prefixes that serve the same files. All are stored under the first.
    pub mirrors: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Never,
    Revalidate,
}

/// What the matching rules together ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Treatment {
    pub mode: Option<Mode>,
    pub min_lifetime: Option<Span>,
    pub max_lifetime: Option<Span>,
}

impl Treatment {
    /// Adds the effects of `rules` that no earlier rule has stated.
    pub fn and(self, rules: &[Rule], url: &str, agent: &str) -> Self {
        rules
            .iter()
            .filter(|rule| rule.matches(url, agent))
            .fold(self, |so_far, rule| Self {
                mode: so_far.mode.or(rule.cache),
                min_lifetime: so_far.min_lifetime.or(rule.min_lifetime),
                max_lifetime: so_far.max_lifetime.or(rule.max_lifetime),
            })
    }

    pub fn longest_lifetime_ms(self) -> u64 {
        if self.mode.is_some() {
            0
        } else {
            self.max_lifetime.map_or(u64::MAX, Span::millis)
        }
    }
}

/// The key that `url` is stored under, if a rule makes it differ from the URL.
pub fn merged_key(rules: &[Rule], url: &str, agent: &str) -> Option<String> {
    let mut key = None;
    for rule in rules.iter().filter(|rule| rule.matches(url, agent)) {
        key = rule.merged(key.as_deref().unwrap_or(url)).or(key);
    }
    key
}

/// `url`, and then each key that some User-Agent could turn it into.
pub fn possible_keys(rules: &[Rule], url: &str) -> Vec<String> {
    const MOST: usize = 64;
    let mut keys = vec![url.to_owned()];
    for rule in rules.iter().filter(|rule| rule.matches_url(url)) {
        let merged: Vec<_> = keys
            .iter()
            .map(|key| rule.merged(key).unwrap_or_else(|| key.clone()))
            .collect();
        if rule.agents.is_empty() {
            keys.clear();
        }
        keys = keys
            .into_iter()
            .chain(merged)
            .collect::<IndexSet<_>>()
            .into_iter()
            .take(MOST)
            .collect();
    }
    [url.to_owned()]
        .into_iter()
        .chain(keys.into_iter().filter(|key| key != url))
        .collect()
}

/// `prefix`, and then those under which mirrors store what lies below it.
pub fn possible_prefixes(rules: &[Rule], prefix: &str) -> Vec<String> {
    let mirrors = rules.iter().filter_map(|rule| rule.mirrors.split_first());
    let stored_under = mirrors.flat_map(|(first, others)| {
        others
            .iter()
            .filter_map(move |mirror| match prefix.strip_prefix(mirror) {
                Some(rest) => Some(format!("{first}{rest}")),
                None => mirror.starts_with(prefix).then(|| first.clone()),
            })
    });
    // A prefix that has a query may be stored without some of it.
    let with_query = if prefix.contains('?') {
        possible_keys(rules, prefix)
    } else {
        vec![prefix.to_owned()]
    };
    with_query
        .into_iter()
        .chain(stored_under)
        .collect::<IndexSet<_>>()
        .into_iter()
        .collect()
}

impl Rule {
    pub fn check(&self) -> Result<(), &'static str> {
        let is_prefix = |mirror: &String| {
            mirror.ends_with('/')
                && super::url::normalise(mirror).is_some_and(|normal| normal == *mirror)
        };
        let has_lifetime = self.min_lifetime.is_some() || self.max_lifetime.is_some();
        if self.cache.is_none()
            && !has_lifetime
            && self.ignore_query.is_empty()
            && self.mirrors.is_empty()
        {
            Err(
                "this rule does nothing: give it cache, min_lifetime, max_lifetime, ignore_query or mirrors",
            )
        } else if self
            .paths
            .iter()
            .chain(&self.except_paths)
            .any(|path| !path.starts_with(['/', '*']))
        {
            Err("a path pattern starts with / or *")
        } else if self
            .min_lifetime
            .zip(self.max_lifetime)
            .is_some_and(|(min, max)| min > max)
        {
            Err("min_lifetime is longer than max_lifetime")
        } else if self.mirrors.len() == 1
            || !self.mirrors.iter().all(is_prefix)
            || self.mirrors.concat().contains('*')
        {
            Err(
                "mirrors lists two or more exact URLs that end in /, with lower-case hosts and no default port",
            )
        } else {
            Ok(())
        }
    }

    fn matches(&self, url: &str, agent: &str) -> bool {
        (self.agents.is_empty() || self.agents.iter().any(|pattern| glob(pattern, agent)))
            && self.matches_url(url)
    }

    fn matches_url(&self, url: &str) -> bool {
        let path = split_url(url).1;
        let any = |patterns: &[String]| patterns.iter().any(|pattern| glob(pattern, path));
        (self.hosts.is_empty() || any_matches(&self.hosts, host_of(url)))
            && (self.paths.is_empty() || any(&self.paths))
            && !any(&self.except_paths)
    }

    fn merged(&self, url: &str) -> Option<String> {
        let shortened = self.without_ignored_query(url);
        self.on_first_mirror(shortened.as_deref().unwrap_or(url))
            .or(shortened)
    }

    fn without_ignored_query(&self, url: &str) -> Option<String> {
        let (base, query) = url
            .split_once('?')
            .filter(|_| !self.ignore_query.is_empty())?;
        let ignored = |pair: &str| {
            let name = pair.split('=').next().unwrap_or(pair);
            self.ignore_query.iter().any(|pattern| glob(pattern, name))
        };
        let kept: Vec<&str> = query.split('&').filter(|pair| !ignored(pair)).collect();
        Some(if kept.is_empty() {
            base.to_owned()
        } else {
            format!("{base}?{}", kept.join("&"))
        })
    }

    fn on_first_mirror(&self, url: &str) -> Option<String> {
        let (first, others) = self.mirrors.split_first()?;
        let rest = others.iter().find_map(|mirror| url.strip_prefix(mirror))?;
        // A dot-segment would let one mirror speak for paths outside the listed prefix.
        let climbs = rest.to_ascii_lowercase().replace("%2e", ".").contains("..");
        (!climbs).then(|| format!("{first}{rest}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(text: &str) -> Vec<Rule> {
        toml::from_str::<crate::config::Config>(text).unwrap().rules
    }

    #[test]
    fn the_first_rule_to_state_an_effect_wins() {
        let rules = rules(
            "rules = [{ hosts = ['a.test'], paths = ['/x/*'], max_lifetime = 5 }, \
             { except_paths = ['*.iso'], max_lifetime = 9, min_lifetime = 1 }]",
        );
        let of = |url| Treatment::default().and(&rules, url, "");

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
        let key = |url| merged_key(&rules, url, "");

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
}
