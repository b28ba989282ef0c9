//! The figures of `/api/stats`, `/api/history` and `/metrics`.

use std::collections::VecDeque;

use prometheus_client::encoding::text;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use serde::Serialize;
use serde_json::{Value, json};

use super::Admin;
use crate::base::clock;
use crate::base::traffic::Millis;
use crate::semantics::storing::Uncached;
use crate::stats::Row;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::metrics::Metrics;

const SAMPLE_EVERY: Millis = 5000;
const KEPT_MINUTES: u64 = 24 * 60;
const POINTS: usize = 120;
const TOP: usize = 10;

/// Running totals. Tunnels, refusals and the proxy's own pages are not requests here.
#[derive(Clone, Copy, Serialize)]
struct Totals {
    time_ms: Millis,
    requests: u64,
    hits: u64,
    bytes: u64,
    hit_bytes: u64,
    origin_bytes: u64,
    tunnels: u64,
    tunnel_bytes: u64,
}

#[derive(Default)]
pub struct History(VecDeque<Totals>);

impl Totals {
    fn now(metrics: &Metrics) -> Self {
        let sums = |wanted: fn(Outcome) -> bool| {
            let indexes = Outcome::ALL
                .iter()
                .filter(|&&outcome| wanted(outcome))
                .map(|&outcome| outcome as usize);
            indexes.fold((0, 0), |(count, bytes), at| {
                (
                    count + metrics.requests[at].get(),
                    bytes + metrics.response_bytes[at].get(),
                )
            })
        };
        let (hits, hit_bytes) = sums(Outcome::is_hit);
        let (misses, miss_bytes) =
            sums(|outcome| matches!(outcome, Outcome::Miss | Outcome::Replaced));
        let (tunnels, tunnel_bytes) = sums(|outcome| outcome == Outcome::Tunnel);
        let (requests, bytes, origin_bytes) = (
            hits + misses,
            hit_bytes + miss_bytes,
            metrics.origin_bytes.get(),
        );
        Self {
            time_ms: clock::now(),
            requests,
            hits,
            bytes,
            hit_bytes,
            origin_bytes,
            tunnels,
            tunnel_bytes,
        }
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 {
        0.0
    } else {
        part as f64 / whole as f64
    }
}

fn ranking(rows: Vec<(&impl ToString, Row)>) -> Vec<Value> {
    let row = |(
        name,
        Row {
            requests,
            hits,
            bytes,
            hit_bytes,
        },
    ): (&_, Row)| json!({ "name": ToString::to_string(name), "requests": requests, "hits": hits, "bytes": bytes, "hit_bytes": hit_bytes });
    rows.into_iter().map(row).collect()
}

impl Admin {
    /// To be called about once a second.
    pub fn sample(&self) {
        let (history, totals) = (&mut self.history.lock().0, Totals::now(&self.proxy.metrics));
        if history
            .back()
            .is_none_or(|last| totals.time_ms.abs_diff(last.time_ms) >= SAMPLE_EVERY - 100)
        {
            if history.len() as u64 >= KEPT_MINUTES * 60_000 / SAMPLE_EVERY {
                history.pop_front();
            }
            history.push_back(totals);
        }
    }

    /// Running totals over the last `minutes`, thinned out to a chart's worth, and ending with the present.
    pub(super) fn history(&self, minutes: Option<u64>) -> Value {
        let now = Totals::now(&self.proxy.metrics);
        let since = now
            .time_ms
            .saturating_sub(minutes.unwrap_or(60).min(KEPT_MINUTES) * 60_000);
        let recent: Vec<_> = self
            .history
            .lock()
            .0
            .iter()
            .filter(|totals| totals.time_ms >= since)
            .copied()
            .collect();
        let points: Vec<_> = recent
            .iter()
            .step_by(recent.len().div_ceil(POINTS).max(1))
            .chain([&now])
            .collect();
        json!({ "points": points })
    }

