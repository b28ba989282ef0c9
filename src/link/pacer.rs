//! Takes each tick's samples through the steps that `mod.rs` names.

use std::net::IpAddr;

use foldhash::HashMap;

use super::capacity::{Capacity, Tick};
use super::flow::{Class, Flow};
use super::headroom::Headroom;
use super::messages::{Allowance, Estimate, PAYLOAD_SHARE, Rate, Sample, Seconds};
use super::share::{self, Claim};
use crate::base::bit_rate::LinkRate;

/// Of a rate that is set. The queue forms at the link itself unless we stay just below it.
const SET_RATE_SHARE: f64 = 0.98;
/// What bulk flows together get whatever pages want, and what background flows get.
const LEAST_BULK_SHARE: f64 = 0.1;
const LEAST_BACKGROUND_SHARE: f64 = 0.02;
/// What one flow may move before it is bulk: a second of the link, but at least this.
const SPARSE_BYTES: f64 = (512 << 10) as f64;
/// A client's sparse flows together may move three times that at once, and a quarter of the link
/// in the long run. Many short transfers are then no way around fair sharing.
const CLIENT_BURST: f64 = 3.0;
const CLIENT_SPARSE_SHARE: f64 = 0.25;

/// Its maps hold the busy flows and their recent clients, which the limit on connections bounds.
pub struct Pacer {
    setting: LinkRate,
    flows: HashMap<u64, Flow>,
    /// A leaky bucket for each client, of the bytes that it has moved as sparse.
    sparse_bytes: HashMap<IpAddr, f64>,
    capacity: Capacity,
    headroom: Headroom,
    kept_free: Rate,
    /// A typical flow's, without queues.
    rtt: Option<Seconds>,
    is_pacing: bool,
}

impl Pacer {
    pub fn new(setting: LinkRate) -> Self {
        Self {
            setting,
            flows: HashMap::default(),
            sparse_bytes: HashMap::default(),
            capacity: Capacity::default(),
            headroom: Headroom::default(),
            kept_free: 0.0,
            rtt: None,
            is_pacing: false,
        }
    }

    pub fn reconfigure(&mut self, setting: LinkRate) {
        self.setting = setting;
    }

    /// An allowance for each sample, in their order, or `None` for a flow that is not held back.
    /// `elapsed` is the time since the last tick.
    pub fn tick(&mut self, elapsed: Seconds, samples: &[Sample]) -> Vec<Option<Allowance>> {
        debug_assert!(elapsed > 0.0);
        self.headroom.refill(elapsed);
        self.follow_flows(elapsed, samples);
        if samples.is_empty() {
            self.capacity.rest();
        } else {
            let tick = self.summarise(elapsed, samples);
            self.capacity.observe(&tick, self.ceiling());
        }
        self.kept_free = 0.0;
        let allowances = match self.limit() {
            Some(limit) => self.allot(limit, elapsed, samples),
            None => vec![None; samples.len()],
        };
        self.is_pacing = allowances.iter().any(Option::is_some);
        allowances
    }

    pub fn estimate(&self) -> Estimate {
        let measured = self.capacity.measured().map(|rate| rate / PAYLOAD_SHARE);
        Estimate {
            rate: match self.setting {
                LinkRate::Set(rate) => Some(rate.bytes_per_second()),
                LinkRate::Auto | LinkRate::Off => measured,
            },
            queue_delay: self.capacity.delay(),
            is_pacing: self.is_pacing,
            known_rate: self.known_rate(),
            rtt: self.rtt,
        }
    }

    /// What a flow of the last tick moves.
    pub fn rate_of(&self, id: u64) -> Rate {
        self.flows.get(&id).map_or(0.0, |flow| flow.rate)
    }

    fn ceiling(&self) -> Option<Rate> {
        match self.setting {
            LinkRate::Set(rate) => Some(rate.bytes_per_second() * PAYLOAD_SHARE * SET_RATE_SHARE),
            LinkRate::Auto | LinkRate::Off => None,
        }
    }

    fn limit(&self) -> Option<Rate> {
        match self.setting {
            LinkRate::Off => None,
            _ => self.capacity.limit().or(self.ceiling()),
        }
    }

    fn known_rate(&self) -> Rate {
        self.limit().unwrap_or(self.capacity.proven())
    }

