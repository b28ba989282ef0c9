//! Judges a request by the access rules, with whatever those need to know from DNS.
//!
//! This comes before the store and the pool, and so binds them too.

use std::net::IpAddr;
use std::sync::Arc;

use http::Method;
use tokio::time::timeout_at;

use super::dialer::Dialer;
use super::dns::Stage;
use super::error::UpstreamError;
use super::settings::ConnectOptions;
use crate::acl::{Denied, Facts, Label, Route, Terms, Verdict};
use crate::semantics::url::Url;

impl Dialer {
    /// The rules on hosts and ports, for the host as it is written and for what it stands for, and
    /// then the ordered rules.
    pub async fn admit(
        &self,
        method: &Method,
        url: &Url,
        route: Route,
        options: ConnectOptions<'_>,
    ) -> Result<Terms, UpstreamError> {
        let access = &options.settings.access;
        match access.check_target(options.client, url, route) {
            Err(Denied::HostUnlisted | Denied::HostInNoFile)
                if Box::pin(self.is_short_for_allowed(url, options)).await =>
            {
                access.check_route(options.client, url.port(), route)?;
            }
            checked => checked?,
        }
        self.check_meaning(url, options, Stage::Admitting, || {
            options.connect_deadline()
        })
        .await?;
        if access.ordered.is_empty() {
            return Ok(Terms::default());
        }
        Ok(Box::pin(self.judge(method, url, options)).await?)
    }

    /// For a tunnel that is open: by the lists in files and the ordered rules, which change by
    /// themselves. The other settings bind a tunnel only when it is opened.
    pub async fn review(
        &self,
        method: &Method,
        url: &Url,
        options: ConnectOptions<'_>,
    ) -> Result<Terms, Denied> {
        match options.settings.access.hosts.check(url.host()) {
            Err(denied @ Denied::HostInFile(_)) => Err(denied),
            Err(denied @ Denied::HostInNoFile)
                if !self.is_short_for_allowed(url, options).await =>
            {
                Err(denied)
            }
            _ => self.judge(method, url, options).await,
        }
    }

    /// By the ordered rules alone.
    pub async fn judge(
        &self,
        method: &Method,
        url: &Url,
        options: ConnectOptions<'_>,
    ) -> Result<Terms, Denied> {
        let rules = &options.settings.access.ordered;
        let facts = options.facts(method, url);
        let mut verdict = rules.judge(&facts);
        if verdict == Verdict::NeedsAddresses {
            let addresses = match options.address {
                Some(chosen) => vec![chosen],
                None => self.addresses_of(url, options).await,
            };
            let addresses = Some(&addresses[..]);
            verdict = rules.judge(&Facts { addresses, ..facts });
        }
        match verdict {
            Verdict::Allowed(terms) => Ok(terms),
            Verdict::Denied(denied) => Err(denied),
            Verdict::NeedsAddresses => unreachable!("it has been given them"),
        }
    }

    /// The ordered rule, if any, for whose sake a tunnel to `site` has to be decrypted.
    pub async fn rule_needing_plaintext(
        &self,
        site: &Url,
        options: ConnectOptions<'_>,
    ) -> Option<Arc<Label>> {
        let rules = &options.settings.access.ordered;
        let facts = options.facts(&Method::CONNECT, site);
        let rule = rules.could_deny_inside_tunnel(&facts)?;
        if !rules.has_destinations {
            return Some(rule);
        }
        let addresses = self.addresses_of(site, options).await;
        rules.could_deny_inside_tunnel(&Facts {
            addresses: Some(&addresses),
            ..facts
        })
    }

    /// None if the name cannot be looked up. Whatever is dialled later is judged again.
    pub async fn addresses_of(&self, url: &Url, options: ConnectOptions<'_>) -> Vec<IpAddr> {
        let resolved = self.resolve(url.host(), url.port(), options, options.connect_deadline());
        resolved
            .await
            .iter()
            .flatten()
            .map(|address| address.ip())
            .collect()
    }

    async fn is_short_for_allowed(&self, url: &Url, options: ConnectOptions<'_>) -> bool {
        let settings = options.settings;
        let is_allowed =
            self.resolver
                .is_short_for_allowed(url.host(), &settings.hosts, &settings.access.hosts);
        // A parent may complete it differently.
        options.parent_for(url).is_none()
            && timeout_at(options.connect_deadline(), is_allowed).await == Ok(true)
    }
}
