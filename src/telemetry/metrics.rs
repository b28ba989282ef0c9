//! Every counter, under its Prometheus name. Released names never change.
//!
//! They are for reporting: no request's handling reads one. Gauges are in `admin/metrics.rs`.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

use crate::semantics::uncached::Uncached;
use crate::telemetry::access_log::Outcome;

/// Declares the metrics without labels. A field's name is the metric's.
macro_rules! metrics {
    ($($name:ident: $kind:ty = $help:literal,)+) => {
        pub struct Metrics {
            $(#[doc = $help] pub $name: $kind,)+
            /// By `Outcome`.
            pub requests: Vec<Counter>,
            /// By `Outcome`.
            pub response_bytes: Vec<Counter>,
            /// By `Uncached`.
            pub uncached: Vec<Counter>,
            pub registry: Registry,
        }

        impl Default for Metrics {
            fn default() -> Self {
                let mut registry = Registry::with_prefix("forecache");
                $(let $name = <$kind>::default(); registry.register(stringify!($name), $help, $name.clone());)+
                let outcomes = || Outcome::ALL.iter().map(|outcome| outcome.name());
                let reasons = Uncached::ALL.iter().map(|reason| reason.name());
                Self {
                    $($name,)+
                    requests: labelled(&mut registry, "requests", "Requests from clients", "result", outcomes()),
                    response_bytes: labelled(&mut registry, "response_bytes", "Body bytes sent to clients", "result", outcomes()),
                    uncached: labelled(&mut registry, "uncached", "Responses that were not stored", "reason", reasons),
                    registry,
                }
            }
        }
    };
}

metrics! {
    origin_bytes: Counter = "Body bytes received from origins, prefetches included and tunnels not",
    link_bytes: Counter = "Bytes received across the link, heads and tunnels included",
    unread_bytes: Counter = "Bytes fetched for clients that left without reading them",

    saved_milliseconds: Counter = "Origin fetch time that hits spared their clients",
    connections_refused: Counter = "Connections refused for being over a limit",
    prefetches: Counter = "Prefetches that were stored or revalidated",
    prefetch_bytes: Counter = "Body bytes that prefetches took from origins",
    prefetches_used: Counter = "Prefetches that a client then asked for",
    prefetches_wasted: Counter = "Prefetches that no client asked for in time",
    prefetch_wasted_bytes: Counter = "Body bytes of wasted prefetches",
    prefill_bytes: Counter = "Body bytes that prefills took from origins",
    prefill_failures: Counter = "Items that a prefill could not fetch or store",
    warm_opened: Counter = "Connections opened ahead of a tunnel",
    warm_used: Counter = "Warm sockets that a tunnel used",
    warm_wasted: Counter = "Warm sockets closed unused",
    handshakes_refused: Counter = "Times that a client refused our certificate and is tunnelled for a while",
    disk_errors: Counter = "Failed writes and deletions in the disk tier",
    disk_damaged: Counter = "Files of the disk tier found damaged or missing",
    shared_errors: Counter = "Failed exchanges with the shared tier",
    log_lines_dropped: Counter = "Access-log lines lost to a slow or unwritable log",
    learner_events_dropped: Counter = "Events that the learner skipped under load",
    model_loads: Counter = "Times that a model was taken into use",
    reloads: Counter = "Times that the config was reloaded",
    reload_failures: Counter = "Reloads that kept the old config",
}

/// The counters are resolved once, so that counting takes no lookup.
fn labelled(
    registry: &mut Registry,
    name: &str,
    help: &str,
    label: &'static str,
    values: impl Iterator<Item = &'static str>,
) -> Vec<Counter> {
    let family = Family::<[(&'static str, &'static str); 1], Counter>::default();
    registry.register(name, help, family.clone());
    values
        .map(|value| family.get_or_create(&[(label, value)]).clone())
        .collect()
}
