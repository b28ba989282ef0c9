//! Finds the rate at which the link is full and its queue is short.
//!
//! Nothing is limited until a queue has stood for two rounds. The limit then follows the delay, as
//! in LEDBAT (RFC 6817): a short queue is kept on purpose, since it proves that no capacity is
//! unused. A delay that does not fall when we slow down is somebody else's, and is left alone.

use super::flow::SHORTEST_ROUND;
use super::messages::{Rate, SEGMENT, Seconds};

/// The queue that is aimed for is a share of the round trip, but more than a path's usual jitter.
const TARGET_SHARE: f64 = 0.08;
const LEAST_TARGET: Seconds = 0.01;
/// 64 kbit/s.
const LEAST_LIMIT: Rate = 8000.0;
const ROUNDS_OF_EVIDENCE: u32 = 2;
/// Without a queue for this long, the limit rises faster and faster.
const ROUNDS_BEFORE_PROBING: u32 = 2;
/// A limit that nothing has come near for this long is lifted.
const ROUNDS_BEFORE_LIFTING: u32 = 10;
/// Windows take this long to open again after making way for a page.
const ROUNDS_TO_RECOVER: u32 = 3;
/// A cut shows in the delay after this many.
const ROUNDS_TO_REACT: u32 = 3;
/// A delay that was found not to be ours is put to the test again as this passes.
const FOREIGN_HALF_LIFE: Seconds = 60.0;

/// The link as a whole, at one tick.
pub struct Tick {
    pub elapsed: Seconds,
    pub arrived: u64,
    /// Of those bytes, the ones of flows that a limit applies to.
    pub held_back: u64,
    pub queue_delay: Option<Seconds>,
    /// Since any flow brought data. A link with a queue is never silent.
    pub silence: Seconds,
    /// A typical flow's, without queues.
    pub rtt: Seconds,
    /// What is being kept free for sparse flows, and is not used by them.
    pub kept_free: Rate,
}

/// The ticks of about one round trip.
#[derive(Default)]
struct Round {
    seconds: Seconds,
    arrived: f64,
    held_back: f64,
    kept_free: f64,
    least_delay: Option<Seconds>,
    longest_silence: Seconds,
}

#[derive(Clone, Copy)]
struct Reading {
    delivered: Rate,
    delay: Seconds,
}

/// A run of rounds with too long a queue.
#[derive(Default)]
struct Episode {
    rounds: u32,
    /// Taken once the first cut has had its effect.
    reference: Option<Reading>,
}

#[derive(Default)]
pub struct Capacity {
    /// `None` while there is no evidence of a queue.
    limit: Option<Rate>,
    /// What arrived while a queue stood.
    measured: Option<Rate>,
    /// The link is at least this fast.
    proven: Rate,
    /// The standing delay of the last round, foreign delay included.
    delay: Seconds,
    foreign_delay: Seconds,
    target: Seconds,
    round: Round,
    last_delivered: Rate,
    episode: Episode,
    empty_rounds: u32,
    unused_rounds: u32,
    recovering_rounds: u32,
}

impl Capacity {
    pub fn limit(&self) -> Option<Rate> {
        self.limit
    }

    pub fn measured(&self) -> Option<Rate> {
        self.measured
    }

    pub fn proven(&self) -> Rate {
        self.proven
    }

    pub fn delay(&self) -> Seconds {
        self.delay
    }

    /// The time in queues that windows are to allow for.
    pub fn allowed_delay(&self) -> Seconds {
        self.target.max(LEAST_TARGET) + self.foreign_delay
    }

    /// The link has fallen idle. What was measured stays, but is no evidence for the next transfer.
    pub fn rest(&mut self) {
        *self = Self {
            measured: self.measured,
            proven: self.proven,
            ..Self::default()
        };
    }

    /// `ceiling` is the rate that the operator has set.
    pub fn observe(&mut self, tick: &Tick, ceiling: Option<Rate>) {
        let round = &mut self.round;
        round.seconds += tick.elapsed;
        round.arrived += tick.arrived as f64;
        round.held_back += tick.held_back as f64;
        round.kept_free += tick.kept_free * tick.elapsed;
        round.longest_silence = round.longest_silence.max(tick.silence);
        if let Some(delay) = tick.queue_delay {
            round.least_delay = Some(round.least_delay.map_or(delay, |least| least.min(delay)));
        }
        if round.seconds >= (tick.rtt + self.delay).max(SHORTEST_ROUND) {
            let round = std::mem::take(round);
            self.end_round(&round, tick.rtt);
            // At the ceiling there is nothing left to find.
            self.limit = self
                .limit
                .filter(|&limit| ceiling.is_none_or(|ceiling| limit < ceiling));
        }
    }

