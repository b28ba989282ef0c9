//! The task that samples the busy sockets, asks the pacer, and applies its answers.
//!
//! A flow is held back only while this task has it. So however the task lets go of one, by a panic
//! too, the flow is released.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::flow::Flow;
use super::state::{Uplink, User};
use crate::base::bit_rate::LinkRate;
use crate::base::panics;
use crate::link::{Allowance, Pacer, Priority, Sample, Seconds};
use crate::telemetry::metrics::Metrics;

/// Each flow costs two system calls a tick, so ticks grow longer with their number.
const SHORTEST_TICK: Duration = Duration::from_millis(20);
const TICK_PER_FLOW: Duration = Duration::from_micros(100);
/// A flow is idle after this long, or after four round trips if that is longer.
const IDLE_AFTER: Seconds = 1.5;
/// Less than this, and a connection has carried little more than its handshakes.
const NEW_BELOW: u64 = 16 << 10;
const USERS_EVERY: Duration = Duration::from_millis(500);
const MAX_USERS: usize = 100;

struct Busy {
    flow: Arc<Flow>,
    id: u64,
    /// At the last tick, as is the next.
    in_order: u64,
    segments: u32,
    idle_for: Seconds,
    segment: u64,
    /// The fraction of a byte that its last top-up left over.
    owed: f64,
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.flow.is_listed.store(false, Relaxed);
        self.flow.release();
    }
}

struct Ticker {
    uplink: Arc<Uplink>,
    pacer: Pacer,
    busy: Vec<Busy>,
    last_id: u64,
    users_due: Instant,
}

