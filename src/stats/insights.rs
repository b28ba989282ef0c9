//! All that is kept for the dashboard, in bounded memory.

use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::history::{History, Totals};
use super::prefetches::Prefetches;
use super::shadow::{Observation, Shadow};
use super::top::Top;
use crate::base::lock::{Rank, RankedMutex};
use crate::base::traffic::Id;
use crate::plan::Saving;
use crate::telemetry::events::Ended;
use crate::telemetry::metrics::Metrics;

/// Roughly what the cache spends on an object besides its body.
const OVERHEAD: u64 = 1400;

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
            shadow: Shadow::new(capacity, OVERHEAD),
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
    /// `url` is the id by which the planner knows it. Only a client's own GETs are compared with LRU.
    pub fn ended(&mut self, request: &Ended, url: Id) -> Option<Saving> {
        self.hosts
            .add(request.url.host(), |host| host.into(), request);
        self.clients.add(&request.client, |client| *client, request);
        request.was_started.then(|| {
            self.shadow.add(&Observation {
                url: request.url.id(),
                outcome: request.outcome,
                status: request.status,
                shareable: request.shareable,
                bytes: request.bytes,
                prefetched_bytes: self.prefetches.answered(url, request.outcome),
                at: request.at,
            })
        })
    }

    pub fn forget(&mut self, is_forgotten: impl Fn(IpAddr) -> bool) {
        self.clients.remove_where(|client| is_forgotten(*client));
    }
}