    fn end_round(&mut self, round: &Round, rtt: Seconds) {
        let delivered = round.arrived / round.seconds;
        let packet_time = SEGMENT / delivered.max(LEAST_LIMIT);
        self.target = (TARGET_SHARE * rtt)
            .max(LEAST_TARGET)
            .max(3.0 * packet_time);
        // A sender's pauses look like delay, but they leave the link silent.
        let paused = (round.longest_silence - self.target).max(0.0);
        self.delay = (round.least_delay.unwrap_or(0.0) - paused).max(0.0);
        self.foreign_delay *= (-round.seconds / FOREIGN_HALF_LIFE).exp2();
        let reading = Reading {
            delivered,
            delay: (self.delay - self.foreign_delay).max(0.0),
        };

        let steady = (delivered + self.last_delivered) / 2.0;
        self.last_delivered = delivered;
        self.note_delivery(steady, reading.delay);

        let kept_free = round.kept_free / round.seconds;
        match self.limit {
            None => self.watch(steady, reading.delay),
            // The link is not meant to be full just now, so neither a queue nor its lack says much.
            Some(limit) if kept_free > limit / 4.0 => {
                self.recovering_rounds = ROUNDS_TO_RECOVER;
                self.episode = Episode::default();
            }
            // No cut would reach most of these bytes, so the delay would not answer to one.
            Some(_) if reading.delay > self.target && round.held_back < 0.8 * round.arrived => {
                self.limit = Some(steady.max(LEAST_LIMIT));
                self.episode = Episode::default();
            }
            Some(limit) if reading.delay > self.target => self.cut(limit, reading, rtt),
            Some(_) if self.recovering_rounds > 0 => self.recovering_rounds -= 1,
            Some(limit) => self.raise(limit, reading, rtt, kept_free),
        }
    }

    fn note_delivery(&mut self, delivered: Rate, delay: Seconds) {
        let is_full = self.limit.is_some() && delay > self.target / 2.0;
        if is_full && self.recovering_rounds == 0 {
            let last = self.measured.unwrap_or(delivered);
            self.proven = last + (delivered - last) / 4.0;
            self.measured = Some(self.proven);
        } else if delay <= self.target {
            self.proven = self.proven.max(delivered);
            // It was an origin's own bottleneck, or the link has become faster.
            self.measured = self.measured.filter(|&rate| delivered < 1.5 * rate);
        }
    }

    fn watch(&mut self, delivered: Rate, delay: Seconds) {
        self.episode.rounds = if delay > self.target {
            self.episode.rounds + 1
        } else {
            0
        };
        if self.episode.rounds >= ROUNDS_OF_EVIDENCE {
            self.limit = Some(delivered.max(LEAST_LIMIT));
            self.measured = self.limit;
            self.proven = delivered;
            self.episode = Episode::default();
            self.empty_rounds = 0;
            self.unused_rounds = 0;
        }
    }

    fn cut(&mut self, limit: Rate, reading: Reading, rtt: Seconds) {
        self.empty_rounds = 0;
        self.unused_rounds = 0;
        self.episode.rounds += 1;
        // A short delay leads to small cuts, and it costs little to be wrong about it.
        let tolerance = if reading.delay < 2.0 * self.target {
            0.9
        } else {
            0.8
        };
        match self.episode.reference {
            // Something new has happened, such as a drop in the link's rate.
            Some(before) if reading.delay > 1.5 * before.delay => self.episode = Episode::default(),
            // With a queue of our own, the delay would have fallen, and not the throughput.
            Some(before)
                if reading.delivered < tolerance * before.delivered
                    && reading.delay > 0.8 * before.delay =>
            {
                self.foreign_delay += reading.delay;
                self.measured = None;
                return self.lift();
            }
            None if self.episode.rounds >= ROUNDS_TO_REACT => {
                self.episode.reference = Some(reading)
            }
            _ => {}
        }
        let mut limit = limit * self.correction(reading.delay, rtt);
        if reading.delay > 3.0 * self.target {
            limit = limit.min(reading.delivered);
        }
        // While a queue stands, what is delivered is the link's rate.
        self.limit = Some(limit.max(0.9 * reading.delivered).max(LEAST_LIMIT));
    }

    fn raise(&mut self, limit: Rate, reading: Reading, rtt: Seconds, kept_free: Rate) {
        self.episode = Episode::default();
        if reading.delivered + kept_free < limit / 2.0 {
            self.unused_rounds += 1;
            if self.unused_rounds >= ROUNDS_BEFORE_LIFTING {
                self.lift();
            }
            return;
        }
        self.unused_rounds = 0;
        // Near the rate at which the queue last stood, it is about to stand again.
        let is_familiar = self
            .measured
            .is_some_and(|rate| limit > 0.85 * rate && reading.delivered < 1.04 * rate);
        self.empty_rounds = if reading.delay < self.target / 2.0 && !is_familiar {
            self.empty_rounds + 1
        } else {
            0
        };
        let probing = match self.empty_rounds.checked_sub(ROUNDS_BEFORE_PROBING) {
            // Only for as long as the throughput follows.
            Some(rounds) if reading.delivered + kept_free > 0.85 * limit => {
                1.0 + 0.04 * f64::from(1 << rounds.min(3))
            }
            _ => 1.0,
        };
        let raised = limit * self.correction(reading.delay, rtt) * probing;
        self.limit = Some(raised.max(0.9 * reading.delivered));
    }

    /// The factor that would bring the queue to its target. Only a part of it is applied, as its
    /// effect shows more than a round later.
    fn correction(&self, delay: Seconds, rtt: Seconds) -> f64 {
        let round = rtt.max(SHORTEST_ROUND);
        ((round + self.target) / (round + delay)).powf(0.4)
    }

    fn lift(&mut self) {
        self.limit = None;
        self.episode = Episode::default();
        self.recovering_rounds = 0;
    }
}