impl Uplink {
    pub fn start(setting: LinkRate, metrics: Arc<Metrics>) -> Arc<Self> {
        let uplink = Arc::new(Self::new(setting, metrics));
        let ticking = uplink.clone();
        tokio::spawn(async move {
            loop {
                _ = panics::catch(Ticker::new(ticking.clone()).run()).await;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
        uplink
    }
}

impl Ticker {
    fn new(uplink: Arc<Uplink>) -> Self {
        Self {
            pacer: Pacer::new(uplink.setting()),
            uplink,
            busy: Vec::new(),
            last_id: 0,
            users_due: Instant::now(),
        }
    }

    async fn run(mut self) {
        let mut last = Instant::now();
        loop {
            self.tick(last.elapsed().max(SHORTEST_TICK).as_secs_f64());
            last = Instant::now();
            if self.busy.is_empty() {
                self.uplink.has_woken.notified().await;
                // The pacer's budgets refill in idle time too.
                self.pacer
                    .tick(last.elapsed().max(SHORTEST_TICK).as_secs_f64(), &[]);
                last = Instant::now();
            } else {
                tokio::time::sleep(SHORTEST_TICK + TICK_PER_FLOW * self.busy.len() as u32).await;
            }
        }
    }

    fn tick(&mut self, elapsed: Seconds) {
        for flow in std::mem::take(&mut *self.uplink.woken.lock()) {
            self.last_id += 1;
            self.busy.push(Busy::new(flow, self.last_id));
        }
        let mut samples = Vec::with_capacity(self.busy.len());
        self.busy.retain_mut(|busy| {
            busy.sample(elapsed)
                .map(|sample| samples.push(sample))
                .is_some()
        });

        self.pacer.reconfigure(self.uplink.setting());
        let allowances = self.pacer.tick(elapsed, &samples);
        for (busy, allowance) in self.busy.iter_mut().zip(allowances) {
            match allowance {
                Some(allowance) => busy.hold_back(allowance, elapsed),
                None => busy.flow.release(),
            }
        }

        let estimate = self.pacer.estimate();
        let earlier = std::mem::replace(&mut *self.uplink.estimate.lock(), estimate);
        if estimate.is_pacing != earlier.is_pacing {
            tracing::debug!(?estimate, "the pacing has changed");
        }
        if self.busy.is_empty() || Instant::now() >= self.users_due {
            *self.uplink.users.lock() = self.users();
            self.users_due = Instant::now() + USERS_EVERY;
        }
    }

    fn users(&self) -> Vec<User> {
        let mut flows: Vec<_> = self
            .busy
            .iter()
            .map(|busy| (self.pacer.rate_of(busy.id), &busy.flow))
            .collect();
        flows.sort_by(|(a, _), (b, _)| b.total_cmp(a));
        let mut by_client: HashMap<IpAddr, User> = HashMap::default();
        for (rate, flow) in flows {
            let client = flow.client();
            let user = by_client.entry(client).or_insert_with(|| User {
                client,
                rate: 0.0,
                connections: 0,
                tunnels: 0,
                prefetches: 0,
                host: flow.host.clone(),
            });
            user.rate += rate;
            user.connections += 1;
            user.tunnels += u32::from(flow.is_tunnel.load(Relaxed));
            user.prefetches += u32::from(flow.priority() == Priority::Background);
        }
        let mut users: Vec<User> = by_client.into_values().collect();
        users.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        users.truncate(MAX_USERS);
        users
    }
}

impl Busy {
    fn new(flow: Arc<Flow>, id: u64) -> Self {
        let info = flow.info();
        Self {
            // What it has buffered while nobody read it is no news of the link.
            in_order: info.map_or(flow.bytes_read.load(Relaxed), |info| info.arrived),
            segments: info.map_or(0, |info| info.segments),
            flow,
            id,
            idle_for: 0.0,
            segment: 0,
            owed: 0.0,
        }
    }

    /// `None` once it is closed or idle.
    fn sample(&mut self, elapsed: Seconds) -> Option<Sample> {
        let flow = &self.flow;
        let read = flow.bytes_read.load(Relaxed);
        let info = flow.info();
        let seconds = |duration: Duration| duration.as_secs_f64();
        let rtt = info.and_then(|info| info.rtt).map(seconds);
        let least_rtt = info.and_then(|info| info.least_rtt).map(seconds);

        let total = info.map_or(read, |info| info.arrived);
        let mut arrived = total.saturating_sub(std::mem::replace(&mut self.in_order, total));
        let mut since_arrived = info.map_or(self.idle_for, |info| seconds(info.since_arrived));
        // Behind a lost packet the kernel counts only segments, and all their bytes at once later.
        if let Some(info) = info {
            let earlier = std::mem::replace(&mut self.segments, info.segments);
            let at_most = u64::from(info.segments.wrapping_sub(earlier)) * u64::from(info.segment);
            if arrived == 0 && at_most > 0 {
                arrived = at_most;
                since_arrived = 0.0;
            }
            arrived = arrived.min(at_most);
        }
        let was_used = flow.was_used.swap(false, Relaxed);
        self.idle_for = if was_used {
            0.0
        } else {
            self.idle_for + elapsed
        };
        if !flow.is_open() || self.idle_for > IDLE_AFTER.max(4.0 * least_rtt.unwrap_or(0.0)) {
            return None;
        }
        self.segment = info.map_or(0, |info| info.segment.into());
        Some(Sample {
            id: self.id,
            client: flow.client(),
            priority: flow.priority(),
            arrived,
            backlog: total.saturating_sub(read),
            announced: flow.announced.load(Relaxed),
            is_new: total < NEW_BELOW,
            since_sent: info.map_or(self.idle_for, |info| seconds(info.since_sent)),
            since_arrived,
            least_rtt,
            rtt,
        })
    }

    fn hold_back(&mut self, allowance: Allowance, elapsed: Seconds) {
        self.owed += allowance.rate * elapsed;
        // With very many flows a tick outlasts the burst, which must not cap the rate.
        let burst = allowance.burst.max(2 * self.owed as u64);
        self.flow.top_up(self.owed as u64, burst);
        self.owed = self.owed.fract();
        // Each time, as the kernel's own tuning overwrites it. A sender would sit out a window
        // that is less than its packets, which on some paths are large.
        self.flow
            .clamp_window(allowance.window.max(2 * self.segment));
    }
}
