//! Builds the parts of a running proxy, and gives each what it uses of the others.
//!
//! This is the only place that knows them all. Every layer's settings are made before any is
//! applied, so a reload takes effect whole or not at all.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;

use crate::acl::InterceptRules;
use crate::admin::{self, Admin};
use crate::base::bit_rate::LinkRate;
use crate::cache::{self, Cache};
use crate::config::Config;
use crate::config::sections::Log;
use crate::prefetch::{self, Prefetcher};
use crate::prefill::{self, Orders, Prefiller};
use crate::proxy::{self, Proxy};
use crate::server::{self, Authority, Server};
use crate::stats::Stats;
use crate::store::{self, Store};
use crate::telemetry::access_log::AccessLog;
use crate::telemetry::events::EventQueue;
use crate::telemetry::health::Health;
use crate::telemetry::metrics::Metrics;
use crate::telemetry::record::Telemetry;
use crate::telemetry::usage::{self, Usage};
use crate::training::{self, Trainer};
use crate::upstream::{Accounts, Listeners, Upstream};

pub struct Settings {
    /// What each list of hosts has, for the operator.
    pub list_summaries: Vec<String>,
    log: Log,
    usage: usage::Settings,
    link_rate: LinkRate,
    store: store::Settings,
    proxy: proxy::Settings,
    server: server::Settings,
    trainer: training::Settings,
    prefetch: prefetch::Settings,
    prefill: prefill::Settings,
    admin: admin::Settings,
    /// In bytes. The dashboard's shadow LRU is given as many.
    largest_tier: u64,
}

impl Settings {
    /// Reads the files that the config names. Without a data directory, no CA is made or looked for
    /// there.
    pub fn new(config: &Config, data_dir: Option<&Path>) -> anyhow::Result<Self> {
        let store = store::Settings::new(config)?;
        let cache = Arc::new(cache::Settings::new(config)?);
        let authority = Authority::for_config(&config.https, data_dir)?;
        let constraints = authority.as_ref().map(Authority::constraints);
        let in_date = authority.as_ref().map_or(0..0, Authority::in_date);
        let intercept = Arc::new(InterceptRules::new(config, constraints).during(in_date));
        let ca_pem = authority.as_ref().map(|ca| ca.pem().to_owned());
        Ok(Self {
            list_summaries: cache.upstream.access.list_summaries().to_vec(),
            log: config.log.clone(),
            usage: usage::Settings::new(config),
            link_rate: config.link.rate,
            store,
            proxy: proxy::Settings::new(config, cache.clone(), intercept.clone(), ca_pem)?,
            server: server::Settings::new(config, authority),
            trainer: training::Settings::new(config),
            prefetch: prefetch::Settings::new(config, cache.clone(), intercept.clone()),
            prefill: prefill::Settings::new(config, cache.clone(), intercept),
            admin: admin::Settings::new(config, cache),
            largest_tier: config.cache.memory.max(config.cache.disk).0,
        })
    }
}

pub struct Parts {
    pub metrics: Arc<Metrics>,
    pub log: Arc<AccessLog>,
    pub upstream: Arc<Upstream>,
    pub store: Arc<Store>,
    pub proxy: Arc<Proxy>,
    pub usage: Arc<Usage>,
    pub server: Arc<Server>,
    pub stats: Arc<Stats>,
    trainer: Arc<Trainer>,
    pub prefetcher: Arc<Prefetcher>,
    prefiller: Arc<Prefiller>,
    pub admin: Arc<Admin>,
}

