//! S3-FIFO: a small queue weeds out objects requested once, and a ghost queue notices those that come back.

use super::queue::Queue;
use super::{Access, Arrival, Policy, Usage};
use crate::base::traffic::Id;

const MOST_HITS: u8 = 3;
/// Ghosts are bounded by the bytes that they stand for, which alone would let tiny objects pile up.
const MOST_GHOSTS: usize = 1 << 17;

pub struct S3Fifo {
    capacity: u64,
    small: Queue<u8>,
    main: Queue<u8>,
    ghosts: Queue,
}

impl S3Fifo {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            small: Queue::default(),
            main: Queue::default(),
            ghosts: Queue::default(),
        }
    }

    fn remember(&mut self, id: Id, size: u64) {
        self.ghosts.push(id, size, ());
        while self.ghosts.bytes() > self.capacity - self.capacity.div_ceil(10)
            || self.ghosts.len() > MOST_GHOSTS
        {
            self.ghosts.pop();
        }
    }
}

impl Policy for S3Fifo {
    fn hit(&mut self, access: &Access) {
        if let Some(hits) = self
            .main
            .note(access.id)
            .or_else(|| self.small.note(access.id))
        {
            *hits = (*hits + 1).min(MOST_HITS);
        }
    }

    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        let Access { id, size, .. } = *access;
        if arrival == Arrival::Requested {
            self.hit(access);
        }
        let (in_main, in_small) = (self.main.remove(id), self.small.remove(id));
        if size > self.capacity {
            return victims.push(id);
        }
        let is_returning = self.ghosts.remove(id).is_some() || in_main.is_some();
        while self.small.bytes() + self.main.bytes() + size > self.capacity {
            victims.extend(self.evict());
        }
        let hits = in_main.or(in_small).map_or(0, |(_, hits)| hits);
        if is_returning {
            &mut self.main
        } else {
            &mut self.small
        }
        .push(id, size, hits);
    }

    fn evict(&mut self) -> Option<Id> {
        loop {
            if self.small.len() > 0
                && (self.small.bytes() >= self.capacity / 10 || self.main.len() == 0)
            {
                let (id, size, hits) = self.small.pop()?;
                if hits == 0 {
                    self.remember(id, size);
                    return Some(id);
                }
                self.main.push(id, size, 0);
            } else {
                let (id, size, hits) = self.main.pop()?;
                if hits == 0 {
                    return Some(id);
                }
                self.main.push(id, size, hits - 1);
            }
        }
    }

    fn remove(&mut self, id: Id) {
        self.small.remove(id);
        self.main.remove(id);
    }

    fn usage(&self) -> Usage {
        Usage {
            short_term: self.small.bytes(),
            long_term: self.main.bytes(),
        }
    }
}
