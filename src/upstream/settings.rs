//! How origins are contacted, and on whose behalf.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::{HeaderValue, Method};
use tokio::time::Instant;

use super::account::Account;
use super::dns::Overrides;
use super::http1::HeadLimits;
use super::request::HopField;
use super::tls::Trust;
use super::uplink::{Owner, Promotion};
use crate::acl::{AccessRules, Denied, DestinationRules, Facts, Principal, Verdict};
use crate::base::clock::LocalTime;
use crate::base::host_set::HostList;
use crate::base::traffic::Source;
use crate::config::Config;
use crate::config::sections::ViaRecipients;
use crate::config::values::Parent;
use crate::semantics::connection_auth::Scope;
use crate::semantics::url::Url;

pub struct Settings {
    /// Our name in Via. It must differ from every other proxy's, or loops could not be told.
    pub pseudonym: String,
    pub via: HeaderValue,
    via_recipients: ViaRecipients,
    cdn_loop: HeaderValue,
    connect_timeout: Duration,
    pub(super) response_timeout: Duration,
    pub(super) body_timeout: Duration,
    pub(super) head_limits: HeadLimits,
    parent: Option<Parent>,
    parent_bypass: HostList,
    pub(super) hosts: Overrides,
    pub(super) is_offline: bool,
    destinations: DestinationRules,
    /// The one copy, whose lists may be large.
    pub access: Arc<AccessRules>,
    pub(super) trust: Trust,
    /// The most that may wait for their tunnels at once.
    pub(super) warm_sockets: usize,
}

impl Settings {
    /// Reads `upstream.extra_roots`, and the lists of hosts.
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        // It outlasts reloads, so that a request which loops across one is still known.
        static INSTANCE: LazyLock<u32> = LazyLock::new(|| fastrand::u32(..1 << 24));
        let pseudonym = match &config.server.name {
            Some(name) => name.clone(),
            None => format!("forecache-{:06x}", *INSTANCE),
        };
        let upstream = &config.upstream;
        Ok(Self {
            via: format!("1.1 {pseudonym}").try_into()?,
            via_recipients: upstream.via,
            cdn_loop: pseudonym.as_str().try_into()?,
            pseudonym,
            connect_timeout: upstream.connect_timeout.0,
            response_timeout: upstream.response_timeout.0,
            body_timeout: config.limits.body_timeout.0,
            head_limits: HeadLimits {
                bytes: config.limits.head.0 as usize,
                fields: config.limits.fields,
            },
            parent: upstream.parent.clone(),
            parent_bypass: upstream.parent_bypass.clone(),
            hosts: upstream.hosts.clone(),
            is_offline: config.cache.offline,
            destinations: DestinationRules::new(&config.access),
            access: Arc::new(AccessRules::new(&config.access)?),
            trust: Trust::new(upstream.extra_roots.as_deref())?,
            warm_sockets: config.https.warm_sockets,
        })
    }

    pub fn hop_field(&self, url: &Url) -> HopField<'_> {
        if self.via_recipients == ViaRecipients::All || self.forwarding_parent(url).is_some() {
            HopField::Via(&self.via)
        } else {
            HopField::CdnLoop(&self.cdn_loop)
        }
    }

    fn parent_for(&self, url: &Url) -> Option<&Parent> {
        let parent = self.parent.as_ref()?;
        (!self.parent_bypass.matches(url.host())).then_some(parent)
    }

    /// The parent that is sent the request itself. An HTTPS request goes through it in a tunnel.
    fn forwarding_parent(&self, url: &Url) -> Option<&Parent> {
        self.parent_for(url).filter(|_| !url.is_secure())
    }

    pub fn for_client(&self, client: Principal) -> ConnectOptions<'_> {
        ConnectOptions {
            settings: self,
            client,
            pin: None,
            promotion: None,
            asked: None,
            account: None,
            address: None,
        }
    }
}

#[derive(Clone, Copy)]
pub struct ConnectOptions<'a> {
    pub settings: &'a Settings,
    /// Whose rules decide which addresses may be reached.
    pub client: Principal,
    pub pin: Option<Pin>,
    /// Set for a prefetch.
    pub promotion: Option<&'a Promotion>,
    /// The request, for the ordered rules that go by the address which is dialled.
    pub asked: Option<(&'a Method, &'a Url)>,
    pub account: Option<&'a Account>,
    /// To be dialled in the place of the host's own: a transparent client has chosen it.
    pub address: Option<IpAddr>,
}

/// Keeps origin connections to a client that has signed in on them.
#[derive(Clone, Copy, Debug)]
pub struct Pin {
    /// A random number, by which they are kept apart in the pool.
    pub owner: u64,
    pub scope: Scope,
}

impl<'a> ConnectOptions<'a> {
    pub fn parent_for(&self, url: &Url) -> Option<&'a Parent> {
        self.settings.parent_for(url)
    }

    pub(super) fn forwarding_parent(&self, url: &Url) -> Option<&'a Parent> {
        self.settings.forwarding_parent(url)
    }

    pub(super) fn owner(&self) -> Owner<'a> {
        Owner {
            client: self.client.address,
            promotion: self.promotion,
        }
    }

    /// What `peer` is to a request for `url`.
    pub(super) fn source(&self, url: &Url, peer: SocketAddr) -> Source {
        match self.parent_for(url) {
            Some(_) => Source::Parent(peer.ip()),
            None => Source::Origin(peer.ip()),
        }
    }

    /// One deadline covers DNS, dialling, the parent's answer and the TLS handshake.
    pub(super) fn connect_deadline(&self) -> Instant {
        Instant::now() + self.settings.connect_timeout
    }

    pub(super) fn check_destination(&self, address: IpAddr) -> Result<(), Denied> {
        let Settings {
            destinations,
            access,
            ..
        } = self.settings;
        destinations.check_destination(self.client, address)?;
        let Some((method, url)) = self.asked.filter(|_| access.ordered.has_destinations) else {
            return Ok(());
        };
        let facts = Facts {
            addresses: Some(&[address]),
            ..self.facts(method, url)
        };
        match access.ordered.judge(&facts) {
            Verdict::Denied(denied) => Err(denied),
            Verdict::Allowed(_) | Verdict::NeedsAddresses => Ok(()),
        }
    }

    pub(super) fn facts(&self, method: &'a Method, url: &'a Url) -> Facts<'a> {
        Facts {
            client: self.client,
            method,
            url,
            time: LocalTime::now(),
            addresses: None,
        }
    }
}
