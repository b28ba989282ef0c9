//! Counts things while they last, for the limits and for a clean stop.

use std::sync::{Arc, Weak};

/// The number of its guards that are alive. Clones share one count.
#[derive(Clone, Default)]
pub struct Gauge(Arc<()>);

/// Each is a weak reference, so that the `Arc` does the counting.
pub struct GaugeGuard {
    _counted: Weak<()>,
}

impl Gauge {
    pub fn get(&self) -> usize {
        Arc::weak_count(&self.0)
    }

    pub fn raise(&self) -> GaugeGuard {
        GaugeGuard {
            _counted: Arc::downgrade(&self.0),
        }
    }
}

/// Among many connections, each holds hyper's buffers as briefly as it can: not while idle, nor to
/// wait for its turn in a burst.
pub fn is_crowded(connections: &Gauge) -> bool {
    const CROWD: usize = 256;
    connections.get() > CROWD
}
