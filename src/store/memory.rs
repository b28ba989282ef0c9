//! The memory tiers. Reading takes no lock but one shard's; the policy's lock is for changes.
//!
//! Objects enter and leave the table only under that lock, so the table, the policy and the counts
//! always agree.

use std::sync::Arc;

use super::object::Object;
use super::table::{SiteCounts, Table};
use crate::base::lock::{Rank, RankedMutex};
use crate::base::traffic::Id;
use crate::policy::{self, Access, Arrival, Policy};

pub struct Memory {
    pub table: Table,
    /// The policy, and the counts that must change together with it.
    ledger: RankedMutex<Ledger>,
    /// The policy's own bookkeeping for an object, which counts against the capacity too.
    bytes_per_entry: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct MemoryUsage {
    pub short_term: u64,
    pub long_term: u64,
    pub objects: u64,
}

struct Ledger {
    policy: Box<dyn Policy>,
    sites: SiteCounts,
    objects: u64,
}

impl Memory {
    pub fn new(settings: &policy::Settings) -> Self {
        let ledger = Ledger {
            policy: policy::build(settings),
            sites: SiteCounts::default(),
            objects: 0,
        };
        Self {
            table: Table::default(),
            ledger: RankedMutex::new(Rank::MemoryPolicy, ledger),
            bytes_per_entry: settings.kind.bytes_per_entry(),
        }
    }

    pub fn cost(&self, object: &Object) -> u64 {
        object.footprint() + self.bytes_per_entry
    }

    /// The policy may evict others for it, or refuse it.
    pub fn insert(&self, object: Arc<Object>, access: Access, arrival: Arrival) {
        debug_assert_eq!(access.id, object.head.id());
        let access = Access {
            size: self.cost(&object),
            ..access
        };
        let mut victims = Vec::new();
        let mut ledger = self.ledger.lock();
        ledger.objects += 1;
        ledger.sites.add(access.place.host);
        if let Some(displaced) = self.table.insert(object) {
            ledger.count_out(&displaced);
            // Another variant made way. To the policy, one with the same id only changes its size.
            if displaced.head.id() != access.id {
                ledger.policy.remove(displaced.head.id());
            }
        }
        ledger.policy.admit(&access, arrival, &mut victims);
        let evicted: Vec<_> = victims
            .into_iter()
            .filter_map(|id| self.table.remove_if(id, |_| true))
            .collect();
        evicted.iter().for_each(|object| ledger.count_out(object));
        // Their memory is freed outside the lock.
        drop(ledger);
    }

    pub fn remove_if(&self, id: Id, doomed: impl Fn(&Object) -> bool) -> bool {
        let mut ledger = self.ledger.lock();
        let Some(removed) = self.table.remove_if(id, doomed) else {
            return false;
        };
        ledger.count_out(&removed);
        ledger.policy.remove(id);
        true
    }

    pub fn with_policy(&self, act: impl FnOnce(&mut dyn Policy)) {
        act(&mut *self.ledger.lock().policy);
    }

    pub fn holds_site(&self, site: Id) -> bool {
        self.ledger.lock().sites.contains(site)
    }

    pub fn usage(&self) -> MemoryUsage {
        let ledger = self.ledger.lock();
        let bytes = ledger.policy.usage();
        MemoryUsage {
            short_term: bytes.short_term,
            long_term: bytes.long_term,
            objects: ledger.objects,
        }
    }
}

impl Ledger {
    fn count_out(&mut self, object: &Object) {
        self.objects -= 1;
        self.sites.subtract(object.head.place.host);
    }
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;
    use crate::semantics::vary::Selector;
    use crate::store::object::example;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_is_held_is_what_is_counted_and_fits(
            kind in prop::sample::select(policy::Kind::value_variants()),
            steps in prop::collection::vec((0..4_u8, 0..24_u64, 0..9000_usize, 0..8_u8), 1..150),
        ) {
            let objective = policy::Objective::Balanced;
            let memory = Memory::new(&policy::Settings { kind, objective, capacity: 60_000, prefetching: true, promote_after: 2 });
            for (url, variant, size, action) in steps {
                let mut object = example(&format!("http://a/{url}"), "", vec![0; size * size / 9000]);
                object.head.selector = Selector([variant, 0]);
                let access = object.head.access(Id(1), &Default::default());
                match action {
                    0 => _ = memory.remove_if(access.id, |_| true),
                    1 => memory.insert(object.into(), access, Arrival::Prefetched),
                    _ => memory.insert(object.into(), access, Arrival::Requested),
                }

                let held: Vec<_> = memory.table.ids_where(None, |_| true).into_iter().filter_map(|id| memory.table.get(id)).collect();
                let usage = memory.usage();
                prop_assert_eq!(usage.objects, held.len() as u64);
                prop_assert_eq!(usage.short_term + usage.long_term, held.iter().map(|object| memory.cost(object)).sum::<u64>());
                prop_assert!(usage.short_term + usage.long_term <= 60_000);
                prop_assert_eq!(memory.holds_site(access.place.host), !held.is_empty());
            }
        }
    }
}
