//! The lists of hosts.

use std::net::IpAddr;

use super::denied::Denied;
use super::destination::leads_to;
use crate::base::pattern::{HostPattern, any_matches};
use crate::config::sections::Access;

pub struct HostRules {
    allow: Vec<HostPattern>,
    deny: Vec<HostPattern>,
}

impl HostRules {
    pub fn new(access: &Access) -> Self {
        Self {
            allow: access.allow_hosts.clone(),
            deny: access.deny_hosts.clone(),
        }
    }

    /// Judges a host as the request has it.
    pub fn check(&self, host: &str) -> Result<(), Denied> {
        if !self.deny.is_empty() && (self.denies(host) || self.denies_behind(host)) {
            return Err(Denied::HostListed);
        }
        if !self.allows(host) {
            return Err(Denied::HostUnlisted);
        }
        Ok(())
    }

    /// Judges the name that a search domain makes of a host which has passed.
    pub fn check_completion(&self, host: &str, name: &str) -> Result<(), Denied> {
        if self.denies(name) {
            return Err(Denied::HostListed);
        }
        // To list a host itself is to want what it leads to. To list a domain is not to want
        // `unknown.example.com.corp.test`.
        let is_listed_itself = || self.allow.iter().any(|pattern| pattern.as_str() == host);
        if host.contains('.') && !self.allows(name) && !is_listed_itself() {
            return Err(Denied::HostUnlisted);
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.deny.is_empty() && self.allow.is_empty()
    }

    pub fn denies(&self, host: &str) -> bool {
        any_matches(&self.deny, host)
    }

    /// An empty list allows every host.
    pub fn allows(&self, host: &str) -> bool {
        self.allow.is_empty() || any_matches(&self.allow, host)
    }

    fn denies_behind(&self, host: &str) -> bool {
        host.parse::<IpAddr>().is_ok_and(|address| {
            let reached = leads_to(address);
            reached != address && self.denies(&reached.to_string())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_denied_with_the_one_that_it_leads_to() {
        let access = toml::from_str("deny_hosts = ['10.0.0.1', '127.*', '::1']").unwrap();
        let rules = HostRules::new(&access);
        for host in ["64:ff9b::a00:1", "0.0.0.0", "::"] {
            assert_eq!(rules.check(host), Err(Denied::HostListed), "{host}");
        }
        assert_eq!(rules.check("64:ff9b::a00:2"), Ok(()));
    }
}
