//! All that is kept for the dashboard, in bounded memory.

use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::history::{History, Totals};
use super::prefetches::Prefetches;
use super::shadow::Shadow;
use super::top::Top;
use crate::base::lock::{Rank, RankedMutex};
use crate::telemetry::events::Ended;
use crate::telemetry::metrics::Metrics;

pub struct Stats {
    pub insights: RankedMutex<Insights>,
    history: Mutex<History>,
    metrics: Arc<Metrics>,
}

pub struct Insights {
    pub hosts: Top<Box<str>>,
    pub clients: Top<IpAddr>,
    pub shadow: Shadow,
    pub prefetches: Prefetches,
}

impl Stats {
    /// `capacity` is that of the largest tier, which the shadow is to match.
    pub fn new(capacity: u64, metrics: Arc<Metrics>) -> Self {
        let insights = Insights {
            hosts: Top::default(),
            clients: Top::default(),
            shadow: Shadow::new(capacity),
            prefetches: Prefetches::new(metrics.clone()),
        };
        Self {
            insights: RankedMutex::new(Rank::Insights, insights),
            history: Mutex::default(),
            metrics,
        }
    }

    pub fn totals(&self) -> Totals {
        Totals::now(&self.metrics)
    }

    /// To be called about once a second.
    pub fn sample(&self) {
        self.history.lock().add(self.totals());
    }

    /// The totals over the last `minutes`, thinned out to a chart's worth, and ending with the
    /// present.
    pub fn history(&self, minutes: u64) -> Vec<Totals> {
        self.history.lock().points(minutes, self.totals())
    }
}

impl Insights {
    pub fn ended(&mut self, request: &Ended) {
        self.hosts
            .add(request.url.host(), |host| host.into(), request);
        self.clients.add(&request.client, |client| *client, request);
        // Only a client's own GETs are compared.
        if request.was_started {
            self.shadow.add(request);
        }
    }

    pub fn forget(&mut self, is_forgotten: impl Fn(IpAddr) -> bool) {
        self.clients.remove_where(|client| is_forgotten(*client));
    }
}
