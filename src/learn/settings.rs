//! What an operator decides about training.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

/// Addresses that share their clusters, by the name of their group.
pub type Groups = BTreeMap<String, Vec<IpNet>>;

/// The first group, in order of name, that holds `address`.
pub fn group_of(groups: &Groups, address: IpAddr) -> Option<&str> {
    let address = address.to_canonical();
    groups
        .iter()
        .find(|(_, networks)| networks.iter().any(|net| net.contains(&address)))
        .map(|(name, _)| &**name)
}

/// What an edge or a rule must reach to be kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    /// The fewest times that it must have been seen.
    pub support: u32,
    /// The least share of the occasions on which it could have been.
    pub confidence: f32,
}

impl Thresholds {
    pub(super) fn admit(self, count: u32, out_of: u32) -> bool {
        count >= self.support && count as f32 / out_of as f32 >= self.confidence
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub thresholds: Thresholds,
    /// The share of a client's visits to a site that a page must appear in to join a cluster.
    pub page_share: f32,
    pub groups: Groups,
}

#[cfg(test)]
impl Default for Settings {
    fn default() -> Self {
        let thresholds = Thresholds {
            support: 2,
            confidence: 0.3,
        };
        Self {
            thresholds,
            page_share: 0.1,
            groups: Groups::new(),
        }
    }
}
