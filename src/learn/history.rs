//! What is remembered of past requests. Training and the policies keep it with the same code.
//!
//! Memory is fixed: records live in a set-associative table, and are known by a 32-bit tag rather
//! than the whole id. A record with a count of 0 marks an empty slot.

use std::f32::consts::LN_2;

use crate::base::traffic::{Id, Place};

/// In requests.
pub const HALF_LIVES: [f32; 3] = [300.0, 5_000.0, 80_000.0];

/// [`Record::host_reuse`] and [`Record::directory_reuse`] rise by this much for each doubling.
pub const REUSE_SCALE: f32 = 16.0;

/// As if some 2,000 requests had been counted, so that the first few do not look frequent.
const FIRST_WARMTH: f32 = 0.017;

/// Slots in a bucket.
const WAYS: usize = 8;
/// Slots for hosts and directories.
const PLACES: usize = 1 << 15;
/// A place's counts halve when its requests reach this, so that they follow recent traffic.
const PLACE_MEMORY: u16 = 4096;
/// Decay stops after this many half-lives, short of subnormal numbers, which are slow.
const MAX_HALVINGS: f32 = 60.0;

/// The requests for one object so far. Time is counted in requests, so a quiet night ages nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Record {
    last: u32,
    /// Between the last two requests.
    pub gap: u32,
    /// One count for each half-life, as of the last request.
    pub decayed: [f32; 3],
    /// One bit for each client, by hash.
    pub clients: u32,
    pub count: u16,
    /// Requests per distinct URL of the host and of the directory, in sixteenths of a doubling.
    pub host_reuse: u8,
    pub directory_reuse: u8,
}

impl Record {
    /// How many requests, for any object, have come since this one's last.
    pub fn age(&self, now: u32) -> u32 {
        now.wrapping_sub(self.last)
    }

    pub fn decayed_at(&self, now: u32) -> [f32; 3] {
        let age = self.age(now) as f32;
        std::array::from_fn(|i| self.decayed[i] * (-age / HALF_LIVES[i]).max(-MAX_HALVINGS).exp2())
    }