impl Parts {
    /// Starts their threads and tasks. No connection is accepted yet.
    pub fn start(
        settings: Settings,
        data_dir: &Path,
        listeners: Listeners,
    ) -> anyhow::Result<Self> {
        let health = Health::default();
        let metrics = Arc::<Metrics>::default();
        let events = Arc::new(EventQueue::new(metrics.learner_events_dropped.clone()));
        let dropped_lines = metrics.log_lines_dropped.clone();
        let log = AccessLog::start(&settings.log, data_dir, dropped_lines, &health)?;
        settings
            .list_summaries
            .iter()
            .for_each(|summary| tracing::info!("{summary}"));
        let usage = Usage::start(settings.usage, data_dir, &health)?;
        let telemetry = Arc::new(Telemetry {
            usage: usage.clone(),
            metrics: metrics.clone(),
            log: log.clone(),
            events: events.clone(),
        });

        let upstream = Arc::new(Upstream::new(
            listeners,
            settings.link_rate,
            metrics.clone(),
            Accounts::new(usage.clone()),
        ));
        let store = Store::open(settings.store, data_dir, &metrics, &health);
        let cache = Arc::new(Cache::new(store.clone(), upstream.clone(), events.clone()));
        let proxy = Arc::new(Proxy::new(
            settings.proxy,
            cache.clone(),
            upstream.clone(),
            telemetry,
        ));
        let refused = metrics.connections_refused.clone();
        let server = Arc::new(Server::new(settings.server, proxy.clone(), refused));

        let stats = Arc::new(Stats::new(settings.largest_tier, metrics.clone()));
        let trainer = Trainer::start(settings.trainer, data_dir, &health)?;
        let parts = prefetch::Parts {
            cache: cache.clone(),
            upstream: upstream.clone(),
            events,
            stats: stats.clone(),
            metrics: metrics.clone(),
        };
        let prefetcher = Prefetcher::start(
            settings.prefetch,
            parts,
            trainer.models(),
            data_dir,
            &health,
        )?;

        let prefiller = Arc::new(Prefiller {
            settings: ArcSwap::from_pointee(settings.prefill),
            cache: cache.clone(),
            upstream: upstream.clone(),
            metrics: metrics.clone(),
        });
        tokio::spawn(prefiller.clone().keep_schedule(data_dir.to_owned()));
        let admin = Arc::new(Admin {
            settings: ArcSwap::from_pointee(settings.admin),
            server: server.clone(),
            proxy: proxy.clone(),
            cache,
            uplink: upstream.uplink.clone(),
            prefetcher: prefetcher.clone(),
            usage: usage.clone(),
            orders: Orders::new(prefiller.clone()),
            stats: stats.clone(),
            metrics: metrics.clone(),
            health,
            proxy_address: listeners.proxy,
            started: Instant::now(),
        });
        Ok(Self {
            metrics,
            log,
            upstream,
            store,
            proxy,
            usage,
            server,
            stats,
            trainer,
            prefetcher,
            prefiller,
            admin,
        })
    }

    /// It blocks for the planner's lock.
    pub fn reconfigure(&self, settings: Settings) {
        settings
            .list_summaries
            .iter()
            .for_each(|summary| tracing::info!("{summary}"));
        self.log.reconfigure(&settings.log);
        self.usage.reconfigure(settings.usage);
        self.upstream.uplink.reconfigure(settings.link_rate);
        self.store.reconfigure(&settings.store);
        // The CA is in place before the proxy chooses tunnels to decrypt with it.
        self.server.reconfigure(settings.server);
        // An excluded client's events stop before what was learned from them is forgotten.
        self.proxy.reconfigure(settings.proxy);
        self.prefetcher.reconfigure(settings.prefetch);
        self.prefiller.settings.store(Arc::new(settings.prefill));
        self.trainer.reconfigure(settings.trainer);
        self.admin.settings.store(Arc::new(settings.admin));
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;
    use crate::telemetry::health::Life;

    #[tokio::test]
    async fn healthz_fails_once_a_thread_has_died() {
        let data_dir = tempfile::tempdir().unwrap();
        let listener = server::listen(([127, 0, 0, 1], 0).into()).unwrap();
        let address = listener.local_addr().unwrap();
        let listeners = Listeners {
            transparent: None,
            proxy: address,
            admin: address,
        };
        let settings = Settings::new(&Config::default(), None).unwrap();
        let parts = Parts::start(settings, data_dir.path(), listeners).unwrap();
        tokio::spawn(admin::accept(parts.admin.clone(), listener));
        let healthz = async || {
            let mut socket = TcpStream::connect(address).await.unwrap();
            socket
                .write_all(b"GET /healthz HTTP/1.0\r\n\r\n")
                .await
                .unwrap();
            let mut response = String::new();
            socket.read_to_string(&mut response).await.unwrap();
            response
        };
        let health = &parts.admin.health;

        assert_eq!(
            health.threads(Life::Running),
            ["access-log", "disk-writer", "learner", "trainer", "usage"]
        );
        assert!(healthz().await.starts_with("HTTP/1.0 200"));

        let doomed = health.spawn("doomed", || panic!("on purpose")).unwrap();
        doomed.join().unwrap();

        let response = healthz().await;
        assert!(response.starts_with("HTTP/1.0 503"), "{response}");
        assert!(response.contains("doomed"), "{response}");
    }
}