    pub(super) fn stats(&self) -> Value {
        let (metrics, setup, usage) = (
            &self.proxy.metrics,
            self.proxy.setup.load(),
            self.proxy.store.usage(),
        );
        let (totals, cache, insights) = (
            Totals::now(metrics),
            &setup.config.cache,
            self.learner.insights.lock(),
        );
        let results = Outcome::ALL.iter().map(|&outcome| {
            (
                outcome.name().to_owned(),
                metrics.requests[outcome as usize].get().into(),
            )
        });
        let uncached = Uncached::ALL.iter().map(|&why| {
            json!({ "reason": why.name(), "explanation": why.explanation(), "count": metrics.uncached[why as usize].get() })
        });
        let model = self.learner.model.load_full().map(|model| {
            let age_seconds = totals.time_ms.saturating_sub(model.trained_at) / 1000;
            json!({ "age_seconds": age_seconds, "quality": model.quality, "clients": model.clients().count() })
        });
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "uptime_seconds": totals.time_ms.saturating_sub(self.started) / 1000,
            "listen": self.proxy_address,
            "offline": cache.offline,
            "intercepts": !setup.config.https.intercept.is_empty(),
            "connections": self.proxy.connections.get(),
            "requests": totals.requests,
            "hits": totals.hits,
            "bytes": totals.bytes,
            "hit_bytes": totals.hit_bytes,
            "origin_bytes": totals.origin_bytes,
            "hit_ratio": ratio(totals.hits, totals.requests),
            "byte_hit_ratio": ratio(totals.hit_bytes, totals.bytes),
            "saved_bytes": totals.bytes as i64 - totals.origin_bytes as i64,
            "saved_seconds": metrics.saved_milliseconds.get() as f64 / 1000.0,
            "tunnels": totals.tunnels,
            "tunnel_bytes": totals.tunnel_bytes,
            "tunnel_share": ratio(totals.tunnel_bytes, totals.tunnel_bytes + totals.bytes),
            "results": serde_json::Map::from_iter(results),
            "uncached": uncached.collect::<Vec<_>>(),
            "policy": cache.policy,
            "memory": {
                "capacity": cache.memory.0,
                "short_term_bytes": usage.memory.short_term,
                "long_term_bytes": usage.memory.long_term,
                "objects": usage.memory_objects,
            },
            "disk": usage.has_disk.then(|| json!({ "capacity": cache.disk.0, "bytes": usage.disk_bytes, "objects": usage.disk_objects })),
            "shared": usage.shared_is_connected.map(|is_connected| json!({ "connected": is_connected })),
            "prefetch": {
                "predictor": setup.config.prefetch.predictor,
                "fetched": metrics.prefetches.get(),
                "used": metrics.prefetches_used.get(),
                "wasted": metrics.prefetches_wasted.get(),
                "bytes": metrics.prefetch_bytes.get(),
                "wasted_bytes": metrics.prefetch_wasted_bytes.get(),
                "unused_bytes": insights.awaited_bytes(),
            },
            "warm_sockets": { "opened": metrics.warm_opened.get(), "used": metrics.warm_used.get(), "wasted": metrics.warm_wasted.get() },
            "handshakes_refused": metrics.handshakes_refused.get(),
            "shadow": insights.shadow.comparison,
            "model": model,
            "top_hosts": ranking(insights.hosts.largest(TOP)),
            "top_clients": ranking(insights.clients.largest(TOP)),
        })
    }

    pub(super) fn metrics(&self) -> String {
        let (usage, model) = (self.proxy.store.usage(), self.learner.model.load_full());
        let tasks = tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks();
        let mut levels = Registry::with_prefix("forecache");
        for (name, help, level) in [
            (
                "short_term_bytes",
                "Bytes in the short-term memory tier",
                usage.memory.short_term,
            ),
            (
                "long_term_bytes",
                "Bytes in the long-term memory tier",
                usage.memory.long_term,
            ),
            ("memory_objects", "Objects in memory", usage.memory_objects),
            ("disk_bytes", "Bytes in the disk tier", usage.disk_bytes),
            (
                "disk_objects",
                "Objects in the disk tier",
                usage.disk_objects,
            ),
            (
                "shared_connected",
                "1 while the shared tier is in reach",
                (usage.shared_is_connected == Some(true)).into(),
            ),
            (
                "model_trained_timestamp_seconds",
                "When the model in use was trained",
                model.map_or(0, |model| model.trained_at / 1000),
            ),
            (
                "connections",
                "Open connections from clients",
                self.proxy.connections.get() as u64,
            ),
            (
                "unfinished",
                "Requests and tunnels in progress, and responses waiting to be written",
                self.proxy.unfinished.get() as u64,
            ),
            ("tasks", "Tasks alive in the runtime", tasks as u64),
        ] {
            levels.register(name, help, ConstGauge::new(level as i64));
        }
        let mut page = String::new();
        // Writing to a string cannot fail.
        _ = text::encode_registry(&mut page, &self.proxy.metrics.registry)
            .and_then(|()| text::encode(&mut page, &levels));
        page
    }
}
