//! Networks, port ranges and the parent proxy, as written in the config.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Uri;
use ipnet::{IpNet, Ipv4Subnets, Ipv6Subnets};

use crate::base::traffic::host_of;
use crate::base::units::written_as_text;

/// A CIDR block, an address with a netmask, a range, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network {
    first: IpAddr,
    last: IpAddr,
}

impl Network {
    pub fn contains(self, address: IpAddr) -> bool {
        (self.first..=self.last).contains(&address.to_canonical())
    }

    pub fn covers(self, other: Self) -> bool {
        self.contains(other.first) && self.contains(other.last)
    }

    /// The fewest CIDR blocks that make it up.
    pub fn blocks(self) -> Vec<IpNet> {
        match (self.first, self.last) {
            (IpAddr::V4(first), IpAddr::V4(last)) => {
                Ipv4Subnets::new(first, last, 0).map(IpNet::V4).collect()
            }
            (IpAddr::V6(first), IpAddr::V6(last)) => {
                Ipv6Subnets::new(first, last, 0).map(IpNet::V6).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Of all the addresses of its family.
    pub fn share(self) -> f64 {
        match (self.first, self.last) {
            (IpAddr::V4(first), IpAddr::V4(last)) => {
                (f64::from(last.to_bits() - first.to_bits()) + 1.0) / 2_f64.powi(32)
            }
            (IpAddr::V6(first), IpAddr::V6(last)) => {
                ((last.to_bits() - first.to_bits()) as f64 + 1.0) / 2_f64.powi(128)
            }
            _ => 0.0,
        }
    }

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
    networks.iter().any(|network| network.contains(address))
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_network(text.trim()).ok_or_else(|| {
            format!(
                "{text:?} is not an address or a network such as 192.168.1.0/24, \
                 192.168.1.0/255.255.255.0 or 192.168.1.10-192.168.1.50"
            )
        })
    }
}

/// As in Squid, a mask after a range applies to both its ends.
fn parse_network(text: &str) -> Option<Network> {
    let (addresses, mask) = text
        .split_once('/')
        .map_or((text, None), |(left, right)| (left, Some(right)));
    let (first, last) = addresses.split_once('-').unwrap_or((addresses, addresses));
    let block = |address: &str| {
        let address: IpAddr = address.trim().parse().ok()?;
        match mask.map(|mask| (mask.parse(), mask.parse())) {
            None => Some(IpNet::from(address.to_canonical())),
            Some((Ok(length), _)) => IpNet::new(address, length).ok(),
            Some((_, Ok(mask @ IpAddr::V4(_)))) if address.is_ipv4() => {
                IpNet::with_netmask(address, mask).ok()
            }
            Some(_) => None,
        }
    };
    let (first, last) = (block(first)?.network(), block(last)?.broadcast());
    (first <= last && first.is_ipv4() == last.is_ipv4()).then_some(Network { first, last })
}

impl fmt::Display for Network {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.blocks()[..] {
            [block] => block.fmt(out),
            _ => write!(out, "{}-{}", self.first, self.last),
        }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_may_have_a_netmask_or_be_a_range() {
        for (text, expected) in [
            ("10.1.2.3/255.255.0.0", "10.1.0.0/16"),
            ("10.0.0.10 - 10.0.0.50", "10.0.0.10-10.0.0.50"),
            ("10.0.1.0-10.0.2.0/24", "10.0.1.0-10.0.2.255"),
            ("0.0.0.0/0", "0.0.0.0/0"),
            ("::/0", "::/0"),
            ("fd00::1-fd00::9", "fd00::1-fd00::9"),
            ("::ffff:10.0.0.1", "10.0.0.1/32"),
        ] {
            assert_eq!(text.parse::<Network>().unwrap().to_string(), expected);
        }
        for text in [
            "10.0.0.0/255.0.255.0",
            "10.0.0.9-10.0.0.1",
            "10.0.0.1-::1",
            "10.0.0.1-50",
            "::1/255.0.0.0",
            "10.0.0.0/33",
        ] {
            assert!(text.parse::<Network>().is_err(), "{text}");
        }
    }
}
