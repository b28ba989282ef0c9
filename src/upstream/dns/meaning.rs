//! Judges a host by the full name that it stands for, through the search list or the hosts file.
//!
//! The resolver's own canonical name would not do. It is the end of any CNAMEs, which hides the
//! completion and names a CDN instead. So the search is repeated here name by name, and only where
//! one of those names would change the verdict.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::overrides::{Overrides, known};
use super::query::Outcome;
use super::resolver::Resolver;
use super::system::Setup;
use crate::acl::HostRules;
use crate::upstream::error::UpstreamError;

/// For all of one host's lookups that can be done without. Only its first request waits so.
const QUICKLY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// A stored response may follow, which a dead DNS must neither hold up nor fail.
    Admitting,
    /// Nothing will judge it after this, as a parent dials it.
    Forwarding,
    /// The host has resolved, so there is an answer to wait for.
    Dialling,
}

impl Resolver {
    /// Whether [`Self::check_meaning`] could refuse. It needs no lookup.
    pub fn may_mean_denied(&self, host: &str, rules: &HostRules, stage: Stage) -> bool {
        if rules.is_empty() {
            return false;
        }
        let setup = match stage {
            Stage::Admitting | Stage::Forwarding => self.system.recent(),
            Stage::Dialling => self.system.current(),
        };
        match setup.hosts.canonical_names(host) {
            Some(names) => names.iter().any(|name| rules.check_denied(name).is_err()),
            None => setup
                .search
                .completions(host)
                .any(|name| rules.check_completion(host, &name).is_err()),
        }
    }

    pub async fn check_meaning(
        self: &Arc<Self>,
        host: &str,
        overrides: &Overrides,
        rules: &HostRules,
        stage: Stage,
    ) -> Result<(), UpstreamError> {
        if known(host, overrides).is_some() {
            return Ok(());
        }
        let setup = self.system.recent();
        if let Some(names) = setup.hosts.canonical_names(host) {
            return Ok(names.iter().try_for_each(|name| rules.check_denied(name))?);
        }
        let is_denied = |name: &str| rules.check_completion(host, name).is_err();
        match self.completes_to(host, &setup, stage, is_denied).await? {
            Some(name) => Ok(rules.check_completion(host, &name)?),
            None => Ok(()),
        }
    }

    /// Only for a single label. Looking up any name that is not allowed would open a way out
    /// through DNS.
    pub async fn is_short_for_allowed(
        self: &Arc<Self>,
        host: &str,
        overrides: &Overrides,
        rules: &HostRules,
    ) -> bool {
        if host.contains('.') || known(host, overrides).is_some() {
            return false;
        }
        let setup = self.system.recent();
        let is_allowed = |name: &str| name.split('.').next() == Some(host) && rules.allows(name);
        match setup.hosts.canonical_names(host) {
            Some(names) => !names.is_empty() && names.iter().all(|name| is_allowed(name)),
            None => self
                .completes_to(host, &setup, Stage::Forwarding, is_allowed)
                .await
                .is_ok_and(|name| name.is_some()),
        }
    }

    /// The first candidate that exists, if it is one of those sought. An error if DNS cannot say.
    async fn completes_to(
        self: &Arc<Self>,
        host: &str,
        setup: &Setup,
        stage: Stage,
        is_sought: impl Fn(&str) -> bool,
    ) -> Result<Option<String>, UpstreamError> {
        let candidates = setup.search.candidates(host);
        let count = candidates
            .iter()
            .rposition(|name| is_sought(name))
            .map_or(0, |last| last + 1);
        let must_know = match stage {
            Stage::Admitting => false,
            Stage::Forwarding => !host.contains('.'),
            Stage::Dialling => true,
        };
        let deadline = Instant::now() + QUICKLY;
        for (place, name) in candidates[..count].iter().enumerate() {
            let is_sought = is_sought(name);
            let outcome = if is_sought && must_know {
                self.find(name).await
            } else {
                self.find_quickly(name, deadline).await
            };
            let is_unknown = matches!(outcome, Outcome::Unavailable | Outcome::Fault);
            let is_found = matches!(outcome, Outcome::Found(_));
            if is_sought && (is_found || is_unknown && must_know) {
                // Those before it have had only a moment so far.
                if self.any_exists(&candidates[..place]).await {
                    return Ok(None);
                }
                return is_found
                    .then(|| Some(name.clone()))
                    .ok_or(UpstreamError::Dns(host.to_owned()));
            }
            if is_found {
                return Ok(None);
            }
        }
        Ok(None)
    }

    async fn any_exists(self: &Arc<Self>, names: &[String]) -> bool {
        for name in names {
            if matches!(self.find(name).await, Outcome::Found(_)) {
                return true;
            }
        }
        false
    }
}
