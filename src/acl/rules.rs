//! Who may use the proxy, and which hosts and ports they may ask for.
//!
//! A list that denies always wins over one that allows. Trust lifts the rules on ports, and never
//! those on clients or hosts.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderMap, HeaderName};

use super::denied::Denied;
use super::hosts::HostRules;
use super::list_file::ListFiles;
use super::ordered::OrderedRules;
use super::principal::Principal;
use crate::config::sections::Access;
use crate::config::values::{Ports, any_contains};
use crate::semantics::fields::members;
use crate::semantics::url::Url;

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub struct AccessRules {
    access: Access,
    pub hosts: HostRules,
    pub ordered: OrderedRules,
    lists: ListFiles,
}

/// How a client reaches a host, which chooses the list of ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Request,
    /// CONNECT, and the requests inside a decrypted tunnel.
    Tunnel,
}

impl AccessRules {
    /// Reads the lists of hosts.
    pub fn new(access: &Access) -> anyhow::Result<Self> {
        let mut lists = ListFiles::default();
        Ok(Self {
            access: access.clone(),
            hosts: HostRules::new(access, &mut lists)?,
            ordered: OrderedRules::new(access, &mut lists)?,
            lists,
        })
    }

    /// What was in each list when it was first read.
    pub fn list_summaries(&self) -> &[String] {
        &self.lists.summaries
    }

    /// With the time of day, or with a file.
    pub fn can_change_by_itself(&self) -> bool {
        !self.ordered.is_empty() || !self.lists.files.is_empty()
    }

    /// Reads the lists that have changed, and so blocks. True if any is new.
    pub fn refresh_lists(&self) -> bool {
        let mut is_any_new = false;
        for refreshed in self.lists.files.iter().filter_map(|list| list.refresh()) {
            is_any_new |= refreshed.is_ok();
            match refreshed {
                Ok(summary) => tracing::info!("read again: {summary}"),
                Err(error) => tracing::warn!("the old list is kept: {error:#}"),
            }
        }
        is_any_new
    }

    /// `peer` is the socket's other end. An address that another machine reported is not this
    /// machine's loopback, even if it reads so.
    pub fn principal(&self, address: IpAddr, peer: IpAddr) -> Principal {
        let is_trusted = self.access.trust_loopback && address.is_loopback() && peer.is_loopback();
        Principal {
            address,
            is_trusted,
            user: None,
        }
    }

    /// Whether this peer's X-Forwarded-For is believed.
    pub fn is_forwarder(&self, peer: IpAddr) -> bool {
        any_contains(&self.access.forwarded_for_from, peer)
    }

    /// The last address in X-Forwarded-For that is not itself a forwarder's. Those before it are
    /// hearsay.
    pub fn forwarded_client(&self, peer: IpAddr, request: &HeaderMap) -> IpAddr {
        let listed: Vec<_> = members(request, &X_FORWARDED_FOR).collect();
        let mut client = peer;
        for member in listed.into_iter().rev() {
            match parse_address(member) {
                Some(address) if self.is_forwarder(client) => client = address.to_canonical(),
                _ => break,
            }
        }
        client
    }

    pub fn check_client(&self, client: IpAddr) -> Result<(), Denied> {
        if any_contains(&self.access.deny, client) {
            return Err(Denied::ClientListed);
        }
        if !any_contains(&self.access.allow, client) {
            return Err(Denied::ClientUnlisted);
        }
        Ok(())
    }

    /// The host's addresses are judged later, when they are known, and so are the ordered rules.
    pub fn check_target(&self, client: Principal, url: &Url, route: Route) -> Result<(), Denied> {
        self.hosts.check(url.host())?;
        self.check_route(client, url.port(), route)
    }

    /// All of [`Self::check_target`] but the host.
    pub fn check_route(&self, client: Principal, port: u16, route: Route) -> Result<(), Denied> {
        if client.is_trusted {
            Ok(())
        } else {
            self.check_port(port, route)
        }
    }

    fn check_port(&self, port: u16, route: Route) -> Result<(), Denied> {
        let is_in = |list: &[Ports]| list.iter().any(|ports| ports.contains(port));
        match route {
            _ if is_in(&self.access.deny_ports) => Err(Denied::PortListed),
            Route::Tunnel if !is_in(&self.access.connect_ports) => Err(Denied::TunnelPortUnlisted),
            Route::Request if !is_in(&self.access.allow_ports) => Err(Denied::PortUnlisted),
            _ => Ok(()),
        }
    }
}

