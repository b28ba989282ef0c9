//! The two tiers of Baskaran and Kalaiarasan: `svm-lru`, `svm-lfu`, `bayes-lru` and `neuro-fuzzy-lru`.

use std::sync::Arc;

use foldhash::HashMap;

use super::queue::Queue;
use super::window::Window;
use super::{Access, Arrival, HISTORY_RECORDS, Policy, Settings, Usage};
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

pub struct Published {
    classifier: Classifier,
    promote_after: u32,
    short_term: Box<dyn Policy>,
    /// The size and count of each object in the short-term tier.
    waiting: HashMap<Id, (u64, u32)>,
    /// The front is the bottom.
    long_term: Queue,
    long_capacity: u64,
    history: History,
    window: Window,
    horizons: Horizons,
    fitted: Option<horizons::Published>,
}

impl Published {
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
            waiting: HashMap::default(),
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
        let Some(fitted) = self.fitted.as_ref().filter(|_| !access.preferred) else {
            return true;
        };
        let features = features::basic(record, &access.traits());
        let logit = match self.classifier {
            Classifier::Svm => fitted.svm.logit(&features),
            Classifier::Bayes => fitted.bayes.logit(&features),
            Classifier::NeuroFuzzy => fitted.neuro_fuzzy.logit(&features),
        };
        logit >= 0.0
    }

    /// A promotion only moves bytes between the tiers. The next admission brings the long-term tier back to size.
    fn promote_if_due(&mut self, access: &Access) {
        let Some((size, count)) = self.waiting.get_mut(&access.id) else {
            return;
        };
        *count = count.saturating_add(1);
        if (*count > self.promote_after || access.preferred) && *size <= self.long_capacity {
            self.long_term.push(access.id, *size, ());
            self.short_term.remove(access.id);
            self.waiting.remove(&access.id);
        } else {
            self.short_term.hit(access);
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
        if self.long_term.remove(access.id).is_some() && access.size <= self.long_capacity {
            self.long_term.push(access.id, access.size, ());
        } else {
            let first_count = u32::from(arrival == Arrival::Requested);
            self.waiting.entry(access.id).or_insert((0, first_count)).0 = access.size;
            let earlier = victims.len();
            self.short_term.admit(access, Arrival::Restored, victims);
            victims[earlier..]
                .iter()
                .for_each(|victim| _ = self.waiting.remove(victim));
        }
        while self.long_term.bytes() > self.long_capacity {
            victims.extend(self.long_term.pop().map(|(id, ..)| id));
        }
    }

    fn evict(&mut self) -> Option<Id> {
        let victim = self
            .short_term
            .evict()
            .inspect(|victim| _ = self.waiting.remove(victim));
        victim.or_else(|| self.long_term.pop().map(|(id, ..)| id))
    }

    fn remove(&mut self, id: Id) {
        self.short_term.remove(id);
        self.waiting.remove(&id);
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