    fn follow_flows(&mut self, elapsed: Seconds, samples: &[Sample]) {
        let rate = self.known_rate();
        let sparse_limit = rate.max(SPARSE_BYTES);
        self.sparse_bytes.retain(|_, bytes| {
            *bytes -= CLIENT_SPARSE_SHARE * rate.max(SPARSE_BYTES / 4.0) * elapsed;
            *bytes > 0.0
        });
        let mut earlier = std::mem::take(&mut self.flows);
        for sample in samples {
            let mut flow = earlier.remove(&sample.id).unwrap_or_else(|| {
                let flow = Flow::new(sample, self.capacity.delay());
                let rtt = self.rtt.get_or_insert(flow.least_rtt);
                *rtt += (flow.least_rtt - *rtt) / 2.0;
                flow
            });
            flow.observe(sample, elapsed);
            if flow.class == Class::Sparse && sample.arrived > 0 {
                let by_client = self.sparse_bytes.entry(sample.client).or_default();
                *by_client += sample.arrived as f64;
                // A window cannot be taken back, so a download is best held before its own has grown.
                let most = by_client.max(sample.announced as f64);
                if flow.moved as f64 > sparse_limit || most > CLIENT_BURST * sparse_limit {
                    flow.class = Class::Bulk;
                }
            }
            self.flows.insert(sample.id, flow);
        }
    }

    fn summarise(&self, elapsed: Seconds, samples: &[Sample]) -> Tick {
        let mut witnesses = Vec::new();
        let mut held_back = 0;
        for sample in samples {
            let flow = &self.flows[&sample.id];
            witnesses.extend(flow.queue_delay(sample).map(|delay| Witness {
                delay,
                rate: flow.rate,
            }));
            if flow.class != Class::Sparse {
                held_back += sample.arrived;
            }
        }
        // Weighted by rate, as the flows that carry the bytes set how soon a change shows.
        let weight = |flow: &Flow| flow.rate + 1.0;
        let weighted: f64 = self
            .flows
            .values()
            .map(|flow| weight(flow) * flow.least_rtt)
            .sum();
        let silences = samples.iter().map(|sample| sample.since_arrived);
        Tick {
            elapsed,
            arrived: samples.iter().map(|sample| sample.arrived).sum(),
            held_back,
            queue_delay: common_delay(witnesses),
            silence: silences.fold(f64::INFINITY, f64::min),
            rtt: weighted / self.flows.values().map(weight).sum::<f64>(),
            kept_free: self.kept_free,
        }
    }

    fn allot(
        &mut self,
        limit: Rate,
        elapsed: Seconds,
        samples: &[Sample],
    ) -> Vec<Option<Allowance>> {
        let mut sparse = 0.0;
        let mut expected = 0.0;
        let mut bulk = Vec::new();
        let mut background = Vec::new();
        for sample in samples {
            let flow = &self.flows[&sample.id];
            let claim = Claim {
                client: flow.client,
                rate: flow.rate,
            };
            match flow.class {
                Class::Sparse => {
                    sparse += flow.rate;
                    expected += flow.expected_rate(sample);
                }
                Class::Bulk => bulk.push(claim),
                Class::Background => background.push(claim),
            }
        }
        let most_for_sparse = (1.0 - LEAST_BULK_SHARE) * limit;
        let sparse = sparse.min(most_for_sparse);
        let wanted_free = expected.min(most_for_sparse) - sparse;
        // Prefetches make way for nothing, as nobody waits for them.
        if !bulk.is_empty() {
            self.kept_free = self.headroom.grant(wanted_free, limit, elapsed);
        }
        let for_bulk = limit - sparse - self.kept_free;
        let bulk_demand: Rate = bulk.iter().map(Claim::demand).sum();
        let for_background =
            (limit - sparse - wanted_free - bulk_demand).max(LEAST_BACKGROUND_SHARE * limit);

        let mut bulk = share::divide(for_bulk, &bulk).into_iter();
        let mut background = share::divide(for_background, &background).into_iter();
        let delay = self.capacity.allowed_delay();
        let allowance = |sample: &Sample| {
            let flow = self.flows.get_mut(&sample.id)?;
            let rate = match flow.class {
                Class::Sparse => None,
                Class::Bulk => bulk.next(),
                Class::Background => background.next(),
            };
            Some(flow.allowance(sample, rate?, delay, elapsed))
        };
        samples.iter().map(allowance).collect()
    }
}

struct Witness {
    delay: Seconds,
    rate: Rate,
}

/// The delay that three quarters of the bytes have at least. A queue at our own bottleneck delays
/// all flows, and one origin's only its own. The very least would be that of the flow whose figure
/// lags most.
fn common_delay(mut witnesses: Vec<Witness>) -> Option<Seconds> {
    witnesses.sort_by(|a, b| a.delay.total_cmp(&b.delay));
    let mut left = witnesses.iter().map(|witness| witness.rate).sum::<Rate>() / 4.0;
    let reaches = |witness: &&Witness| {
        left -= witness.rate;
        left <= 0.0
    };
    witnesses.iter().find(reaches).map(|witness| witness.delay)
}
