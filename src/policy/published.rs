//! The two tiers of Baskaran and Kalaiarasan: `svm-lru`, `svm-lfu`, `bayes-lru` and
//! `neuro-fuzzy-lru`.
//!
//! Misses and prefetches enter the short-term tier, which has two thirds of the capacity. An object
//! whose count passes a threshold moves to the long-term tier. There each hit classifies it: class
//! 1 (it will be requested again) goes to the top, class 0 to the bottom, and eviction takes from
//! the bottom.
//!
//! An object is in one tier at most, and `residents` lists exactly those of the short-term tier.

use std::sync::Arc;

use foldhash::HashMap;

use super::interface::{Access, Arrival, Policy, Usage};
use super::queue::Queue;
use super::settings::{HISTORY_RECORDS, Settings};
use super::window::Window;
use crate::base::traffic::Id;
use crate::learn::Model;
use crate::learn::features;
use crate::learn::history::{History, Record};
use crate::learn::horizons::{self, Horizons};

#[derive(Clone, Copy)]
pub enum Classifier {
    Svm,
    Bayes,
    NeuroFuzzy,
}

/// An object of the short-term tier.
struct Resident {
    size: u64,
    /// Since it entered the tier.
    requests: u32,
}

pub struct Published {
    classifier: Classifier,
    promote_after: u32,
    short_term: Box<dyn Policy>,
    residents: HashMap<Id, Resident>,
    /// The front is the bottom.
    long_term: Queue,
    long_capacity: u64,
    history: History,
    window: Window,
    horizons: Horizons,
    /// The classifiers of the horizon nearest to `window`.
    fitted: Option<horizons::Published>,
}

impl Published {
    /// `short_term` builds that tier's own policy for a capacity.
    pub fn new(
        settings: &Settings,
        classifier: Classifier,
        short_term: fn(u64) -> Box<dyn Policy>,
    ) -> Self {
        let long_capacity = settings.capacity / 3;
        Self {
            classifier,
            promote_after: settings.promote_after,
            short_term: short_term(settings.capacity - long_capacity),
            residents: HashMap::default(),
            long_term: Queue::default(),
            long_capacity,
            history: History::new(HISTORY_RECORDS),
            window: Window::new(settings.capacity),
            horizons: Horizons::default(),
            fitted: None,
        }
    }

    fn count(&mut self, access: &Access) -> Record {
        if self.window.count(access.size) {
            self.choose_classifiers();
        }
        self.history
            .count_kept(access.id, access.client, access.place)
    }

    fn choose_classifiers(&mut self) {
        self.fitted = self.horizons.published(self.window.requests()).cloned();
    }

    /// Without a model every object is of class 1, which makes the long-term tier an LRU.
    fn is_class_one(&self, access: &Access, record: &Record) -> bool {
        let Some(fitted) = &self.fitted else {
            return true;
        };
        if access.preferred {
            return true;
        }
        let features = features::basic(record, &access.traits());
        let logit = match self.classifier {
            Classifier::Svm => fitted.svm.logit(&features),
            Classifier::Bayes => fitted.bayes.logit(&features),
            Classifier::NeuroFuzzy => fitted.neuro_fuzzy.logit(&features),
        };
        logit >= 0.0
    }

    /// A promotion only moves bytes between the tiers. The next admission brings the long-term tier
    /// back to size.
    fn promote_if_due(&mut self, access: &Access) {
        let Some(resident) = self.residents.get_mut(&access.id) else {
            return;
        };
        resident.requests = resident.requests.saturating_add(1);
        let is_due = resident.requests > self.promote_after || access.preferred;
        if is_due && resident.size <= self.long_capacity {
            self.long_term.push(access.id, resident.size, ());
            self.short_term.remove(access.id);
            self.residents.remove(&access.id);
        } else {
            self.short_term.hit(access);
        }
    }

    fn admit_to_short_term(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        let resident = self.residents.entry(access.id).or_insert(Resident {
            size: 0,
            requests: u32::from(arrival == Arrival::Requested),
        });
        resident.size = access.size;
        let earlier = victims.len();
        // A request has been counted by now, and the tier's own policy must not count it again.
        self.short_term.admit(access, Arrival::Restored, victims);
        for victim in &victims[earlier..] {
            let resident = self.residents.remove(victim);
            debug_assert!(resident.is_some());
        }
    }
}

impl Policy for Published {
    fn hit(&mut self, access: &Access) {
        let record = self.count(access);
        self.promote_if_due(access);
        if self.long_term.move_to_back(access.id) && !self.is_class_one(access, &record) {
            self.long_term.move_to_front(access.id);
        }
    }

    fn admit(&mut self, access: &Access, arrival: Arrival, victims: &mut Vec<Id>) {
        if arrival == Arrival::Requested {
            self.hit(access);
        }
        // A new version of a long-term object keeps its tier, if it still fits there.
        if self.long_term.remove(access.id).is_some() && access.size <= self.long_capacity {
            self.long_term.push(access.id, access.size, ());
        } else {
            self.admit_to_short_term(access, arrival, victims);
        }
        while self.long_term.bytes() > self.long_capacity {
            victims.extend(self.long_term.pop_id());
        }
    }

    fn evict(&mut self) -> Option<Id> {
        let Some(victim) = self.short_term.evict() else {
            return self.long_term.pop_id();
        };
        self.residents.remove(&victim);
        Some(victim)
    }

    fn remove(&mut self, id: Id) {
        self.short_term.remove(id);
        self.residents.remove(&id);
        self.long_term.remove(id);
    }

    fn usage(&self) -> Usage {
        Usage {
            short_term: self.short_term.usage().short_term,
            long_term: self.long_term.bytes(),
        }
    }

    fn set_model(&mut self, model: &Arc<Model>) {
        self.horizons = model.horizons.clone();
        self.choose_classifiers();
    }
}
