//! Divides a rate equally between clients, and within each between its flows, as CAKE's host
//! isolation does. What a slow one leaves goes to the others (max-min fairness).

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::messages::Rate;

/// A flow is taken to want this much more than it moves, which lets it show that it could.
const ROOM_TO_GROW: f64 = 1.5;

pub struct Claim {
    pub client: IpAddr,
    pub rate: Rate,
}

impl Claim {
    pub fn demand(&self) -> Rate {
        ROOM_TO_GROW * self.rate
    }
}

/// A rate for each claim, in their order.
pub fn divide(total: Rate, claims: &[Claim]) -> Vec<Rate> {
    let mut by_client: BTreeMap<IpAddr, Vec<usize>> = BTreeMap::new();
    for (index, claim) in claims.iter().enumerate() {
        by_client.entry(claim.client).or_default().push(index);
    }
    let demands_of = |indexes: &[usize]| -> Vec<Rate> {
        indexes
            .iter()
            .map(|&index| claims[index].demand())
            .collect()
    };
    let client_demands: Vec<Rate> = by_client
        .values()
        .map(|indexes| demands_of(indexes).iter().sum())
        .collect();

    let mut rates = vec![0.0; claims.len()];
    for (indexes, share) in by_client.values().zip(fill(total, &client_demands)) {
        for (&index, rate) in indexes.iter().zip(fill(share, &demands_of(indexes))) {
            rates[index] = rate;
        }
    }
    rates
}

/// Water-filling. Each may always take an equal share, so one that wakes does not wait for the
/// others to be cut. The shares then add up to more than `total`, but what is used does not.
fn fill(total: Rate, demands: &[Rate]) -> Vec<Rate> {
    let equal = total / demands.len() as f64;
    let mut order: Vec<usize> = (0..demands.len()).collect();
    order.sort_by(|&a, &b| demands[a].total_cmp(&demands[b]));
    let mut shares = vec![0.0; demands.len()];
    let mut left = total;
    for (served, &index) in order.iter().enumerate() {
        shares[index] = demands[index].min(left / (demands.len() - served) as f64);
        left -= shares[index];
    }
    let spare = left.max(0.0) / demands.len() as f64;
    shares
        .iter()
        .map(|share| (share + spare).max(equal))
        .collect()
}
