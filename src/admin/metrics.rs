//! `GET /metrics`: the counters, and the gauges, which are read only when someone asks.

use prometheus_client::encoding::text;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use tokio::runtime::Handle;

use super::link::{bits, used_rate};
use super::state::Admin;

pub const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn text(admin: &Admin) -> String {
    // Only `encode` writes the `# EOF` that ends a page, so it comes last.
    let mut page = String::new();
    // Writing to a string cannot fail.
    _ = text::encode_registry(&mut page, &admin.metrics.registry);
    _ = text::encode(&mut page, &gauges(admin));
    page
}

fn gauges(admin: &Admin) -> Registry {
    let usage = admin.cache.store.usage();
    let memory = usage.memory;
    let disk = usage.disk.unwrap_or_default();
    let load = admin.server.load();
    let trained_at = admin.prefetcher.model().map_or(0, |model| model.trained_at);

    let link = admin.uplink.estimate();
    let users = admin.uplink.users();

    let mut registry = Registry::with_prefix("forecache");
    let mut add =
        |name, level: u64, help| registry.register(name, help, ConstGauge::new(level as i64));
    add(
        "short_term_bytes",
        memory.short_term,
        "Bytes in the short-term memory tier",
    );
    add(
        "long_term_bytes",
        memory.long_term,
        "Bytes in the long-term memory tier",
    );
    add("memory_objects", memory.objects, "Objects in memory");
    add("disk_bytes", disk.bytes, "Bytes in the disk tier");
    add("disk_objects", disk.objects, "Objects in the disk tier");
    add(
        "shared_connected",
        (usage.is_shared_connected == Some(true)).into(),
        "1 while the shared tier is in reach",
    );
    add(
        "model_trained_timestamp_seconds",
        trained_at / 1000,
        "When the model in use was trained",
    );
    add(
        "connections",
        load.connections as u64,
        "Open connections from clients",
    );
    add(
        "unfinished",
        load.unfinished as u64,
        "Requests and tunnels in progress, and responses waiting to be written",
    );
    add(
        "link_bits_per_second",
        link.rate.map_or(0, bits),
        "The link's rate as set or measured, or 0 while it is unknown",
    );
    add(
        "link_used_bits_per_second",
        bits(used_rate(&users)),
        "What is arriving across the link",
    );
    add(
        "link_queue_delay_milliseconds",
        (link.queue_delay * 1000.0) as u64,
        "How long packets wait in front of the link",
    );
    add(
        "link_pacing",
        link.is_pacing.into(),
        "1 while any connection is held back",
    );
    add(
        "link_clients",
        users.len() as u64,
        "Clients with a busy connection across the link, up to 100",
    );
    add(
        "tasks",
        Handle::current().metrics().num_alive_tasks() as u64,
        "Tasks alive in the runtime",
    );
    registry
}
