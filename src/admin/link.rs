//! The `link` of `GET /api/stats`.

use serde_json::{Value, json};

use super::state::{Admin, Shown};
use crate::upstream::User;

const USERS_SHOWN: usize = 10;

pub fn figures(admin: &Admin, shown: &Shown) -> Value {
    let estimate = admin.uplink.estimate();
    let users = admin.uplink.users();
    let described = users
        .iter()
        .take(USERS_SHOWN)
        .map(|user| describe(user, shown));
    json!({
        "setting": admin.uplink.setting(),
        "bits_per_second": estimate.rate.map(bits),
        "used_bits_per_second": bits(used_rate(&users)),
        "queue_delay_ms": (estimate.queue_delay * 1000.0).round() as u64,
        "is_pacing": estimate.is_pacing,
        "users": described.collect::<Vec<_>>(),
        "bytes": admin.metrics.link_bytes.get(),
        "unread_bytes": admin.metrics.unread_bytes.get(),
    })
}

/// In bytes a second.
pub fn used_rate(users: &[User]) -> f64 {
    users.iter().map(|user| user.rate).sum()
}

pub fn bits(bytes: f64) -> u64 {
    (8.0 * bytes).round() as u64
}

/// A client that is kept out of the log still takes its share, but is not named.
fn describe(user: &User, shown: &Shown) -> Value {
    let is_named = !shown
        .excluded
        .iter()
        .any(|network| network.contains(user.client));
    json!({
        "client": is_named.then_some(user.client),
        "host": is_named.then_some(&user.host),
        "bits_per_second": bits(user.rate),
        "connections": user.connections,
        "tunnels": user.tunnels,
        "prefetches": user.prefetches,
    })
}
