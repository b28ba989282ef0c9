//! For each URL, the sum of the probabilities that all live visits give to it.
//!
//! This is W(p) of Yang, Zhang and Li (KDD 2001). `totals` is always the sum of the forecasts in
//! `by_client`, and `count` the number of candidates in them.

use foldhash::HashMap;
use hashlink::LinkedHashMap;
use indexmap::IndexSet;

use crate::base::traffic::{Id, Millis};
use crate::predict::Candidate;

const MOST_EXPECTATIONS: usize = 8192;
/// A caller that never takes the changes must not make them pile up.
const MAX_CHANGES: usize = 4 * MOST_EXPECTATIONS;

/// What is expected of one client. It is never empty.
struct Forecast {
    until: Millis,
    expected: Vec<Candidate>,
}

#[derive(Default)]
pub struct Expectations {
    /// The oldest first.
    by_client: LinkedHashMap<Id, Forecast>,
    count: usize,
    /// In thousandths, so that taking a probability back leaves exactly nothing.
    totals: HashMap<Id, u32>,
    /// URLs whose total the policy has not heard yet. Its order is fixed, which keeps a simulation
    /// repeatable.
    changed: IndexSet<Id, foldhash::fast::RandomState>,
}

impl Expectations {
    /// Replaces what is expected of a client.
    pub fn set(&mut self, client: Id, expected: Vec<Candidate>, until: Millis) {
        self.clear(client);
        if expected.is_empty() || self.changed.len() > MAX_CHANGES {
            return;
        }
        for candidate in &expected {
            *self.totals.entry(candidate.url).or_default() += thousandths(candidate.probability);
            self.changed.insert(candidate.url);
        }
        self.count += expected.len();
        self.by_client.insert(client, Forecast { until, expected });
    }

    /// The client has asked for `url`, so it is no longer expected to.
    pub fn fulfil(&mut self, client: Id, url: Id) {
        let Some(Forecast { expected, .. }) = self.by_client.get_mut(&client) else {
            return;
        };
        if let Some(index) = expected.iter().position(|candidate| candidate.url == url) {
            let fulfilled = expected.swap_remove(index);
            if expected.is_empty() {
                self.by_client.remove(&client);
            }
            self.take_back(fulfilled);
        }
    }

    /// Drops the oldest forecasts, for as long as they are out of date or too many.
    pub fn expire(&mut self, now: Millis) {
        while let Some((&client, oldest)) = self.by_client.front()
            && (oldest.until < now || self.count > MOST_EXPECTATIONS)
        {
            self.clear(client);
        }
    }

    pub fn clear(&mut self, client: Id) {
        let Some(forecast) = self.by_client.remove(&client) else {
            return;
        };
        for candidate in forecast.expected {
            self.take_back(candidate);
        }
        debug_assert_eq!(self.count == 0, self.by_client.is_empty());
    }

    /// How many requests for `url` are expected. Over several clients it can exceed 1.
    pub fn weight(&self, url: Id) -> f32 {
        self.totals
            .get(&url)
            .map_or(0.0, |&total| total as f32 / 1000.0)
    }

    pub fn drain_changes(&mut self, mut apply: impl FnMut(Id, f32)) {
        while let Some(url) = self.changed.pop() {
            apply(url, self.weight(url));
        }
    }

    fn take_back(&mut self, candidate: Candidate) {
        let url = candidate.url;
        self.count -= 1;
        self.changed.insert(url);
        let total = self.totals.entry(url).or_default();
        *total -= thousandths(candidate.probability);
        if *total == 0 {
            self.totals.remove(&url);
        }
    }
}

fn thousandths(probability: f32) -> u32 {
    (probability * 1000.0) as u32
}
