//! For each URL, the sum of the probabilities that all live visits give to it.

use foldhash::HashMap;
use hashlink::LinkedHashMap;
use indexmap::IndexSet;

use crate::base::traffic::{Id, Millis};

const MOST_EXPECTATIONS: usize = 8192;

#[derive(Default)]
pub struct Expectations {
    /// The oldest first.
    by_client: LinkedHashMap<Id, (Millis, Vec<(Id, f32)>)>,
    count: usize,
    /// In thousandths, so that taking a probability back leaves exactly nothing.
    totals: HashMap<Id, u32>,
    changed: IndexSet<Id, foldhash::fast::RandomState>,
}

impl Expectations {
    /// Replaces what is expected of a client.
    pub fn set(&mut self, client: Id, expected: Vec<(Id, f32)>, until: Millis) {
        self.clear(client);
        // A caller that never takes the changes must not make them pile up.
        if expected.is_empty() || self.changed.len() > 4 * MOST_EXPECTATIONS {
            return;
        }
        for &(url, probability) in &expected {
            *self.totals.entry(url).or_default() += thousandths(probability);
            self.changed.insert(url);
        }
        self.count += expected.len();
        self.by_client.insert(client, (until, expected));
    }

    /// The client has asked for `url`, so it is no longer expected to.
    pub fn fulfil(&mut self, client: Id, url: Id) {
        let Some((_, expected)) = self.by_client.get_mut(&client) else {
            return;
        };
        if let Some(index) = expected.iter().position(|&(other, _)| other == url) {
            let fulfilled = expected.swap_remove(index);
            if expected.is_empty() {
                self.by_client.remove(&client);
            }
            self.take_back(fulfilled);
        }
    }

    pub fn expire(&mut self, now: Millis) {
        while let Some((&client, &(until, _))) = self.by_client.front()
            && (until < now || self.count > MOST_EXPECTATIONS)
        {
            self.clear(client);
        }
    }

    pub fn clear(&mut self, client: Id) {
        for expectation in self
            .by_client
            .remove(&client)
            .into_iter()
            .flat_map(|(_, expected)| expected)
        {
            self.take_back(expectation);
        }
    }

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

    fn take_back(&mut self, (url, probability): (Id, f32)) {
        self.count -= 1;
        self.changed.insert(url);
        let total = self.totals.entry(url).or_default();
        *total -= thousandths(probability);
        if *total == 0 {
            self.totals.remove(&url);
        }
    }
}

fn thousandths(probability: f32) -> u32 {
    (probability * 1000.0) as u32
}
