//! The operator's rules by host and path: what they do to a URL's key and lifetime.

use serde::{Deserialize, Serialize};

use crate::pattern::{HostPattern, any_matches, glob};
use crate::traffic::{host_of, split_url};
use crate::units::Span;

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
        rules.iter().filter(|rule| rule.matches(url, agent)).fold(self, |so_far, rule| Self {
            mode: so_far.mode.or(rule.cache),
            min_lifetime: so_far.min_lifetime.or(rule.min_lifetime),
            max_lifetime: so_far.max_lifetime.or(rule.max_lifetime),
        })
    }

    pub fn longest_lifetime_ms(self) -> u64 {
        if self.mode.is_some() { 0 } else { self.max_lifetime.map_or(u64::MAX, Span::millis) }
    }
}

/// The key that `url` is stored under, if a rule makes it differ from the URL.
pub fn merged_key(rules: &[Rule], url: &str, agent: &str) -> Option<String> {
    let mut key = None;
    for rule in rules.iter().filter(|rule| rule.matches(url, agent)) {
        key = rule.without_ignored_query(key.as_deref().unwrap_or(url)).or(key);
        key = rule.on_first_mirror(key.as_deref().unwrap_or(url)).or(key);
    }
    key
}

impl Rule {
    pub fn check(&self) -> Result<(), &'static str> {
        let is_prefix = |mirror: &String| {
            mirror.ends_with('/') && super::url::normalise(mirror).is_some_and(|normal| normal == *mirror)
        };
        let has_lifetime = self.min_lifetime.is_some() || self.max_lifetime.is_some();
        if self.cache.is_none() && !has_lifetime && self.ignore_query.is_empty() && self.mirrors.is_empty() {
            Err("this rule does nothing: give it cache, min_lifetime, max_lifetime, ignore_query or mirrors")
        } else if self.paths.iter().chain(&self.except_paths).any(|path| !path.starts_with(['/', '*'])) {
            Err("a path pattern starts with / or *")
        } else if self.min_lifetime.zip(self.max_lifetime).is_some_and(|(min, max)| min > max) {
            Err("min_lifetime is longer than max_lifetime")
        } else if self.mirrors.len() == 1 || !self.mirrors.iter().all(is_prefix) || self.mirrors.concat().contains('*')
        {
            Err("mirrors lists two or more exact URLs that end in /, with lower-case hosts and no default port")
        } else {
            Ok(())
        }
    }

    fn matches(&self, url: &str, agent: &str) -> bool {
        let path = split_url(url).1;
        let any = |patterns: &[String], text| patterns.iter().any(|pattern| glob(pattern, text));
        (self.agents.is_empty() || any(&self.agents, agent))
            && (self.hosts.is_empty() || any_matches(&self.hosts, host_of(url)))
            && (self.paths.is_empty() || any(&self.paths, path))
            && !any(&self.except_paths, path)
    }

    fn without_ignored_query(&self, url: &str) -> Option<String> {
        let (base, query) = url.split_once('?').filter(|_| !self.ignore_query.is_empty())?;
        let ignored = |pair: &str| {
            let name = pair.split('=').next().unwrap_or(pair);
            self.ignore_query.iter().any(|pattern| glob(pattern, name))
        };
        let kept: Vec<&str> = query.split('&').filter(|pair| !ignored(pair)).collect();
        Some(if kept.is_empty() { base.to_owned() } else { format!("{base}?{}", kept.join("&")) })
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
        let rules =
            rules("rules = [{ ignore_query = ['sig', 'utm_*'] }, { mirrors = ['http://a/d/', 'http://b/pub/'] }]");
        let key = |url| merged_key(&rules, url, "");

        assert_eq!(key("http://c/f?sig=1&v=2&utm_x").unwrap(), "http://c/f?v=2");
        assert_eq!(key("http://b/pub/f?sig=1").unwrap(), "http://a/d/f");
        assert_eq!(key("http://b/private/f"), None);
        assert_eq!(key("http://b/pub/%2E./upload/f"), None);
    }
}
