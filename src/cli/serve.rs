//! `forecache serve`: starts every part, reloads on SIGHUP, and stops cleanly.

use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use rustix::process::Signal;
use tokio::net::TcpListener;
use tokio::signal::unix::{self, SignalKind, signal};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::process;
use super::wiring::{Parts, Settings};
use crate::base::clock::{Ledger, LocalTime};
use crate::base::{heap, private_file};
use crate::config::{Config, ConfigArgs, Reloaded};
use crate::server::Port;
use crate::telemetry::diagnostics::Diagnostics;
use crate::upstream::Listeners;
use crate::{admin, server};

/// What the predictors have learned since the last save is lost in a crash.
const SAVE_EVERY_SECONDS: u64 = 300;
/// For each of the disk, the learner and the log, once requests have stopped.
const LAST_WRITE_TIMEOUT: Duration = Duration::from_millis(1500);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: ConfigArgs,
    /// Where the proxy listens [default: 127.0.0.1:3128]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Where the dashboard and API listen [default: 127.0.0.1:3129]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<SocketAddr>,
    /// Where the log, model, cache and CA are kept [default: ~/.local/state/forecache]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
}

/// A proxy that has started.
struct Running {
    /// Where a reload reads the config from.
    sources: ConfigArgs,
    /// The one in force.
    config: Mutex<Config>,
    data_dir: PathBuf,
    ledger: Ledger,
    parts: Parts,
    diagnostics: Diagnostics,
    _data_dir_lock: File,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        heap::restart_on_huge_pages();
        let sources = self
            .settings
            .with_flag("--listen", "server.listen", self.listen)
            .with_flag("--admin-listen", "admin.listen", self.admin_listen)
            .with_flag("--data-dir", "server.data_dir", self.data_dir);
        let config = sources.load()?;
        let diagnostics = Diagnostics::install(config.log.level)?;
        process::raise_descriptor_limit();

        let runtime = process::runtime()?;
        let stopped = runtime.block_on(serve(sources, config, diagnostics))?;
        // Dropping the connections that are left logs them.
        runtime.shutdown_timeout(Duration::from_millis(500));
        stopped.parts.log.flush(LAST_WRITE_TIMEOUT);
        stopped.parts.usage.finish();
        Ok(())
    }
}

/// Returns once the proxy has been told to stop, and has.
async fn serve(
    sources: ConfigArgs,
    config: Config,
    diagnostics: Diagnostics,
) -> anyhow::Result<Arc<Running>> {
    // First of all, so that a signal during the start does not kill the process.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hang_up = signal(SignalKind::hangup())?;
    // A limit on file size is then an error from a write, like a full disk.
    let _too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;

    let proxy_listener = listen(config.server.listen, "--listen")?;
    let admin_listener = listen(config.admin.listen, "--admin-listen")?;
    let transparent = config
        .server
        .transparent
        .map(|address| listen(address, "server.transparent"))
        .transpose()?;
    let listeners = Listeners {
        transparent: transparent
            .as_ref()
            .map(TcpListener::local_addr)
            .transpose()?,
        proxy: proxy_listener.local_addr()?,
        admin: admin_listener.local_addr()?,
    };
    let data_dir = config.data_dir()?;
    let lock = process::own(&data_dir)?;
    private_file::remove_unfinished(&data_dir);

    let ledger = Ledger::open(&data_dir);
    save_ledger(&ledger);
    let settings = Settings::new(&config, Some(&data_dir))?;
    let parts = Parts::start(settings, &data_dir, listeners)?;
    let accept =
        |listener, port| tokio::spawn(server::accept(parts.server.clone(), listener, port));
    let accepting = [
        Some(accept(proxy_listener, Port::Explicit)),
        transparent.map(|listener| accept(listener, Port::Transparent)),
    ];
    if let Some(address) = listeners.transparent {
        tracing::info!("taking redirected connections on {address}");
    }
    tokio::spawn(admin::accept(parts.admin.clone(), admin_listener));
    let running = Arc::new(Running {
        sources,
        config: Mutex::new(config),
        data_dir,
        ledger,
        parts,
        diagnostics,
        _data_dir_lock: lock,
    });
    tokio::spawn(running.clone().keep_house());
    tokio::spawn(running.clone().reload_on(hang_up));
    tracing::info!(
        "proxy on {}, dashboard on http://{}/, data in {}",
        listeners.proxy,
        listeners.admin,
        running.data_dir.display()
    );

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    accepting.iter().flatten().for_each(JoinHandle::abort);
    running.stop().await;
    Ok(running)
}

