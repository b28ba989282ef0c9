//! Counts things while they last, for the limits and for a clean stop.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The number of its guards that are alive. Clones share one count.
#[derive(Clone, Default)]
pub struct Gauge(Arc<AtomicUsize>);

pub struct GaugeGuard(Gauge);

impl Gauge {
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn raise(&self) -> GaugeGuard {
        self.0.fetch_add(1, Relaxed);
        GaugeGuard(self.clone())
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        let before = self.0.0.fetch_sub(1, Relaxed);
        debug_assert!(before > 0);
    }
}

/// Among many connections, each holds hyper's buffers as briefly as it can: not while idle, nor to
/// wait for its turn in a burst.
pub fn is_crowded(connections: &Gauge) -> bool {
    const CROWD: usize = 256;
    connections.get() > CROWD
}
