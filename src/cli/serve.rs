//! `forecache serve`: starts every part, reloads on SIGHUP, and stops cleanly.

use std::fs::{File, TryLockError};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use crate::admin::Admin;
use crate::base::heap;
use crate::base::private_file;
use crate::config::{Config, ConfigArgs};
use crate::prefetch::Learner;
use crate::proxy::{self, Proxy, Setup};

const SAVE_EVERY_TICKS: u64 = 300;
/// For each of the disk, the learner and the log, once requests have stopped.
const LAST_WRITE: Duration = Duration::from_millis(1500);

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

struct Server {
    settings: ConfigArgs,
    data_dir: PathBuf,
    proxy: Arc<Proxy>,
    learner: Arc<Learner>,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        heap::restart_on_huge_pages();
        let settings = (self.settings)
            .with_flag("--listen", "server.listen", self.listen)
            .with_flag("--admin-listen", "admin.listen", self.admin_listen)
            .with_flag("--data-dir", "server.data_dir", self.data_dir);
        let config = settings.load()?;
        let messages = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_target(false);
        messages.log_internal_errors(false).init();
        raise_descriptor_limit();

        let cores = std::thread::available_parallelism().map_or(2, usize::from);
        heap::limit_arenas(cores);
        // With one core there is no work to steal, and the simpler scheduler is cheaper.
        let mut runtime = if cores == 1 {
            Builder::new_current_thread()
        } else {
            Builder::new_multi_thread()
        };
        let runtime = runtime
            .enable_all()
            .max_blocking_threads(128)
            .on_thread_park(proxy::end_burst)
            .build()?;
        let (server, _lock) = runtime.block_on(Server::serve(settings, config))?;
        // Dropping the connections that are left logs them.
        runtime.shutdown_timeout(Duration::from_millis(500));
        server.proxy.log.flush(LAST_WRITE);
        Ok(())
    }
}

impl Server {
    async fn serve(settings: ConfigArgs, config: Config) -> anyhow::Result<(Arc<Self>, File)> {
        let (mut terminate, mut interrupt) = (
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        );
        let mut hang_up = signal(SignalKind::hangup())?;
        // A limit on file size is then an error from a write, like a full disk, and not the end of the process.
        let _too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        let listen = |address, what| {
            proxy::listen(address).with_context(|| format!("cannot listen on {address} ({what})"))
        };
        let (listener, admin_listener) = (
            listen(config.server.listen, "--listen")?,
            listen(config.admin.listen, "--admin-listen")?,
        );
        let addresses = [listener.local_addr()?, admin_listener.local_addr()?];
        let data_dir = config.data_dir()?;
        let lock = own(&data_dir)?;
        private_file::remove_unfinished(&data_dir);

        let proxy = Proxy::new(Setup::new(config, Some(&data_dir))?, &data_dir, addresses)?;
        let learner = Learner::start(proxy.clone(), &data_dir)?;
        let admin = Admin::new(proxy.clone(), learner.clone(), addresses[0]);
        let server = Arc::new(Self {
            settings,
            data_dir,
            proxy: proxy.clone(),
            learner,
        });
        let accepting = tokio::spawn(proxy::accept(proxy, listener));
        tokio::spawn(admin.clone().accept(admin_listener));
        tokio::spawn(server.clone().keep_house(admin));
        let reloading = server.clone();
        tokio::spawn(async move {
            while hang_up.recv().await.is_some() {
                let server = reloading.clone();
                drop(spawn_blocking(move || server.reload()).await);
            }
        });
        tracing::info!(
            "proxy on {}, dashboard on http://{}/, data in {}",
            addresses[0],
            addresses[1],
            server.data_dir.display()
        );

        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        accepting.abort();
        server.stop().await;
        Ok((server, lock))
    }

    async fn keep_house(self: Arc<Self>, admin: Arc<Admin>) {
        let mut seconds = interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut lull = heap::Lull::default();
        for tick in 1_u64.. {
            seconds.tick().await;
            self.proxy.upstream.sweep();
            admin.sample();
            if lull.has_begun(
                self.proxy
                    .metrics
                    .requests
                    .iter()
                    .map(|count| count.get())
                    .sum(),
            ) {
                spawn_blocking(heap::release);
            }
            if tick.is_multiple_of(SAVE_EVERY_TICKS) {
                let learner = self.learner.clone();
                spawn_blocking(move || learner.save());
            }
        }
    }

    fn reload(&self) {
        let previous = self.proxy.setup.load_full();
        let loaded = self
            .settings
            .load()
            .and_then(|config| config.after(&previous.config));
        match loaded
            .and_then(|(config, ignored)| Ok((Setup::new(config, Some(&self.data_dir))?, ignored)))
        {
            Ok((setup, ignored)) => {
                self.proxy.reconfigure(setup);
                self.learner
                    .reconfigure(&self.proxy.setup.load().config, &previous.config);
                ignored
                    .iter()
                    .for_each(|key| tracing::warn!("the new value of {key} needs a restart"));
                self.proxy.metrics.reloads.inc();
                tracing::info!("reloaded the settings");
            }
            Err(error) => {
                self.proxy.metrics.reload_failures.inc();
                tracing::error!("the old settings are kept: {error:#}");
            }
        }
    }

    async fn stop(&self) {
        tracing::info!("stopping");
        self.proxy.begin_stopping();
        let finish = async {
            // A response that has just been handed over counts again only if its write blocks, so look twice.
            for _ in 0..2 {
                while self.proxy.unfinished.get() > 0 {
                    sleep(Duration::from_millis(10)).await;
                }
                sleep(Duration::from_millis(10)).await;
            }
            self.proxy.store.finish_fills().await;
        };
        drop(timeout(self.proxy.setup.load().config.server.stop_timeout.0, finish).await);
        let learner = self.learner.clone();
        let writes = async {
            tokio::join!(
                self.proxy.store.flush(),
                spawn_blocking(move || learner.save())
            )
        };
        drop(timeout(2 * LAST_WRITE, writes).await);
    }
}

/// Takes the data directory's lock, which dies with the process.
fn own(data_dir: &Path) -> anyhow::Result<File> {
    let unwritable = || format!("cannot write to the data directory {}", data_dir.display());
    private_file::make_folder(data_dir).with_context(unwritable)?;
    rustix::fs::access(data_dir, rustix::fs::Access::WRITE_OK)
        .map_err(std::io::Error::from)
        .with_context(unwritable)?;
    let lock = File::create(data_dir.join("lock")).with_context(unwritable)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => bail!(
            "another forecache is using the data directory {}",
            data_dir.display()
        ),
        Err(TryLockError::Error(error)) => {
            Err(error).with_context(|| format!("cannot lock {}", data_dir.display()))
        }
    }
}

/// Many systems start a process with 1,024 descriptors and allow it far more. Nothing is sized by the limit.
fn raise_descriptor_limit() {
    const ENOUGH: u64 = 1 << 18;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = maximum.unwrap_or(ENOUGH).min(ENOUGH);
    if current.is_some_and(|current| current < raised) {
        _ = setrlimit(
            Resource::Nofile,
            Rlimit {
                current: Some(raised),
                maximum,
            },
        );
    }
}
