//! What prefetching may waste: the bytes by which this cache is ahead of an LRU cache.
//!
//! Every prefetched byte is charged. One that is used comes back by itself, as a hit for which LRU
//! would have paid. So the balance is measured, and only the wait for that use is estimated.

use hashlink::LinkedHashMap;

use super::messages::{Answer, Charge, Held, Prefetch, Reason, Settings};
use crate::base::traffic::{Id, Millis};

/// It lets the first pages be prefetched before anything has been saved.
const FIRST_BALANCE: f64 = (256 << 10) as f64;
/// While the cache holds everything and can save nothing, this share of its traffic may be wasted.
const WASTE_WITHOUT_SAVINGS: f64 = 0.015;
/// Once it can, this share is never spent, as one large miss can undo much that was saved.
const MARGIN: f64 = 0.01;
/// Savings and debts stop at this share of LRU's recent traffic, so that a good week cannot pay for
/// a bad one.
const LARGEST_BALANCE: f64 = 0.15;
/// About how many answers count as recent.
const MEMORY: f64 = 8192.0;
/// A prefetch that nobody has asked for by then is counted on no more.
const HOPE_LIFE: Millis = 120_000;
const MAX_HOPES: usize = 4096;
/// While no more than this share of stale bytes turns out to have changed, asking is free.
const NEXT_TO_NOTHING: f64 = 0.01;
/// About how many revalidations that share is a mean of.
const CHANGE_MEMORY: f64 = 256.0;
/// With the most savings, a hit is worth wasting this many mean answers for.
const WORTH_OF_A_HIT: f64 = 1.5;

pub struct Savings {
    balance: f64,
    /// These three decay.
    recent_lru_bytes: f64,
    recent_bytes: f64,
    recent_answers: f64,
    /// The oldest first.
    hopes: LinkedHashMap<Id, Hope, foldhash::fast::RandomState>,
    /// Their sum.
    hoped: f64,
    /// Of the objects that were revalidated, and of those among them that had changed. They decay.
    revalidated_bytes: f64,
    changed_bytes: f64,
    is_lru_full: bool,
}

/// The bytes that a prefetch is expected to bring back.
struct Hope {
    bytes: f64,
    since: Millis,
}

impl Savings {
    pub fn new() -> Self {
        Self {
            balance: FIRST_BALANCE,
            recent_lru_bytes: 0.0,
            // One imagined answer, so that nothing counts as large until real sizes are known.
            recent_bytes: FIRST_BALANCE,
            recent_answers: 1.0,
            hopes: LinkedHashMap::default(),
            hoped: 0.0,
            revalidated_bytes: 0.0,
            changed_bytes: 0.0,
            is_lru_full: false,
        }
    }

    pub fn earn(&mut self, url: Id, answer: &Answer, settings: &Settings) {
        self.give_up(url);
        let sent = answer.sent_bytes as f64;
        self.recent_bytes += sent - self.recent_bytes / MEMORY;
        self.recent_answers += 1.0 - self.recent_answers / MEMORY;
        let lru = answer.saving.lru_origin_bytes as f64;
        self.recent_lru_bytes += lru - self.recent_lru_bytes / MEMORY;
        self.is_lru_full = answer.saving.is_lru_full;
        let leeway = if self.is_lru_full {
            -MARGIN
        } else {
            WASTE_WITHOUT_SAVINGS
        };
        let allowed = lru * (1.0 + leeway) + settings.extra_traffic * sent;
        let most = self.most_saved();
        let balance = self.balance + allowed - answer.saving.origin_bytes as f64;
        // Until LRU is full, all debt is waste of our own choosing, and none is forgiven.
        let least = if self.is_lru_full {
            -most - self.hoped.max(0.0)
        } else {
            f64::MIN
        };
        self.balance = balance.clamp(least, most);
    }

    /// `None` if what it is likely to waste cannot be afforded.
    pub fn price(
        &mut self,
        prefetch: &Prefetch,
        held: Held,
        settings: &Settings,
        now: Millis,
    ) -> Option<Charge> {
        while let Some((&url, oldest)) = self.hopes.front()
            && (now.abs_diff(oldest.since) > HOPE_LIFE || self.hopes.len() > MAX_HOPES)
        {
            self.give_up(url);
        }
        let is_revalidation = held == Held::Stale;
        let moved_share = if is_revalidation {
            (self.changed_bytes / self.revalidated_bytes.max(1.0)).min(1.0)
        } else {
            1.0
        };
        let bytes = prefetch.size as f64 * moved_share;
        let is_allowed = settings.extra_traffic >= settings.budget
            || moved_share <= NEXT_TO_NOTHING
            || self.can_afford(prefetch, bytes);
        is_allowed.then_some(Charge {
            bytes,
            is_revalidation,
        })
    }

    pub fn start(&mut self, prefetch: &Prefetch, now: Millis) {
        self.balance -= prefetch.charge.bytes;
        self.give_up(prefetch.id);
        let bytes = prefetch.charge.bytes * f64::from(prefetch.probability.min(1.0));
        self.hopes.insert(prefetch.id, Hope { bytes, since: now });
        self.hoped += bytes;
    }

    /// `is_stored` unless it has failed, or was never sent.
    pub fn settle(&mut self, prefetch: &Prefetch, moved: u64, is_stored: bool) {
        let Charge {
            bytes,
            is_revalidation,
        } = prefetch.charge;
        self.balance += bytes - moved as f64;
        if !is_stored {
            return self.give_up(prefetch.id);
        }
        if let Some(hope) = self.hopes.get_mut(&prefetch.id) {
            let revised = moved as f64 * f64::from(prefetch.probability.min(1.0));
            self.hoped += revised - std::mem::replace(&mut hope.bytes, revised);
        }
        if is_revalidation {
            // By bytes, or many small 304s would make one large object that changes look free.
            self.revalidated_bytes += prefetch.size as f64 - self.revalidated_bytes / CHANGE_MEMORY;
            self.changed_bytes += moved as f64 - self.changed_bytes / CHANGE_MEMORY;
        }
    }

    /// The less there is, the more hits a wasted byte has to promise. So the best guesses are made.
    fn can_afford(&self, prefetch: &Prefetch, bytes: f64) -> bool {
        // An earlier prefetch of the same URL has evidently been of no use.
        let dashed = self.hopes.get(&prefetch.id).map_or(0.0, |hope| hope.bytes);
        let available = self.balance + self.hoped - dashed;
        let chance = f64::from(prefetch.probability.min(1.0));
        let waste = (1.0 - chance) * bytes;
        let mean_size = self.recent_bytes / self.recent_answers;
        let worth = chance * WORTH_OF_A_HIT * mean_size * self.plenty(available);
        let is_announced = matches!(prefetch.reason, Reason::Segment | Reason::Preload);
        waste <= available && (is_announced || waste <= worth)
    }

    /// From 0 to 1, where 1 is as much as can be expected to be available.
    fn plenty(&self, available: f64) -> f64 {
        let expected = if self.is_lru_full {
            self.most_saved()
        } else {
            FIRST_BALANCE.max(WASTE_WITHOUT_SAVINGS * self.recent_lru_bytes)
        };
        (available / expected).min(1.0)
    }

    fn most_saved(&self) -> f64 {
        FIRST_BALANCE.max(LARGEST_BALANCE * self.recent_lru_bytes)
    }

    fn give_up(&mut self, url: Id) {
        self.hoped -= self.hopes.remove(&url).map_or(0.0, |hope| hope.bytes);
    }
}