/// Some load balancers add the client's port.
fn parse_address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    let with_port = || Some(text.parse::<SocketAddr>().ok()?.ip());
    text.parse().ok().or_else(with_port)
}

impl Route {
    pub fn to(url: &Url) -> Self {
        if url.is_secure() {
            Self::Tunnel
        } else {
            Self::Request
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    fn rules(settings: &str) -> AccessRules {
        AccessRules::new(&toml::from_str(settings).unwrap()).unwrap()
    }

    fn address(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    fn client(is_trusted: bool) -> Principal {
        Principal {
            address: address("10.0.0.1"),
            is_trusted,
            user: None,
        }
    }

    fn rule(result: Result<(), Denied>) -> String {
        result
            .err()
            .map_or_else(String::new, |denied| denied.rule().into())
    }

    #[test]
    fn by_default_only_local_networks_are_served() {
        for (client, expected) in [
            ("192.168.4.4", ""),
            ("::ffff:10.0.0.1", ""),
            ("fd00::1", ""),
            ("172.32.0.1", "access.allow"),
            ("2001:db8::1", "access.allow"),
        ] {
            assert_eq!(
                rule(rules("").check_client(address(client))),
                expected,
                "{client}"
            );
        }
    }

    #[test]
    fn a_denied_client_stays_out_of_an_allowed_network() {
        let denied = rules("deny = ['10.0.0.5']").check_client(address("10.0.0.5"));
        assert_eq!(
            denied.unwrap_err().to_string(),
            "Access is denied by the rule access.deny: this client's address is on that list."
        );
    }

    #[test]
    fn untrusted_clients_keep_to_web_ports() {
        for (port, route, expected) in [
            (443, Route::Tunnel, ""),
            (80, Route::Tunnel, ""),
            (8443, Route::Tunnel, "access.connect_ports"),
            (8080, Route::Request, ""),
            (22, Route::Request, "access.allow_ports"),
            (25, Route::Request, "access.deny_ports"),
            (6379, Route::Request, "access.deny_ports"),
        ] {
            let url = Url::parse(&format!("http://a.test:{port}/")).unwrap();
            assert_eq!(
                rule(rules("").check_target(client(false), &url, route)),
                expected,
                "{port}"
            );
            assert_eq!(rules("").check_target(client(true), &url, route), Ok(()));
        }
    }

    #[test]
    fn the_lists_of_hosts_bind_trusted_clients_too() {
        let rules = rules("allow_hosts = ['*.a.test']\ndeny_hosts = ['ads.a.test']");
        for (host, expected) in [
            ("www.a.test", ""),
            ("ads.a.test", "access.deny_hosts"),
            ("b.test", "access.allow_hosts"),
        ] {
            let url = Url::parse(&format!("http://{host}/")).unwrap();
            assert_eq!(
                rule(rules.check_target(client(true), &url, Route::Request)),
                expected,
                "{host}"
            );
        }
    }

    #[test]
    fn only_forwarders_can_name_a_client() {
        let rules = rules("forwarded_for_from = ['10.0.0.0/30']");
        for (peer, sent, expected) in [
            (
                "10.0.0.1",
                "127.0.0.1, 10.5.5.5 | X-Forwarded-For: 10.0.0.2",
                "10.5.5.5",
            ),
            (
                "10.9.9.9",
                "127.0.0.1, 10.5.5.5 | X-Forwarded-For: 10.0.0.2",
                "10.9.9.9",
            ),
            ("10.0.0.1", "[::ffff:10.5.5.5]:4711", "10.5.5.5"),
            ("10.0.0.1", "10.5.5.5, unknown", "10.0.0.1"),
        ] {
            let request = fields(&format!("X-Forwarded-For: {sent}"));
            assert_eq!(
                rules.forwarded_client(address(peer), &request),
                address(expected),
                "{sent}"
            );
        }
    }

    #[test]
    fn trust_takes_loopback_at_both_ends_and_the_setting() {
        for (settings, client, peer, expected) in [
            ("", "127.0.0.1", "::1", true),
            ("", "127.0.0.1", "10.0.0.1", false),
            ("", "10.0.0.1", "127.0.0.1", false),
            ("trust_loopback = false", "127.0.0.1", "127.0.0.1", false),
        ] {
            let principal = rules(settings).principal(address(client), address(peer));
            assert_eq!(principal.is_trusted, expected, "{client} by way of {peer}");
        }
    }
}
