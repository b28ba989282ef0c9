//! Who may use the proxy, and where they may go. Addresses are judged later, when they are dialled.

use std::net::IpAddr;

use http::HeaderMap;
use http::header::{HeaderName, VIA};

use super::refusal::ProxyError;
use crate::base::pattern::any_matches;
use crate::config::sections::Access;
use crate::config::values::{Ports, any_contains};
use crate::semantics::fields::members;
use crate::semantics::url::Url;

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub address: IpAddr,
    pub is_trusted: bool,
}

impl Identity {
    /// An address that another machine reported is not this machine's loopback, even if it reads so.
    pub fn new(access: &Access, address: IpAddr, peer: IpAddr) -> Self {
        Self {
            address,
            is_trusted: access.trust_loopback && address.is_loopback() && peer.is_loopback(),
        }
    }
}

/// The last address in X-Forwarded-For that is not itself a trusted peer's. Those before it are hearsay.
pub fn forwarded_client(access: &Access, peer: IpAddr, fields: &HeaderMap) -> IpAddr {
    let listed: Vec<_> = members(fields, &X_FORWARDED_FOR).collect();
    let mut client = peer;
    for member in listed.into_iter().rev() {
        let text = str::from_utf8(member).unwrap_or_default();
        let address = text
            .parse()
            .ok()
            .or_else(|| Some(text.parse::<std::net::SocketAddr>().ok()?.ip()));
        match address.filter(|_| any_contains(&access.forwarded_for_from, client)) {
            Some(address) => client = IpAddr::to_canonical(&address),
            None => break,
        }
    }
    client
}

pub fn check_client(access: &Access, client: IpAddr) -> Result<(), ProxyError> {
    if any_contains(&access.deny, client) {
        Err(ProxyError::forbidden(
            "access.deny",
            "this client's address is on that list",
        ))
    } else if !any_contains(&access.allow, client) {
        Err(ProxyError::forbidden(
            "access.allow",
            "this client's address is not on that list",
        ))
    } else {
        Ok(())
    }
}

pub fn check_target(
    access: &Access,
    client: Identity,
    url: &Url,
    is_connect: bool,
) -> Result<(), ProxyError> {
    let lists_port = |list: &[Ports]| list.iter().any(|ports| ports.contains(url.port()));
    let lists_host = |list: &[_]| !list.is_empty() && any_matches(list, url.host());
    let (rule, reason) = if lists_host(&access.deny_hosts) {
        ("access.deny_hosts", "the host is on that list")
    } else if !access.allow_hosts.is_empty() && !lists_host(&access.allow_hosts) {
        ("access.allow_hosts", "the host is not on that list")
    } else if client.is_trusted {
        return Ok(());
    } else if lists_port(&access.deny_ports) {
        ("access.deny_ports", "the port is on that list")
    } else if is_connect && !lists_port(&access.connect_ports) {
        ("access.connect_ports", "the port is not on that list")
    } else if !is_connect && !lists_port(&access.allow_ports) {
        ("access.allow_ports", "the port is not on that list")
    } else {
        return Ok(());
    };
    Err(ProxyError::forbidden(rule, reason))
}

/// Whether Via says that the request has been through the proxy called `pseudonym`.
pub fn has_passed(fields: &HeaderMap, pseudonym: &str) -> bool {
    members(fields, &VIA)
        .any(|hop| hop.split(|&byte| byte == b' ').nth(1) == Some(pseudonym.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;
    use crate::upstream::UpstreamError;

    fn rule(result: Result<(), ProxyError>) -> &'static str {
        match result {
            Err(ProxyError::Upstream(UpstreamError::Forbidden { rule, .. })) => rule,
            _ => "",
        }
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
                rule(check_client(&Access::default(), client.parse().unwrap())),
                expected,
                "{client}"
            );
        }
    }

    #[test]
    fn untrusted_clients_keep_to_web_ports() {
        let client = Identity {
            address: "10.0.0.1".parse().unwrap(),
            is_trusted: false,
        };
        for (port, is_connect, expected) in [
            (443, true, ""),
            (80, true, ""),
            (8443, true, "access.connect_ports"),
            (8080, false, ""),
            (22, false, "access.allow_ports"),
            (25, false, "access.deny_ports"),
            (6379, false, "access.deny_ports"),
        ] {
            let url = Url::parse(&format!("http://a.test:{port}/")).unwrap();
            assert_eq!(
                rule(check_target(&Access::default(), client, &url, is_connect)),
                expected,
                "{port}"
            );
            assert!(
                check_target(
                    &Access::default(),
                    Identity {
                        is_trusted: true,
                        ..client
                    },
                    &url,
                    is_connect
                )
                .is_ok()
            );
        }
    }

    #[test]
    fn only_trusted_peers_can_name_a_client() {
        let access = Access {
            forwarded_for_from: vec!["10.0.0.0/30".parse().unwrap()],
            ..Access::default()
        };
        let sent = fields("X-Forwarded-For: 127.0.0.1, 10.5.5.5 | X-Forwarded-For: 10.0.0.2");
        let client =
            |peer: &str| forwarded_client(&access, peer.parse().unwrap(), &sent).to_string();

        assert_eq!(client("10.0.0.1"), "10.5.5.5");
        assert_eq!(client("10.9.9.9"), "10.9.9.9");
        assert!(
            !Identity::new(
                &access,
                "127.0.0.1".parse().unwrap(),
                "10.0.0.1".parse().unwrap()
            )
            .is_trusted
        );
    }
}
