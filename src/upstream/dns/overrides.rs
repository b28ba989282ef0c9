//! The hosts whose addresses need no lookup.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// `upstream.hosts`
pub type Overrides = BTreeMap<String, Vec<IpAddr>>;

/// For an address, an override or `localhost`.
pub fn known(host: &str, overrides: &Overrides) -> Option<Vec<IpAddr>> {
    let host = host.trim_end_matches('.');
    if let Ok(literal) = host.parse() {
        return Some(vec![literal]);
    }
    if let Some((_, addresses)) = overrides
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(host))
    {
        return Some(addresses.clone());
    }
    // RFC 6761 §6.3
    let is_localhost = host == "localhost" || host.ends_with(".localhost");
    is_localhost.then(|| vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()])
}
