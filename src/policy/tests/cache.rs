//! A store that obeys a policy, for objects known by name. Lists of names are separated by spaces.

use std::collections::BTreeMap;

use crate::base::traffic::Id;
use crate::policy::{Access, Arrival, Kind, Objective, Policy, Settings, build};

/// A policy, and what a store that obeys it would hold.
pub struct Cache {
    pub policy: Box<dyn Policy>,
    pub held: BTreeMap<Id, u64>,
}

/// A name that starts with `preferred` is of a preferred host.
pub fn access(name: &str, size: u64) -> Access {
    let id = Id::of(name);
    Access {
        id,
        url: id,
        size,
        fetch_ms: 100,
        preferred: name.starts_with("preferred"),
        ..Access::default()
    }
}

impl Cache {
    pub fn new(kind: Kind, capacity: u64) -> Self {
        Self::with(Settings {
            kind,
            objective: Objective::Balanced,
            capacity,
            prefetching: false,
            promote_after: 2,
        })
    }

    pub fn with(settings: Settings) -> Self {
        Self {
            policy: build(&settings),
            held: BTreeMap::new(),
        }
    }

    pub fn admit(&mut self, name: &str, size: u64, arrival: Arrival) {
        let mut victims = Vec::new();
        self.held.insert(Id::of(name), size);
        self.policy
            .admit(&access(name, size), arrival, &mut victims);
        for victim in &victims {
            assert!(self.held.remove(victim).is_some(), "a victim was not held");
        }
    }

    /// `size` applies only to the objects that are not held yet.
    pub fn request(&mut self, names: &str, size: u64) {
        for name in names.split(' ') {
            match self.held.get(&Id::of(name)) {
                Some(&size) => self.policy.hit(&access(name, size)),
                None => self.admit(name, size, Arrival::Requested),
            }
        }
    }

    /// Requests objects once each, as a crawler would.
    pub fn scan(&mut self, objects: u32, size: u64) {
        for number in 0..objects {
            self.request(&format!("once{number}"), size);
        }
    }

    pub fn holds(&self, name: &str) -> bool {
        self.held.contains_key(&Id::of(name))
    }
}
