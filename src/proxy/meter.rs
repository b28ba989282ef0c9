//! Counts a tunnel's bytes, holds it to its client's rate, and ends a tunnel that has gone silent
//! or is no longer allowed.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::state::Proxy;
use super::transaction::Transaction;
use crate::acl::Denied;
use crate::base::traffic::Source;
use crate::upstream::{Account, Allowances};

/// Once one side has closed, the other is unlikely to have much more to say.
const HALF_CLOSED_TIMEOUT: Duration = Duration::from_secs(60);

/// One direction of a tunnel.
#[derive(Default)]
pub struct Flow {
    bytes: AtomicU64,
    is_closed: AtomicBool,
    /// Empty towards the origin.
    account: Mutex<Account>,
}

impl Flow {
    pub fn add(&self, bytes: usize) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
        self.account.lock().charge(bytes);
    }

    /// The most that is to be moved at once.
    pub fn piece(&self) -> usize {
        self.account
            .lock()
            .allowances
            .as_ref()
            .map_or(usize::MAX, Allowances::piece)
    }

    /// Waits for as long as bytes that have just been moved take at the client's rate. Fails once
    /// its quota is used up.
    pub async fn pay(&self, bytes: usize) -> io::Result<()> {
        let Some(allowances) = self.account.lock().allowances.clone() else {
            return Ok(());
        };
        allowances.check_quotas().map_err(io::Error::other)?;
        let wait = allowances.take(bytes);
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        Ok(())
    }
}

/// Counts a tunnel into its record however it ends, a stop of the proxy included.
pub struct Meter<'a> {
    proxy: &'a Proxy,
    transaction: &'a mut Transaction,
    idle_timeout: Duration,
    /// Towards the origin.
    pub up: Flow,
    pub down: Flow,
}

impl<'a> Meter<'a> {
    pub fn new(proxy: &'a Proxy, transaction: &'a mut Transaction) -> Self {
        Self {
            proxy,
            idle_timeout: transaction.settings.tunnel_timeout,
            up: Flow::default(),
            down: Flow {
                account: Mutex::new(transaction.account.clone()),
                ..Flow::default()
            },
            transaction,
        }
    }

    /// Runs both directions until they have ended, or have been silent for too long.
    pub async fn run(
        &self,
        up: impl Future<Output = io::Result<()>>,
        down: impl Future<Output = io::Result<()>>,
    ) {
        // A failure to write to the origin leaves its answer still to be carried.
        let up = async {
            _ = up.await;
            self.up.is_closed.store(true, Relaxed);
            io::Result::Ok(())
        };
        let down = async {
            down.await?;
            self.down.is_closed.store(true, Relaxed);
            Ok(())
        };
        tokio::select! {
            biased;
            ended = async { tokio::try_join!(up, down) } => {
                tracing::debug!(error = ended.err().map(tracing::field::display), "the tunnel has closed");
            }
            () = self.idle() => tracing::debug!("the tunnel has been silent for too long"),
            denied = self.denial() => tracing::debug!("the tunnel is ended: {denied}"),
        }
    }

    /// Judges the tunnel anew whenever the rules may say something else, and takes up the
    /// rates and quotas that they now give it.
    async fn denial(&self) -> Denied {
        let Transaction { client, record, .. } = &*self.transaction;
        let upstream = &self.proxy.upstream;
        let mut reviews = self.proxy.review.subscribe();
        while reviews.changed().await.is_ok()
            && let Some(url) = &record.url
        {
            let settings = self.proxy.settings();
            let mut options = settings.cache.upstream.for_client(*client);
            if let Some(Source::Origin(address)) = record.served.source {
                options.address = Some(address);
            }
            match Box::pin(upstream.dialer.review(&record.method, url, options)).await {
                Ok(terms) => {
                    self.down.account.lock().allowances =
                        upstream.accounts.allowances(*client, &terms)
                }
                Err(denied) => return denied,
            }
        }
        std::future::pending().await
    }

    /// It looks now and then, so that no byte pays for resetting a timer.
    async fn idle(&self) {
        let half_closed_limit = self.idle_timeout.min(HALF_CLOSED_TIMEOUT);
        let tick = half_closed_limit / 4;
        let mut seen = 0;
        let mut silent_for = Duration::ZERO;
        loop {
            let is_half_closed =
                self.up.is_closed.load(Relaxed) || self.down.is_closed.load(Relaxed);
            let limit = if is_half_closed {
                half_closed_limit
            } else {
                self.idle_timeout
            };
            if silent_for >= limit {
                return;
            }
            tokio::time::sleep(tick).await;
            let moved = self.up.bytes.load(Relaxed) + self.down.bytes.load(Relaxed);
            silent_for = if moved == seen {
                silent_for + tick
            } else {
                Duration::ZERO
            };
            seen = moved;
        }
    }
}

impl Drop for Meter<'_> {
    fn drop(&mut self) {
        // As for a response, only the bytes towards the client count. What a tunnel carries is not
        // read, so no end of it is known to be early.
        self.transaction.record.body_bytes = self.down.bytes.load(Relaxed);
        self.transaction.record.is_complete = true;
    }
}
