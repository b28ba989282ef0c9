//! What the pacer remembers of one busy connection, and which class that puts it in.
//!
//! A flow is sparse until it has moved a page's worth without a pause, as in fq_codel (RFC 8290).
//! It then stays bulk until it falls idle, however slowly it is made to go.

use std::net::IpAddr;

use super::messages::{Allowance, INITIAL_WINDOW, Priority, Rate, SEGMENT, Sample, Seconds};

/// The first round trips of a response are those in which it may grow faster than we can measure.
const EXPECTED_FOR_RTTS: f64 = 3.0;
/// A shorter transfer's round trips are mostly the origin's time for thought.
const WITNESS_AFTER: u64 = 48 << 10;
/// A window takes round trips to open again, so a small prefetch leaves its connection fit for a
/// page.
const SMALL_PREFETCH: u64 = 128 << 10;
const READ_SLACK: f64 = 1.15;
/// Rates are never averaged over less.
pub(super) const SHORTEST_ROUND: Seconds = 0.1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Sparse,
    Bulk,
    Background,
}

pub struct Flow {
    pub client: IpAddr,
    pub class: Class,
    /// Smoothed over two round trips.
    pub rate: Rate,
    /// Bytes since it woke, or changed hands.
    pub moved: u64,
    /// The shortest round trip seen, which is never too short.
    pub least_rtt: Seconds,
    /// The same, less the queue that its handshake waited in.
    base_rtt: Seconds,
    /// The bytes by which it has lately fallen short of its share, or exceeded it if negative.
    deficit: f64,
    /// Since it last had bytes waiting to be read.
    drained_for: Seconds,
}

impl Flow {
    /// `queue_delay` is the link's. A latecomer would otherwise take the queue for distance.
    pub fn new(sample: &Sample, queue_delay: Seconds) -> Self {
        let least_rtt = sample.least_rtt.unwrap_or(SHORTEST_ROUND);
        let waited = if sample.is_new { queue_delay } else { 0.0 };
        Self {
            client: sample.client,
            class: first_class(sample.priority),
            rate: 0.0,
            moved: 0,
            deficit: 0.0,
            drained_for: f64::INFINITY,
            least_rtt,
            base_rtt: (least_rtt - waited).max(least_rtt / 4.0),
        }
    }

    pub fn observe(&mut self, sample: &Sample, elapsed: Seconds) {
        let was_background = self.class == Class::Background;
        if self.client != sample.client
            || was_background != (sample.priority == Priority::Background)
        {
            self.client = sample.client;
            self.class = first_class(sample.priority);
            self.moved = 0;
        }
        self.moved += sample.arrived;
        // A fast flow always has a few packets on their way to its reader.
        let is_behind = sample.backlog as f64 > self.rate * SHORTEST_ROUND / 10.0;
        self.drained_for = if is_behind {
            0.0
        } else {
            self.drained_for + elapsed
        };
        let memory = 2.0 * self.least_rtt.max(SHORTEST_ROUND);
        let weight = 1.0 - (-elapsed / memory).exp();
        self.rate += weight * (sample.arrived as f64 / elapsed - self.rate);
        for rtt in [sample.least_rtt, sample.rtt].into_iter().flatten() {
            self.least_rtt = self.least_rtt.min(rtt);
            self.base_rtt = self.base_rtt.min(rtt);
        }
    }

    /// How long its packets wait on their way, if it can tell just now.
    pub fn queue_delay(&self, sample: &Sample) -> Option<Seconds> {
        let rtt = sample.rtt?;
        let is_current = sample.since_arrived <= rtt.max(SHORTEST_ROUND);
        // Linux lets its figure rise only while the socket's buffer is empty.
        (is_current && self.drained_for >= self.least_rtt && self.moved >= WITNESS_AFTER)
            .then(|| (rtt - self.base_rtt).max(0.0))
    }

    /// What a sparse flow may bring a round trip from now, which is as soon as others can make way.
    pub fn expected_rate(&self, sample: &Sample) -> Rate {
        let rtt = self.least_rtt.max(SHORTEST_ROUND / 10.0);
        if sample.since_sent > (EXPECTED_FOR_RTTS * rtt).max(SHORTEST_ROUND) {
            return self.rate;
        }
        // Slow start doubles the window in each round trip, and the smoothed rate lags behind.
        INITIAL_WINDOW / rtt + 3.0 * self.rate
    }

    /// `delay` is the time in queues that the window is to allow for.
    pub fn allowance(
        &mut self,
        sample: &Sample,
        rate: Rate,
        delay: Seconds,
        elapsed: Seconds,
    ) -> Allowance {
        let rtt = self.least_rtt + delay;
        // A sender fills a window only with whole packets, and some ACKs are delayed. The deficit
        // evens that out. It is small, so that a window still limits the queue when the link slows.
        let most = 3.0 * SEGMENT + 0.1 * rate * rtt;
        self.deficit = (self.deficit + rate * elapsed - sample.arrived as f64).clamp(-most, most);
        // Taking off the backlog closes the window of a reader that has paused.
        let window = rate * rtt + (self.deficit - sample.backlog as f64) / 2.0;
        let least = if self.class == Class::Background && self.moved < SMALL_PREFETCH {
            2.0 * INITIAL_WINDOW
        } else {
            // With one packet in flight, each would wait for a delayed ACK.
            2.0 * SEGMENT
        };
        // Where the window can set the pace, the reads only back it up.
        let slack = if rate * self.least_rtt >= least {
            READ_SLACK
        } else {
            1.0
        };
        Allowance {
            rate: rate * slack,
            burst: (rate * rtt.max(SHORTEST_ROUND) + 2.0 * SEGMENT) as u64,
            window: window.max(least) as u64,
        }
    }
}

fn first_class(priority: Priority) -> Class {
    match priority {
        Priority::Foreground => Class::Sparse,
        Priority::Background => Class::Background,
    }
}
