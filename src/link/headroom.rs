//! Keeps a part of the link free for what sparse flows are about to bring.
//!
//! A sender hears of a smaller window a round trip later, so room has to be made when a request
//! goes out, before its answer's size is known. Room that goes unused is paid from a budget, so
//! chatter and long polls cannot keep the link idle.

use super::messages::{Rate, Seconds};

/// In seconds of the whole link: enough for a few pages over a satellite.
const BUDGET: Seconds = 6.0;
/// In the long run, no more of the link than this is kept free in vain.
const REFILL_SHARE: f64 = 0.1;

#[derive(Default)]
pub struct Headroom {
    /// Of the budget.
    spent: Seconds,
}

impl Headroom {
    pub fn refill(&mut self, elapsed: Seconds) {
        self.spent = (self.spent - REFILL_SHARE * elapsed).max(0.0);
    }

    /// How much of `wanted` is kept free, on a link that carries `limit`.
    pub fn grant(&mut self, wanted: Rate, limit: Rate, elapsed: Seconds) -> Rate {
        // It fades over the budget's last second, so that windows do not flap.
        let granted = wanted * (BUDGET - self.spent).clamp(0.0, 1.0);
        self.spent += granted / limit * elapsed;
        granted
    }
}
