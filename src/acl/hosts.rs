//! The lists of hosts.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Context;

use super::denied::Denied;
use super::destination::leads_to;
use super::list_file::{Dialect, ListFile, ListFiles};
use crate::base::host_set::HostList;
use crate::config::sections::Access;

pub struct HostRules {
    allow: HostList,
    deny: HostList,
    allow_lists: Vec<Arc<ListFile>>,
    deny_lists: Vec<Arc<ListFile>>,
}

impl HostRules {
    pub(super) fn new(access: &Access, lists: &mut ListFiles) -> anyhow::Result<Self> {
        Ok(Self {
            allow: access.allow_hosts.clone(),
            deny: access.deny_hosts.clone(),
            allow_lists: lists
                .open(&access.allow_lists, Dialect::Published)
                .context("access.allow_lists")?,
            deny_lists: lists
                .open(&access.deny_lists, Dialect::Published)
                .context("access.deny_lists")?,
        })
    }

    /// Judges a host as the request has it.
    pub fn check(&self, host: &str) -> Result<(), Denied> {
        if self.is_empty() {
            return Ok(());
        }
        self.check_denied(host)?;
        if let Ok(address) = host.parse::<IpAddr>()
            && leads_to(address) != address
        {
            self.check_denied(&leads_to(address).to_string())?;
        }
        self.allows(host)
            .then_some(())
            .ok_or_else(|| self.unlisted())
    }

    /// Judges the name that a search domain makes of a host which has passed.
    pub fn check_completion(&self, host: &str, name: &str) -> Result<(), Denied> {
        self.check_denied(name)?;
        // To list a host itself is to want what it leads to. To list a domain is not to want
        // `unknown.example.com.corp.test`.
        if host.contains('.') && !self.allows(name) && !self.allow.names(host) {
            return Err(self.unlisted());
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.deny.is_empty() && self.deny_lists.is_empty() && self.allows_all()
    }

    pub fn check_denied(&self, host: &str) -> Result<(), Denied> {
        if self.deny.matches(host) {
            return Err(Denied::HostListed);
        }
        match self.deny_lists.iter().find(|list| list.contains(host)) {
            Some(list) => Err(Denied::HostInFile(list.name.clone())),
            None => Ok(()),
        }
    }

    pub fn allows(&self, host: &str) -> bool {
        self.allows_all()
            || self.allow.matches(host)
            || self.allow_lists.iter().any(|list| list.contains(host))
    }

    /// A file that is named and empty allows nothing.
    fn allows_all(&self) -> bool {
        self.allow.is_empty() && self.allow_lists.is_empty()
    }

    fn unlisted(&self) -> Denied {
        if self.allow_lists.is_empty() {
            Denied::HostUnlisted
        } else {
            Denied::HostInNoFile
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_denied_with_the_one_that_it_leads_to() {
        let access = toml::from_str("deny_hosts = ['10.0.0.1', '127.*', '::1']").unwrap();
        let rules = HostRules::new(&access, &mut ListFiles::default()).unwrap();
        for host in ["64:ff9b::a00:1", "0.0.0.0", "::"] {
            assert_eq!(rules.check(host), Err(Denied::HostListed), "{host}");
        }
        assert_eq!(rules.check("64:ff9b::a00:2"), Ok(()));
    }
}
