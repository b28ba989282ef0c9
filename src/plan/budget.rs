//! How many bytes prefetching may move: a token bucket that real traffic fills.

use super::messages::Settings;

/// Real traffic earns a share of its bytes. Savings are capped, so a quiet week cannot pay for a
/// flood.
pub struct Budget {
    balance: f64,
}

impl Budget {
    pub fn new(settings: &Settings) -> Self {
        Self {
            balance: settings.allowance as f64,
        }
    }

    pub fn earn(&mut self, real_bytes: u64, settings: &Settings) {
        const LEAST_CAP: f64 = (64 << 20) as f64;
        let cap = LEAST_CAP.max(settings.allowance as f64);
        self.balance = cap.min(self.balance + real_bytes as f64 * settings.budget);
    }

    /// Sets `bytes` aside, if there are that many.
    pub fn reserve(&mut self, bytes: u64) -> bool {
        let is_affordable = bytes as f64 <= self.balance;
        if is_affordable {
            self.balance -= bytes as f64;
            debug_assert!(self.balance >= 0.0, "only settling may leave a debt");
        }
        is_affordable
    }

    /// An object that has grown leaves a debt.
    pub fn settle(&mut self, reserved: u64, moved: u64) {
        self.balance += reserved as f64 - moved as f64;
    }
}
