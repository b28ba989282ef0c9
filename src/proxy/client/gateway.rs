//! Notices a port mapping, behind which every client has the gateway's address.

use std::net::{IpAddr, Ipv4Addr};

use crate::config::sections::Access;
use crate::config::values::any_contains;

pub struct Watch {
    /// Until it has been warned of.
    gateway: Option<IpAddr>,
}

impl Watch {
    pub fn new() -> Self {
        Self {
            gateway: std::fs::read_to_string("/proc/net/route")
                .ok()
                .and_then(|table| default_gateway(&table)),
        }
    }

    pub fn notice(&mut self, peer: IpAddr, access: &Access) {
        let names_clients = || {
            any_contains(&access.proxy_protocol_from, peer)
                || any_contains(&access.forwarded_for_from, peer)
        };
        if self
            .gateway
            .take_if(|gateway| *gateway == peer && !names_clients())
            .is_some()
        {
            tracing::warn!(
                "a client has the address of this machine's gateway, {peer}. If a port mapping hides clients behind \
                 it, they share one identity for access rules and for learning: run the container with host \
                 networking (network_mode: host), or pass addresses on with access.proxy_protocol_from"
            );
        }
    }
}

fn default_gateway(route_table: &str) -> Option<IpAddr> {
    route_table.lines().find_map(
        |line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "00000000", gateway, ..] => {
                Some(Ipv4Addr::from(u32::from_str_radix(gateway, 16).ok()?.to_ne_bytes()).into())
            }
            _ => None,
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_client_with_the_gateways_address_sets_off_the_warning() {
        let table = "Iface\tDestination\tGateway\neth0\t000011AC\t00000000\t0001\neth0\t00000000\t010011AC\t0003\n";
        let mut watch = Watch {
            gateway: default_gateway(table),
        };

        watch.notice("172.17.0.5".parse().unwrap(), &Access::default());
        assert!(watch.gateway.is_some());
        watch.notice("172.17.0.1".parse().unwrap(), &Access::default());
        assert!(watch.gateway.is_none());
    }
}
