//! Holds whoever shares it to one rate, as a token bucket.

use super::messages::{Rate, Seconds};

/// After a pause, this much of the rate may be had at once.
const BURST: Seconds = 0.25;

#[derive(Debug, Default)]
pub struct Bucket {
    /// When all that has been taken so far is paid for.
    paid_at: Seconds,
}

impl Bucket {
    /// How long to wait before these bytes are sent. Those who ask first are served first.
    pub fn take(&mut self, bytes: usize, rate: Rate, now: Seconds) -> Seconds {
        self.paid_at = self.paid_at.max(now - BURST) + bytes as f64 / rate;
        (self.paid_at - now).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_sender_that_heeds_it_gets_the_rate_and_a_pause_earns_only_the_burst(
            sizes in vec(1..20_000_usize, 1..100),
            start in 1.0..1000.0_f64,
        ) {
            let (mut bucket, mut now) = (Bucket::default(), start);
            for &size in &sizes {
                now += bucket.take(size, 10_000.0, now);
            }
            let due = sizes.iter().sum::<usize>() as f64 / 10_000.0;
            prop_assert!((now - start - (due - BURST).max(0.0)).abs() < 1e-6);
        }
    }
}
