//! Notices a port mapping, behind which every client has the gateway's address.

use std::net::{IpAddr, Ipv4Addr};

pub struct Watch {
    /// Until it has been warned of.
    gateway: Option<IpAddr>,
}

impl Watch {
    pub fn new() -> Self {
        let table = std::fs::read_to_string("/proc/net/route").unwrap_or_default();
        Self {
            gateway: default_gateway(&table),
        }
    }

    /// `peer` is one that is taken for a client itself.
    pub fn notice(&mut self, peer: IpAddr) {
        if self.gateway == Some(peer) {
            self.gateway = None;
            tracing::warn!(
                "a client has the address of this machine's gateway, {peer}. If a port mapping hides clients behind \
                 it, they share one identity for access rules and for learning: run the container with host \
                 networking (network_mode: host), or pass addresses on with access.proxy_protocol_from"
            );
        }
    }
}

fn default_gateway(route_table: &str) -> Option<IpAddr> {
    route_table.lines().find_map(|line| {
        let columns: Vec<_> = line.split_whitespace().collect();
        let [_interface, "00000000", gateway, ..] = columns[..] else {
            return None;
        };
        // The kernel prints the address's bytes as one number in its own byte order.
        let number = u32::from_str_radix(gateway, 16).ok()?;
        Some(Ipv4Addr::from(number.to_ne_bytes()).into())
    })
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

        watch.notice("172.17.0.5".parse().unwrap());
        assert!(watch.gateway.is_some());
        watch.notice("172.17.0.1".parse().unwrap());
        assert!(watch.gateway.is_none());
    }
}
