//! What is remembered of past requests. Training and the policies keep it with the same code.

use crate::base::traffic::{Id, Place};

/// In requests.
pub const HALF_LIVES: [f32; 3] = [300.0, 5_000.0, 80_000.0];

const WAYS: usize = 8;
const PLACES: usize = 1 << 15;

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
    pub reuse: [u8; 2],
}

impl Record {
    pub fn age(&self, now: u32) -> u32 {
        now.wrapping_sub(self.last)
    }

    pub fn decayed_at(&self, now: u32) -> [f32; 3] {
        let age = self.age(now) as f32;
        // The floor keeps the result clear of subnormal numbers, which are slow.
        std::array::from_fn(|i| self.decayed[i] * (-age / HALF_LIVES[i]).max(-60.0).exp2())
    }

    /// Requests for this object per request, judged by its decayed counts alone.
    pub fn rate(&self, now: u32) -> f32 {
        self.decayed_at(now)
            .iter()
            .zip(HALF_LIVES)
            .map(|(count, half_life)| count / half_life)
            .sum::<f32>()
            / 4.0
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    tag: u32,
    record: Record,
}

#[derive(Clone, Copy, Default)]
struct Neighbourhood {
    tag: u32,
    requests: u16,
    urls: u16,
}

/// A table of fixed size in which a new record displaces the least requested of its bucket.
pub struct History {
    now: u32,
    buckets: Vec<[Slot; WAYS]>,
    places: Vec<Neighbourhood>,
}

impl History {
    /// Each record takes 32 bytes.
    pub fn new(records: usize) -> Self {
        Self {
            now: 0,
            buckets: vec![
                [Slot::default(); WAYS];
                records.div_ceil(WAYS).max(1).next_power_of_two()
            ],
            places: vec![Neighbourhood::default(); PLACES],
        }
    }

    pub fn now(&self) -> u32 {
        self.now
    }

    /// Adds one request to `record`, and moves the clock on.
    pub fn count(&mut self, record: &mut Record, client: Id, place: Place) {
        self.now = self.now.wrapping_add(1);
        let is_new = record.count == 0;
        // A page at the top of a site has the same id for its directory as for its host.
        let directory = Id(place.directory.0.rotate_left(17));
        *record = Record {
            last: self.now,
            gap: if is_new { 0 } else { record.age(self.now) },
            decayed: record.decayed_at(self.now).map(|count| count + 1.0),
            clients: record.clients | 1 << (client.0 % 32),
            count: record.count.saturating_add(1),
            reuse: [
                self.count_in(place.host, is_new),
                self.count_in(directory, is_new),
            ],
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
            .find(|slot| slot.tag == tag(id) && slot.record.count > 0)
            .map(|slot| &slot.record)
    }

    /// Hands a record over to the caller, or a blank one for an unknown object.
    pub fn take(&mut self, id: Id) -> Record {
        let index = self.bucket_of(id);
        match self.buckets[index]
            .iter_mut()
            .find(|slot| slot.tag == tag(id) && slot.record.count > 0)
        {
            Some(slot) => std::mem::take(slot).record,
            None => Record {
                last: self.now,
                ..Record::default()
            },
        }
    }

    pub fn keep(&mut self, id: Id, record: Record) {
        if record.count == 0 {
            return;
        }
        let (now, index) = (self.now, self.bucket_of(id));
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
        id.0 as usize & (self.buckets.len() - 1)
    }

    fn count_in(&mut self, place: Id, is_new_url: bool) -> u8 {
        let slot = &mut self.places[place.0 as usize % PLACES];
        if slot.tag != tag(place) {
            *slot = Neighbourhood {
                tag: tag(place),
                requests: 0,
                urls: 0,
            };
        }
        if slot.requests >= 4096 {
            slot.requests /= 2;
            slot.urls /= 2;
        }
        slot.requests += 1;
        slot.urls += u16::from(is_new_url);
        (16.0 * log2(f32::from(slot.requests + 1) / f32::from(slot.urls + 1))) as u8
    }
}

fn tag(id: Id) -> u32 {
    (id.0 >> 32) as u32
}

/// Within 0.01 of the logarithm of a positive number. Scoring takes a dozen of these for each object.
pub fn log2(x: f32) -> f32 {
    let bits = x.to_bits();
    let fraction = (bits & 0x7f_ffff) as f32 / (1 << 23) as f32;
    ((bits >> 23) as i32 - 127) as f32 + fraction + 0.3466 * fraction * (1.0 - fraction)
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
