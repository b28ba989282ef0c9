//! The running totals, and a day of samples of them.

use std::collections::VecDeque;

use serde::Serialize;

use crate::base::clock;
use crate::base::traffic::Millis;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::metrics::Metrics;

const SAMPLE_EVERY: Millis = 5000;
/// The caller's timer may fire a little early.
const SLACK: Millis = 100;
const KEPT_MINUTES: u64 = 24 * 60;
const MAX_SAMPLES: usize = (KEPT_MINUTES * 60_000 / SAMPLE_EVERY) as usize;
const POINTS_IN_CHART: usize = 120;

/// Tunnels, refusals and the proxy's own pages are not requests here.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Totals {
    pub time_ms: Millis,
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub hit_bytes: u64,
    pub origin_bytes: u64,
    pub tunnels: u64,
    pub tunnel_bytes: u64,
}

impl Totals {
    pub(super) fn now(metrics: &Metrics) -> Self {
        let mut totals = Self {
            time_ms: clock::now(),
            origin_bytes: metrics.origin_bytes.get(),
            ..Self::default()
        };
        for &outcome in Outcome::ALL {
            let count = metrics.requests[outcome as usize].get();
            let bytes = metrics.response_bytes[outcome as usize].get();
            if outcome.is_hit() {
                totals.hits += count;
                totals.hit_bytes += bytes;
            }
            if outcome.is_hit() || matches!(outcome, Outcome::Miss | Outcome::Replaced) {
                totals.requests += count;
                totals.bytes += bytes;
            } else if outcome == Outcome::Tunnel {
                totals.tunnels += count;
                totals.tunnel_bytes += bytes;
            }
        }
        totals
    }
}

/// Oldest first.
#[derive(Default)]
pub struct History(VecDeque<Totals>);

impl History {
    /// Keeps them if a sample is due.
    pub fn add(&mut self, totals: Totals) {
        let is_early = |last: &Totals| totals.time_ms.abs_diff(last.time_ms) < SAMPLE_EVERY - SLACK;
        if self.0.back().is_some_and(is_early) {
            return;
        }
        if self.0.len() >= MAX_SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back(totals);
    }

    pub fn points(&self, minutes: u64, now: Totals) -> Vec<Totals> {
        let since = now
            .time_ms
            .saturating_sub(minutes.min(KEPT_MINUTES) * 60_000);
        let recent = self.0.iter().filter(|totals| totals.time_ms >= since);
        let step = recent.clone().count().div_ceil(POINTS_IN_CHART).max(1);
        let by_the_wall_clock = |totals: Totals| Totals {
            time_ms: clock::to_wall(totals.time_ms),
            ..totals
        };
        let points = recent.step_by(step).copied().chain([now]);
        points.map(by_the_wall_clock).collect()
    }
}
