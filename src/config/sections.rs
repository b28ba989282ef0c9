//! The sections of the config. `config/forecache.toml` explains each setting.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::access_rules::{AccessRule, Groups};
use super::openness::{is_much_of_the_internet, may_admit_strangers};
use super::values::{Network, Parent, Ports};
use crate::base::bit_rate::LinkRate;
use crate::base::host_set::HostList;
use crate::base::hours::Hours;
use crate::base::units::{Size, Span};
use crate::policy;
use crate::semantics::presets::Preset;
use crate::services::{Hosts, Platforms, Wanted};

/// Declares a section, with each setting's default beside it.
macro_rules! section {
    ($name:ident { $($key:ident: $kind:ty = $default:expr,)+ }) => {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            $(pub $key: $kind,)+
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)+ }
            }
        }
    };
}

section!(Server {
    listen: SocketAddr = (Ipv4Addr::LOCALHOST, 3128).into(),
    transparent: Option<SocketAddr> = None,
    data_dir: Option<PathBuf> = None,
    name: Option<String> = None,
    stop_timeout: Span = Span::seconds(3),
    pac_fallback: Option<bool> = None,
    pac_local_direct: bool = true,
});

section!(Admin {
    listen: SocketAddr = (Ipv4Addr::LOCALHOST, 3129).into(),
    token: Option<String> = None,
});

section!(Access {
    allow: Vec<Network> = Network::local(),
    deny: Vec<Network> = Vec::new(),
    trust_loopback: bool = true,
    allow_hosts: HostList = HostList::default(),
    deny_hosts: HostList = HostList::default(),
    allow_lists: Vec<PathBuf> = Vec::new(),
    deny_lists: Vec<PathBuf> = Vec::new(),
    allow_ports: Vec<Ports> = vec![Ports(80, 81), Ports(443, 443), Ports(631, 631), Ports(1024, 65535)],
    deny_ports: Vec<Ports> = Ports::unsafe_for_http(),
    connect_ports: Vec<Ports> = vec![Ports(80, 80), Ports(443, 443)],
    allow_destinations: Vec<Network> = Vec::new(),
    deny_destinations: Vec<Network> = Vec::new(),
    password_file: Option<PathBuf> = None,
    ask_password: AskPassword = AskPassword::Always,
    block_page: Option<PathBuf> = None,
    open_to_everyone: bool = false,
    proxy_protocol_from: Vec<Network> = Vec::new(),
    forwarded_for_from: Vec<Network> = Vec::new(),
    groups: Groups = Groups::new(),
    rules: Vec<AccessRule> = Vec::new(),
});

/// Who is asked for a password, where there is a `password_file`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AskPassword {
    Always,
    /// Only a request that comes to a rule's condition on users.
    ByRules,
}

impl Access {
    /// Whether a stranger from anywhere could get through, without a password.
    pub(super) fn is_open_to_the_internet(&self) -> bool {
        let asks_everyone =
            self.password_file.is_some() && self.ask_password == AskPassword::Always;
        is_much_of_the_internet(&self.allow)
            && !asks_everyone
            && may_admit_strangers(&self.rules, &self.groups)
    }

    /// Whether a client could gain anything by going around the proxy.
    pub fn filters(&self) -> bool {
        let lengths = [
            self.allow_hosts.len(),
            self.deny_hosts.len(),
            self.allow_lists.len(),
            self.deny_lists.len(),
            self.deny_destinations.len(),
            self.rules.len(),
        ];
        self.password_file.is_some() || lengths != [0; 6]
    }
}

section!(Cache {
    memory: Size = Size::mib(256),
    disk: Size = Size::gib(10),
    disk_objects: usize = 250_000,
    disk_reserve: Size = Size::mib(256),
    policy: policy::Kind = policy::Kind::TwoTier,
    objective: policy::Objective = policy::Objective::Balanced,
    prefer: HostList = HostList::default(),
    promote_after: u32 = 2,
    max_heuristic_lifetime: Span = Span::hours(72),
    collapse: bool = true,
    abandoned_fill: Size = Size::kib(128),
    compress: bool = true,
    offline: bool = false,
    strict_presets: Vec<Preset> = Preset::ALL.to_vec(),
    long_lived_presets: Vec<Preset> = Vec::new(),
    stale_presets: Vec<Preset> = Preset::ALL.into_iter().filter(|&preset| preset != Preset::Oci).collect(),
    services: bool = true,
});

section!(Https {
    intercept: Vec<Hosts> = Vec::new(),
    exclude: HostList = HostList::default(),
    clients: Vec<Network> = Vec::new(),
    ca_cert: Option<PathBuf> = None,
    ca_key: Option<PathBuf> = None,
    name_constraints: Vec<String> = Vec::new(),
    tunnel_after_refusal: Span = Span::seconds(600),
    warm_sockets: usize = 16,
});

section!(Upstream {
    connect_timeout: Span = Span::seconds(15),
    response_timeout: Span = Span::seconds(300),
    extra_roots: Option<PathBuf> = None,
    parent: Option<Parent> = None,
    parent_bypass: HostList = HostList::default(),
    forwarded_for: bool = false,
    via: ViaRecipients = ViaRecipients::Parents,
    hosts: BTreeMap<String, Vec<IpAddr>> = BTreeMap::new(),
});

/// Who gets a Via field in requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ViaRecipients {
    Parents,
    All,
}

section!(Link {
    rate: LinkRate = LinkRate::Auto,
});

section!(Prefill {
    hours: Option<Hours> = None,
    items: Vec<Wanted> = Vec::new(),
    platforms: Vec<Platforms> = Vec::new(),
    budget: Size = Size::gib(2),
    learn: bool = true,
});

section!(Limits {
    head: Size = Size::kib(128),
    fields: usize = 512,
    url: Size = Size(65_000),
    connections: usize = 32_000,
    connections_per_client: usize = 12_000,
    head_timeout: Span = Span::seconds(20),
    idle_timeout: Span = Span::seconds(120),
    body_timeout: Span = Span::seconds(300),
    tunnel_timeout: Span = Span::seconds(900),
});

section!(Log {
    level: LogLevel = LogLevel::Info,
    output: LogOutput = LogOutput::File,
    format: LogFormat = LogFormat::Squid,
    rotate_size: Size = Size::mib(64),
    keep: u32 = 7,
    exclude: Vec<Network> = Vec::new(),
});

/// Of the messages on standard error. The access log has no levels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogOutput {
    File,
    Stdout,
    Both,
    None,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Squid,
    Json,
}

section!(Usage {
    keep: Span = Span::hours(400 * 24),
    size: Size = Size::mib(256),
});

section!(Shared {
    url: Option<String> = None,
    prefix: String = "forecache".to_owned(),
    timeout: Span = Span::seconds(1),
});
