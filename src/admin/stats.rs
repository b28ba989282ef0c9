//! `GET /api/stats`: the figures of the dashboard.

use serde_json::{Map, Value, json};

use super::link;
use super::state::{Admin, Shown};
use crate::base::clock;
use crate::base::traffic::Millis;
use crate::learn::Model;
use crate::semantics::uncached::Uncached;
use crate::stats::Row;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::metrics::Metrics;

/// The length of a top list.
const TOP: usize = 10;

pub fn figures(admin: &Admin, shown: &Shown) -> Value {
    let metrics = &admin.metrics;
    let totals = admin.stats.totals();
    let usage = admin.cache.store.usage();
    let disk = usage.disk.map(|disk| {
        json!({
            "capacity": shown.disk_capacity,
            "bytes": disk.bytes,
            "objects": disk.objects,
        })
    });
    let model = admin.prefetcher.model();
    let fetched_for_clients = totals
        .origin_bytes
        .saturating_sub(metrics.prefetch_bytes.get());
    let insights = admin.stats.insights.lock();
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_seconds": admin.started.elapsed().as_secs(),
        "today": clock::LocalTime::now().date().to_string(),
        "listen": admin.proxy_address,
        "offline": shown.is_offline,
        "intercepts": shown.intercepts,
        "connections": admin.server.load().connections,
        "requests": totals.requests,
        "hits": totals.hits,
        "bytes": totals.bytes,
        "hit_bytes": totals.hit_bytes,
        "origin_bytes": totals.origin_bytes,
        "hit_ratio": ratio(totals.hits, totals.requests),
        "byte_hit_ratio": ratio(totals.hit_bytes, totals.bytes),
        // Wasted prefetches can make it negative.
        "saved_bytes": totals.bytes as i64 - totals.origin_bytes as i64,
        "saved_seconds": metrics.saved_milliseconds.get() as f64 / 1000.0,
        "tunnels": totals.tunnels,
        "tunnel_bytes": totals.tunnel_bytes,
        "tunnel_share": ratio(totals.tunnel_bytes, totals.tunnel_bytes + totals.bytes),
        "link": link::figures(admin, shown),
        "results": results(metrics),
        "uncached": uncached(metrics),
        "policy": shown.policy,
        "memory": {
            "capacity": shown.memory_capacity,
            "short_term_bytes": usage.memory.short_term,
            "long_term_bytes": usage.memory.long_term,
            "objects": usage.memory.objects,
        },
        "disk": disk,
        "shared": usage.is_shared_connected.map(|is| json!({ "connected": is })),
        "prefetch": {
            "predictor": shown.predictor,
            "fetched": metrics.prefetches.get(),
            "used": metrics.prefetches_used.get(),
            "wasted": metrics.prefetches_wasted.get(),
            "bytes": metrics.prefetch_bytes.get(),
            "wasted_bytes": metrics.prefetch_wasted_bytes.get(),
            "unused_bytes": insights.prefetches.awaited_bytes(),
        },
        "warm_sockets": {
            "opened": metrics.warm_opened.get(),
            "used": metrics.warm_used.get(),
            "wasted": metrics.warm_wasted.get(),
        },
        "handshakes_refused": metrics.handshakes_refused.get(),
        "tunnelled_hosts": tunnelled_hosts(admin),
        "shadow": insights.shadow.comparison.anchored_to(fetched_for_clients),
        "model": model.map(|model| describe_model(&model, clock::wall())),
        "top_hosts": ranking(&insights.hosts.largest(TOP)),
        "top_clients": ranking(&insights.clients.largest(TOP)),
    })
}

fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 {
        0.0
    } else {
        part as f64 / whole as f64
    }
}

fn results(metrics: &Metrics) -> Map<String, Value> {
    let mut results = Map::new();
    for &outcome in Outcome::ALL {
        let count = metrics.requests[outcome as usize].get();
        results.insert(outcome.name().to_owned(), count.into());
    }
    results
}

fn uncached(metrics: &Metrics) -> Vec<Value> {
    let describe = |&reason: &Uncached| {
        json!({
            "reason": reason.name(),
            "explanation": reason.explanation(),
            "count": metrics.uncached[reason as usize].get(),
        })
    };
    Uncached::ALL.iter().map(describe).collect()
}

fn tunnelled_hosts(admin: &Admin) -> Vec<Value> {
    let hosts = admin.proxy.tunnelled_hosts.latest(TOP).into_iter();
    hosts.map(|host| json!({ "name": host.name, "reason": host.reason.name(), "tunnels": host.tunnels })).collect()
}

fn describe_model(model: &Model, now: Millis) -> Value {
    json!({
        "age_seconds": now.saturating_sub(model.trained_at) / 1000,
        "quality": model.quality,
        "clients": model.clients().count(),
    })
}

fn ranking<Name: ToString>(rows: &[(&Name, Row)]) -> Vec<Value> {
    let describe = |(name, row): &(&Name, Row)| {
        json!({
            "name": name.to_string(),
            "requests": row.requests,
            "hits": row.hits,
            "bytes": row.bytes,
            "hit_bytes": row.hit_bytes,
        })
    };
    rows.iter().map(describe).collect()
}
