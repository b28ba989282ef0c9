//! Networks, port ranges and the parent proxy, as written in the config.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Uri;
use ipnet::IpNet;

use crate::base::traffic::host_of;
use crate::base::units::written_as_text;

/// A CIDR block, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpNet);

impl Network {
    /// Loopback, private and link-local ranges.
    pub fn local() -> Vec<Self> {
        [
            "127.0.0.0/8",
            "10.0.0.0/8",
            "172.16.0.0/12",
            "192.168.0.0/16",
            "::1/128",
            "fc00::/7",
            "fe80::/10",
        ]
        .iter()
        .filter_map(|text| text.parse().ok())
        .collect()
    }
}

/// An IPv4 address in IPv6 form, as a listener on `[::]` reports it, counts as IPv4.
pub fn any_contains(networks: &[Network], address: IpAddr) -> bool {
    let address = address.to_canonical();
    networks.iter().any(|network| network.0.contains(&address))
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let single = || {
            text.parse::<IpAddr>()
                .map(|address| IpNet::from(address.to_canonical()))
        };
        let network = text.parse().or_else(|_| single());
        network
            .map(Self)
            .map_err(|_| format!("{text:?} is not an address or a network such as 192.168.1.0/24"))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// One port, or a range such as `1024-65535`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports(pub u16, pub u16);

impl Ports {
    pub fn contains(self, port: u16) -> bool {
        (self.0..=self.1).contains(&port)
    }

    /// Mail, and services above 1023 that would take an HTTP request for commands.
    pub(super) fn unsafe_for_http() -> Vec<Self> {
        let single =
            [25, 465, 587, 2049, 2525, 6000, 6379, 6697, 11211].map(|port| Self(port, port));
        single
            .into_iter()
            .chain([Self(5060, 5061), Self(6665, 6669)])
            .collect()
    }
}

impl FromStr for Ports {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self(first, last)),
            _ => Err(format!(
                "{text:?} is not a port or a range such as \"1024-65535\""
            )),
        }
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == self.1 {
            write!(out, "{}", self.0)
        } else {
            write!(out, "{}-{}", self.0, self.1)
        }
    }
}

/// `http://[user:password@]host:port`
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parent {
    pub host: String,
    pub port: u16,
    /// The value for Proxy-Authorization.
    pub authorization: Option<String>,
    /// With its password, so neither `Display` nor `Debug` is fit for a message.
    written: String,
}

impl FromStr for Parent {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // The value stays out of the message because it may hold a password.
        const FORM: &str = "write the parent as http://host:port or http://user:password@host:port";
        let rest = text
            .strip_prefix("http://")
            .unwrap_or(text)
            .trim_end_matches('/');
        // At the last `@`, as a password may hold one.
        let (credentials, address) = rest
            .rsplit_once('@')
            .map_or((None, rest), |(left, right)| (Some(left), right));
        let uri: Uri = address.parse().map_err(|_| FORM)?;
        if uri.scheme().is_some() || rest.contains("://") {
            return Err(FORM);
        }
        let credentials =
            credentials.map(|text| percent_encoding::percent_decode_str(text).collect::<Vec<_>>());
        Ok(Self {
            host: host_of(address).to_ascii_lowercase(),
            port: uri.port_u16().ok_or(FORM)?,
            authorization: credentials
                .map(|secret| format!("Basic {}", BASE64_STANDARD.encode(secret))),
            written: text.to_owned(),
        })
    }
}

impl fmt::Display for Parent {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.written)
    }
}

written_as_text!(Network, Ports, Parent);
