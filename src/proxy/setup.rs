//! The config, with all that is read or worked out from it. A reload replaces it whole.

use std::net::IpAddr;
use std::path::Path;

use http::HeaderValue;

use super::admit::Identity;
use super::passwords::Passwords;
use super::tls::Authority;
use crate::base::pattern::any_matches;
use crate::config::Config;
use crate::config::values::any_contains;
use crate::semantics::presets;
use crate::semantics::rules::Rule;
use crate::semantics::storing::Uncached;
use crate::semantics::url::Url;
use crate::store;
use crate::upstream::{ConnectOptions, Trust};

pub struct Setup {
    pub config: Config,
    pub presets: Vec<Rule>,
    pub passwords: Option<Passwords>,
    pub trust: Trust,
    pub authority: Option<Authority>,
    /// In Cache-Status and Proxy-Status.
    pub name: String,
    /// In Via, where it must differ from every other proxy's for loops to be told.
    pub pseudonym: String,
    pub via: HeaderValue,
    /// The commonest values of Cache-Status, ready to send.
    pub hit_status: HeaderValue,
    pub stored_status: HeaderValue,
    /// By `Uncached`.
    pub uncached_status: Vec<HeaderValue>,
}

impl Setup {
    /// Reads the files that the config names. Without a data directory, no CA is made or looked for there.
    pub fn new(config: Config, data_dir: Option<&Path>) -> anyhow::Result<Self> {
        static INSTANCE: std::sync::LazyLock<u32> =
            std::sync::LazyLock::new(|| fastrand::u32(..1 << 24));
        config
            .shared
            .url
            .as_deref()
            .map(store::shared_client)
            .transpose()?;
        let name = config
            .server
            .name
            .clone()
            .unwrap_or_else(|| "forecache".to_owned());
        let pseudonym = config
            .server
            .name
            .clone()
            .unwrap_or_else(|| format!("forecache-{:06x}", *INSTANCE));
        let uncached =
            |why: &Uncached| format!("{name}; fwd=uri-miss; detail={}", why.name()).try_into();
        Ok(Self {
            presets: presets::rules(
                &config.cache.strict_presets,
                &config.cache.long_lived_presets,
            ),
            passwords: config
                .access
                .password_file
                .as_deref()
                .map(Passwords::read)
                .transpose()?,
            trust: Trust::new(config.upstream.extra_roots.as_deref())?,
            authority: Authority::for_config(&config.https, data_dir)?,
            via: format!("1.1 {pseudonym}").try_into()?,
            hit_status: format!("{name}; hit").try_into()?,
            stored_status: format!("{name}; fwd=uri-miss; stored").try_into()?,
            uncached_status: Uncached::ALL
                .iter()
                .map(uncached)
                .collect::<Result<_, _>>()?,
            name,
            pseudonym,
            config,
        })
    }

    /// A member of Cache-Status or Proxy-Status. `parameters` are our own ASCII words.
    pub fn status_value(&self, parameters: std::fmt::Arguments) -> HeaderValue {
        format!("{}; {parameters}", self.name)
            .try_into()
            .expect("the name was checked, and the rest is ours")
    }

    pub fn trip(&self, who: Identity, pinned_to: Option<u64>) -> ConnectOptions<'_> {
        ConnectOptions {
            config: &self.config,
            trust: &self.trust,
            trusted: who.is_trusted,
            pinned_to,
        }
    }

    pub fn intercepts(&self, client: IpAddr, url: &Url) -> bool {
        let (https, host) = (&self.config.https, url.host());
        any_matches(&https.intercept, host)
            && !any_matches(&https.exclude, host)
            && (https.clients.is_empty() || any_contains(&https.clients, client))
            && self
                .authority
                .as_ref()
                .is_some_and(|authority| authority.may_sign(host))
    }
}
