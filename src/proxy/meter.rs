//! Counts a tunnel's bytes, and ends a tunnel that has gone silent.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::telemetry::record::AccessRecord;

/// Once one side has closed, the other is unlikely to have much more to say.
const HALF_CLOSED_TIMEOUT: Duration = Duration::from_secs(60);

/// One direction of a tunnel.
#[derive(Default)]
pub struct Flow {
    bytes: AtomicU64,
    is_closed: AtomicBool,
}

impl Flow {
    pub fn add(&self, bytes: usize) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }
}

/// Counts a tunnel into its record however it ends, a stop of the proxy included.
pub struct Meter<'a> {
    record: &'a mut AccessRecord,
    idle_timeout: Duration,
    /// Towards the origin.
    pub up: Flow,
    pub down: Flow,
}

impl<'a> Meter<'a> {
    pub fn new(record: &'a mut AccessRecord, idle_timeout: Duration) -> Self {
        Self {
            record,
            idle_timeout,
            up: Flow::default(),
            down: Flow::default(),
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
        }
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
        self.record.body_bytes = self.down.bytes.load(Relaxed);
        self.record.is_complete = true;
    }
}
