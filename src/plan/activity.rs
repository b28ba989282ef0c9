//! How busy each client and the link are, so that guesses use only idle time.
//!
//! Events may be lost or come out of order. So every count of open requests times out or decays by
//! itself.

use std::f32::consts::LN_2;

use super::messages::{Link, Settings};
use crate::base::traffic::{Id, Millis};
use crate::predict::bounded::{Bounded, Weigh};

/// A request open for longer is a download or a stream, and its client may well be idle.
const REQUEST_TIMEOUT: Millis = 3000;
/// The link is busy while more real requests than this await their answers.
const QUIET_REQUESTS: f32 = 16.0;
/// In milliseconds.
const LINK_HALF_LIFE: f32 = 1000.0;
const MAX_REPORT_GAP: Millis = 10_000;
const CLIENTS_BYTES: usize = 512 << 10;

/// Requests beyond these rates teach and trigger nothing. No person browses so fast, and the limits
/// cap the processor time that prediction can take.
const CLIENT_LIMIT: RateLimit = RateLimit {
    per_second: 200.0,
    burst: 2000.0,
};
const TOTAL_LIMIT: RateLimit = RateLimit {
    per_second: 4000.0,
    burst: 20_000.0,
};

/// The shape of a leaky bucket. Each user of it keeps its own level.
struct RateLimit {
    per_second: f32,
    burst: f32,
}

impl RateLimit {
    /// Lets the bucket leak for `elapsed`, and adds one request if there is room.
    fn admits(&self, level: &mut f32, elapsed: Millis) -> bool {
        *level = (*level - elapsed as f32 * self.per_second / 1000.0).max(0.0);
        let has_room = *level + 1.0 <= self.burst;
        *level += f32::from(has_room);
        debug_assert!((0.0..=self.burst).contains(level));
        has_room
    }
}

#[derive(Default)]
struct Client {
    /// Requests that have started and not ended.
    open: u32,
    last_start: Millis,
    last_end: Millis,
    bucket: f32,
}

impl Weigh for Client {}

pub struct Activity {
    clients: Bounded<Client>,
    bucket: f32,
    bucket_as_of: Millis,
    /// These two decay, so an answer that was never reported cannot keep the link busy.
    open: f32,
    origin_bytes: f32,
    as_of: Millis,
    /// When bytes in transit were last reported.
    carried_at: Millis,
}

impl Activity {
    pub fn new() -> Self {
        Self {
            clients: Bounded::new(CLIENTS_BYTES),
            bucket: 0.0,
            bucket_as_of: 0,
            open: 0.0,
            origin_bytes: 0.0,
            as_of: 0,
            carried_at: 0,
        }
    }

    /// Whether the request came slowly enough to learn from.
    pub fn started(&mut self, client: Id, at: Millis) -> bool {
        self.decay(at);
        self.open += 1.0;
        let is_human = self.clients.update_or_default(client, |client| {
            let elapsed = at.saturating_sub(client.last_start);
            client.last_start = at;
            // After a long silence, whatever was still open has timed out.
            client.open = if elapsed > REQUEST_TIMEOUT {
                1
            } else {
                client.open.saturating_add(1)
            };
            CLIENT_LIMIT.admits(&mut client.bucket, elapsed)
        });
        // One client's flood must not use up the limit that all share.
        if !is_human {
            return false;
        }
        let elapsed = at.saturating_sub(self.bucket_as_of);
        self.bucket_as_of = at;
        TOTAL_LIMIT.admits(&mut self.bucket, elapsed)
    }

    pub fn ended(&mut self, client: Id, at: Millis, origin_bytes: u64) {
        self.decay(at);
        self.open = (self.open - 1.0).max(0.0);
        self.origin_bytes += origin_bytes as f32;
        self.clients.update(client, |client| {
            client.open = client.open.saturating_sub(1);
            client.last_end = at;
        });
    }

    /// These bytes have come from origins since the last such report, evenly for all that is known.
    pub fn carried(&mut self, bytes: u64, at: Millis) {
        self.decay(at);
        let elapsed = at.saturating_sub(std::mem::replace(&mut self.carried_at, at));
        let lifetimes = (elapsed.min(MAX_REPORT_GAP) as f32 * LN_2 / LINK_HALF_LIFE).max(0.001);
        self.origin_bytes += bytes as f32 * (1.0 - (-lifetimes).exp()) / lifetimes;
    }

    /// When the client will be idle, if nothing more happens.
    pub fn idle_at(&self, client: Id, settings: &Settings) -> Millis {
        let Some(client) = self.clients.peek(client) else {
            return 0;
        };
        let finished = if client.open > 0 {
            client.last_start + REQUEST_TIMEOUT
        } else {
            client.last_start
        };
        finished.max(client.last_end) + settings.idle
    }

    /// When the link will be quiet, if nothing more happens.
    pub fn quiet_at(&self, settings: &Settings, link: Option<Link>) -> Millis {
        // Whatever the setting, a link that is half full is not quiet.
        let half_full = link
            .filter(|link| link.is_measured)
            .map(|link| link.known_rate / 2);
        let quiet_rate = settings.quiet_rate.min(half_full.unwrap_or(u64::MAX));
        // A steady rate leaves a decayed sum of that rate times the half-life over ln 2.
        let bytes_per_second = self.origin_bytes * LN_2 * 1000.0 / LINK_HALF_LIFE;
        let load = (self.open / QUIET_REQUESTS).max(bytes_per_second / quiet_rate.max(1) as f32);
        // The load halves in each half-life, so its logarithm says how many are needed to reach 1.
        if load > 1.0 {
            self.as_of + (load.log2() * LINK_HALF_LIFE).ceil() as Millis
        } else {
            0
        }
    }

    pub fn forget(&mut self, client: Id) {
        self.clients.remove(client);
    }

    fn decay(&mut self, now: Millis) {
        // Events arrive a little out of order. A long way back, the clock has been set.
        if now > self.as_of || self.as_of - now > REQUEST_TIMEOUT {
            let factor = (-(now.abs_diff(self.as_of) as f32) / LINK_HALF_LIFE).exp2();
            self.open *= factor;
            self.origin_bytes *= factor;
            self.as_of = now;
        }
    }
}