    /// Requests for this object per request, judged by its decayed counts alone. A steady rate
    /// builds a count of rate × half-life / ln 2.
    pub fn rate(&self, history: &History) -> f32 {
        const SHARES: [f32; 3] = [0.15, 0.45, 0.6];
        /// Most objects are never requested a second time.
        const AFTER_ONE_REQUEST: f32 = 0.3;
        let [recent, medium, lasting] = self.decayed_at(history.now);
        let counts = [recent, medium, lasting / history.warmth()];
        let rate: f32 = (0..3)
            .map(|i| SHARES[i] * counts[i] * LN_2 / HALF_LIVES[i])
            .sum();
        if self.count <= 1 {
            rate * AFTER_ONE_REQUEST
        } else {
            rate
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    tag: u32,
    record: Record,
}

impl Slot {
    fn holds(&self, id: Id) -> bool {
        self.tag == tag(id) && self.record.count > 0
    }
}

/// The requests to one host or directory. They say something of a URL that has no past of its own.
#[derive(Clone, Copy, Default)]
struct Neighbourhood {
    tag: u32,
    requests: u16,
    urls: u16,
}

/// A table of fixed size in which a new record displaces the least requested of its bucket.
pub struct History {
    now: u32,
    warmth: f32,
    buckets: Vec<[Slot; WAYS]>,
    places: Vec<Neighbourhood>,
}

impl History {
    /// Each record takes 32 bytes.
    pub fn new(records: usize) -> Self {
        let buckets = records.div_ceil(WAYS).max(1).next_power_of_two();
        Self {
            now: 0,
            warmth: FIRST_WARMTH,
            buckets: vec![[Slot::default(); WAYS]; buckets],
            places: vec![Neighbourhood::default(); PLACES],
        }
    }

    /// How many requests have been counted. It wraps.
    pub fn now(&self) -> u32 {
        self.now
    }

    /// How much of its steady value the longest-lived count has had the time to reach.
    pub fn warmth(&self) -> f32 {
        self.warmth
    }

    /// Adds one request to `record`, and moves the clock on.
    pub fn count(&mut self, record: &mut Record, client: Id, place: Place) {
        self.now = self.now.wrapping_add(1);
        self.warmth += (1.0 - self.warmth) * LN_2 / HALF_LIVES[2];
        let is_new = record.count == 0;
        // A page at the top of a site has the same id for its directory as for its host.
        let directory = Id(place.directory.0.rotate_left(17));
        *record = Record {
            last: self.now,
            gap: if is_new { 0 } else { record.age(self.now) },
            decayed: record.decayed_at(self.now).map(|count| count + 1.0),
            clients: record.clients | 1 << (client.0 % u64::from(u32::BITS)),
            count: record.count.saturating_add(1),
            host_reuse: self.count_in(place.host, is_new),
            directory_reuse: self.count_in(directory, is_new),
        };
    }

    /// Counts a request for an object whose record lives in this table.
    pub fn count_kept(&mut self, id: Id, client: Id, place: Place) -> Record {
        let mut record = self.take(id);
        self.count(&mut record, client, place);
        self.keep(id, record);
        record
    }

    pub fn peek(&self, id: Id) -> Option<&Record> {
        let bucket = &self.buckets[self.bucket_of(id)];
        bucket
            .iter()
            .find(|slot| slot.holds(id))
            .map(|slot| &slot.record)
    }

    /// Hands a record over to the caller, or a blank one for an unknown object.
    pub fn take(&mut self, id: Id) -> Record {
        let index = self.bucket_of(id);
        match self.buckets[index].iter_mut().find(|slot| slot.holds(id)) {
            Some(slot) => std::mem::take(slot).record,
            None => Record {
                last: self.now,
                ..Record::default()
            },
        }
    }

    /// Takes back a record that [`Self::take`] handed over.
    pub fn keep(&mut self, id: Id, record: Record) {
        if record.count == 0 {
            return;
        }
        let now = self.now;
        let index = self.bucket_of(id);
        let worth =
            |slot: &Slot| slot.record.decayed[2] / (HALF_LIVES[2] + slot.record.age(now) as f32);
        if let Some(slot) = self.buckets[index]
            .iter_mut()
            .min_by_key(|slot| worth(slot).to_bits())
        {
            *slot = Slot {
                tag: tag(id),
                record,
            };
        }
    }

    fn bucket_of(&self, id: Id) -> usize {
        debug_assert!(self.buckets.len().is_power_of_two());
        id.0 as usize & (self.buckets.len() - 1)
    }

    /// Counts a request in a host or directory, and gives its reuse.
    fn count_in(&mut self, place: Id, is_new_url: bool) -> u8 {
        let slot = &mut self.places[place.0 as usize % PLACES];
        if slot.tag != tag(place) {
            *slot = Neighbourhood {
                tag: tag(place),
                requests: 0,
                urls: 0,
            };
        }
        if slot.requests >= PLACE_MEMORY {
            slot.requests /= 2;
            slot.urls /= 2;
        }
        slot.requests += 1;
        slot.urls += u16::from(is_new_url);
        debug_assert!(slot.urls <= slot.requests);
        (REUSE_SCALE * log2(f32::from(slot.requests + 1) / f32::from(slot.urls + 1))) as u8
    }
}

/// The high half of the id, as the low half has chosen the slot.
fn tag(id: Id) -> u32 {
    (id.0 >> 32) as u32
}

/// Within 0.01 of the logarithm of a positive number. Scoring takes a dozen of these for each
/// object.
pub fn log2(x: f32) -> f32 {
    const MANTISSA_BITS: u32 = 23;
    const EXPONENT_BIAS: i32 = 127;
    // The height of the parabola that bends a straight line between two powers of two onto the
    // curve.
    const BEND: f32 = 0.3466;
    let bits = x.to_bits();
    let exponent = (bits >> MANTISSA_BITS) as i32 - EXPONENT_BIAS;
    let fraction = (bits & ((1 << MANTISSA_BITS) - 1)) as f32 / (1 << MANTISSA_BITS) as f32;
    exponent as f32 + fraction + BEND * fraction * (1.0 - fraction)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(number: u32) -> Id {
        Id::of(&number.to_string())
    }

    #[test]
    fn a_count_halves_after_its_half_life() {
        let mut history = History::new(64);
        let record = history.count_kept(id(0), id(0), Place::default());

        assert_eq!(record.decayed_at(history.now() + 300)[0], 0.5);
    }

    #[test]
    fn a_scan_displaces_other_single_requests_before_a_popular_record() {
        let mut history = History::new(64);
        for number in [0; 5].into_iter().chain(1..5_000) {
            history.count_kept(id(number), id(0), Place::default());
        }

        assert_eq!(history.peek(id(0)).map(|record| record.count), Some(5));
        assert_eq!(history.peek(id(1)), None);
    }

    #[test]
    fn the_quick_logarithm_is_close() {
        for x in [1e-6, 0.3, 1.0, 1.5, 7.0, 1e12_f32] {
            assert!((log2(x) - x.log2()).abs() < 0.01, "{x}");
        }
    }
}