fn listen(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    server::listen(address).with_context(|| format!("cannot listen on {address} ({flag})"))
}

/// Blocks.
fn save_ledger(ledger: &Ledger) {
    if let Err(error) = ledger.save() {
        tracing::warn!("cannot write clock.json: {error}");
    }
}

impl Running {
    /// Once a second: closes idle connections, samples the totals, looks at the lists of hosts,
    /// and gives memory back in a lull.
    async fn keep_house(self: Arc<Self>) {
        let parts = &self.parts;
        let mut seconds = interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut lull = heap::Lull::default();
        let mut minute = LocalTime::now();
        let mut refreshing = None;
        for second in 1_u64.. {
            seconds.tick().await;
            parts.upstream.sweep();
            parts.stats.sample();
            if std::mem::replace(&mut minute, LocalTime::now()) != minute {
                parts.proxy.review_tunnels();
            }
            if refreshing.as_ref().is_none_or(JoinHandle::is_finished) {
                let proxy = parts.proxy.clone();
                refreshing = Some(spawn_blocking(move || proxy.refresh_lists()));
            }
            let requests = parts.metrics.requests.iter().map(|count| count.get()).sum();
            if lull.has_begun(requests) {
                spawn_blocking(heap::release);
            }
            if second.is_multiple_of(SAVE_EVERY_SECONDS) {
                let prefetcher = parts.prefetcher.clone();
                spawn_blocking(move || prefetcher.save());
            }
            if second.is_multiple_of(SAVE_EVERY_SECONDS) || self.ledger.has_changed() {
                let running = self.clone();
                spawn_blocking(move || save_ledger(&running.ledger));
            }
        }
    }

    /// One at a time.
    async fn reload_on(self: Arc<Self>, mut signals: unix::Signal) {
        while signals.recv().await.is_some() {
            let running = self.clone();
            let reloaded = spawn_blocking(move || running.reload()).await;
            match reloaded.unwrap_or_else(|panicked| Err(panicked.into())) {
                Ok(()) => {
                    self.parts.metrics.reloads.inc();
                    tracing::info!("reloaded the settings");
                }
                Err(error) => {
                    self.parts.metrics.reload_failures.inc();
                    tracing::error!("the old settings are kept: {error:#}");
                }
            }
        }
    }

    fn reload(&self) -> anyhow::Result<()> {
        let in_force = self.config.lock().clone();
        let Reloaded { config, deferred } = self.sources.load()?.after(&in_force)?;
        let settings = Settings::new(&config, Some(&self.data_dir))?;
        self.parts.reconfigure(settings);
        self.diagnostics.set_level(config.log.level);
        *self.config.lock() = config;
        for key in deferred {
            tracing::warn!("the new value of {key} needs a restart");
        }
        Ok(())
    }

    /// Lets requests and fills finish within `server.stop_timeout`, and then saves what it can.
    async fn stop(self: &Arc<Self>) {
        tracing::info!("stopping");
        let Parts {
            server,
            store,
            prefetcher,
            ..
        } = &self.parts;
        server.begin_stopping();
        prefetcher.begin_stopping();
        let limit = self.config.lock().server.stop_timeout.0;
        let finish = async {
            server.drain().await;
            store.finish_fills().await;
        };
        _ = timeout(limit, finish).await;

        let prefetcher = prefetcher.clone();
        let running = self.clone();
        let saving = spawn_blocking(move || {
            save_ledger(&running.ledger);
            prefetcher.save();
        });
        let write = async {
            if let Err(error) = store.flush().await {
                tracing::warn!("while stopping: {error}");
            }
            _ = saving.await;
        };
        _ = timeout(2 * LAST_WRITE_TIMEOUT, write).await;
    }
}
