//! Which addresses may be dialled on a client's behalf.
//!
//! Addresses are judged and not names, because whoever owns a name can point it anywhere. An IPv4
//! address is known in each of its IPv6 forms.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::denied::Denied;
use super::principal::Principal;
use crate::config::sections::Access;
use crate::config::values::{Network, any_contains};

pub struct DestinationRules {
    allow: Vec<Network>,
    deny: Vec<Network>,
}

impl DestinationRules {
    pub fn new(access: &Access) -> Self {
        Self {
            allow: access.allow_destinations.clone(),
            deny: access.deny_destinations.clone(),
        }
    }

    pub fn check_destination(&self, client: Principal, address: IpAddr) -> Result<(), Denied> {
        if any_contains(&self.deny, address) || any_contains(&self.deny, leads_to(address)) {
            return Err(Denied::DestinationListed);
        }
        if !client.is_trusted && is_inward(address) && !any_contains(&self.allow, address) {
            return Err(Denied::DestinationInward);
        }
        Ok(())
    }
}

/// Addresses that mean this machine or its own link, where services expect no strangers.
fn is_inward(address: IpAddr) -> bool {
    let v4 = |v4: Ipv4Addr| {
        v4.is_loopback() || v4.is_link_local() || v4.octets()[0] == 0 || v4.is_multicast()
    };
    match behind_nat64(address) {
        IpAddr::V4(address) => v4(address),
        IpAddr::V6(v6) => {
            v6.is_unicast_link_local() || v6.is_multicast() || v6.to_ipv4().is_some_and(v4)
        }
    }
}

/// Where a connection to this address ends up.
pub(super) fn leads_to(address: IpAddr) -> IpAddr {
    match behind_nat64(address).to_canonical() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        other => other,
    }
}

/// The IPv4 address that one in `64:ff9b::/96` leads to. Any other is left as it is.
fn behind_nat64(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V6(v6) if v6.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] => {
            Ipv4Addr::from(v6.to_bits() as u32).into()
        }
        other => other,
    }
}

/// Whether dialling `target` would reach `listener`. `is_local` knows this machine's addresses.
pub fn reaches(
    listener: SocketAddr,
    target: SocketAddr,
    is_local: impl Fn(IpAddr) -> bool,
) -> bool {
    let bound = listener.ip().to_canonical();
    let dialled = target.ip().to_canonical();
    // Dialling the unspecified address reaches this machine.
    listener.port() == target.port()
        && (dialled == bound
            || dialled.is_unspecified()
            || bound.is_unspecified() && is_local(dialled))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(access: &Access, is_trusted: bool, address: IpAddr) -> Result<(), Denied> {
        let client = Principal {
            address: Ipv4Addr::LOCALHOST.into(),
            is_trusted,
            user: None,
        };
        DestinationRules::new(access).check_destination(client, address)
    }

    #[test]
    fn untrusted_clients_reach_nothing_inward() {
        let access = Access::default();
        let inward = [
            "127.9.9.9",
            "0.0.0.0",
            "169.254.169.254",
            "::1",
            "::",
            "::ffff:127.0.0.1",
            "fe80::1",
            "64:ff9b::7f00:1",
            "224.0.0.1",
            "ff02::1",
        ];
        for address in inward {
            assert!(
                check(&access, false, address.parse().unwrap()).is_err(),
                "{address}"
            );
            assert!(
                check(&access, true, address.parse().unwrap()).is_ok(),
                "{address}"
            );
        }
        for address in [
            "192.168.1.1",
            "203.0.113.9",
            "2001:db8::1",
            "::ffff:203.0.113.9",
        ] {
            assert!(
                check(&access, false, address.parse().unwrap()).is_ok(),
                "{address}"
            );
        }
    }

    #[test]
    fn the_operators_lists_open_and_close_addresses() {
        let access = Access {
            allow_destinations: vec!["127.0.0.2".parse().unwrap()],
            deny_destinations: vec!["10.0.0.0/8".parse().unwrap()],
            ..Access::default()
        };
        assert!(check(&access, false, "127.0.0.2".parse().unwrap()).is_ok());
        for address in ["::ffff:10.1.1.1", "64:ff9b::a01:101"] {
            assert!(
                check(&access, true, address.parse().unwrap()).is_err(),
                "{address}"
            );
        }
    }

    #[test]
    fn a_listener_is_known_under_all_its_addresses() {
        for (listener, target, expected) in [
            ("127.0.0.1:3128", "[::ffff:127.0.0.1]:3128", true),
            ("127.0.0.1:3128", "0.0.0.0:3128", true),
            ("127.0.0.1:3128", "127.0.0.2:3128", false),
            ("0.0.0.0:3128", "192.168.1.1:3128", true),
            ("0.0.0.0:3128", "192.168.1.2:3128", false),
            ("0.0.0.0:3128", "192.168.1.1:80", false),
        ] {
            let is_local = |address: IpAddr| address.to_string() == "192.168.1.1";
            assert_eq!(
                reaches(listener.parse().unwrap(), target.parse().unwrap(), is_local),
                expected,
                "{target}"
            );
        }
    }
}
