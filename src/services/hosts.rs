//! An item of `https.intercept`: a host pattern, or one word for a service's hosts.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use super::definition::Definitions;
use crate::base::pattern::HostPattern;
use crate::base::units::written_as_text;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hosts {
    Pattern(HostPattern),
    /// `@NAME`, for a service or a group of them.
    Named(String),
}

impl Hosts {
    /// The error is a message for the operator.
    pub fn patterns(&self, services: &Definitions) -> Result<Vec<HostPattern>, String> {
        let word = match self {
            Self::Pattern(pattern) => return Ok(vec![pattern.clone()]),
            Self::Named(word) => word,
        };
        let groups = services.values().flat_map(|service| &service.groups);
        let known: BTreeSet<_> = services.keys().chain(groups).collect();
        if !known.contains(word) {
            let known: Vec<_> = known.iter().map(|name| format!("@{name}")).collect();
            return Err(format!(
                "\"{self}\" is no service or group; there are {}",
                known.join(", ")
            ));
        }
        let meant = services.iter().filter(|(name, service)| {
            *name == word || service.is_enabled() && service.groups.contains(word)
        });
        let hosts = meant.flat_map(|(_, service)| service.hosts());
        Ok(hosts.cloned().collect())
    }
}

impl FromStr for Hosts {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix('@') {
            Some(word) => Ok(Self::Named(word.to_owned())),
            None => text.to_owned().try_into().map(Self::Pattern),
        }
    }
}

impl fmt::Display for Hosts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pattern(pattern) => out.write_str(pattern.as_str()),
            Self::Named(word) => write!(out, "@{word}"),
        }
    }
}

written_as_text!(Hosts);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::pattern::any_matches;
    use crate::services::with_built_in;

    fn names(word: &str, own: &str, host: &str) -> Result<bool, String> {
        let services = with_built_in(&toml::from_str(own).unwrap());
        let patterns = word.parse::<Hosts>()?.patterns(&services)?;
        Ok(any_matches(&patterns, host))
    }

    #[test]
    fn a_word_names_its_hosts_and_no_others() {
        for host in ["registry-1.docker.io", "auth.docker.io", "cdn03.quay.io"] {
            assert_eq!(names("@registries", "", host), Ok(true), "{host}");
        }
        for host in ["example.com", "github.com", "huggingface.co"] {
            assert_eq!(names("@registries", "", host), Ok(false), "{host}");
        }
        assert_eq!(names("@ghcr", "", "quay.io"), Ok(false));
    }

    #[test]
    fn a_group_follows_the_operators_services() {
        let own = "quay.enabled = false\nlab = { groups = ['registries'], registries = ['r.lab'] }";
        assert_eq!(names("@registries", own, "r.lab"), Ok(true));
        assert_eq!(names("@registries", own, "quay.io"), Ok(false));
    }

    #[test]
    fn an_unknown_word_is_told_the_known_ones() {
        let error = names("@registry", "", "a").unwrap_err();
        assert!(error.contains("@registries"), "{error}");
    }
}
