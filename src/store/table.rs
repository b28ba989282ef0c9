//! Objects in memory, found by URL.
//!
//! A URL has at most one object for each id and `MAX_VARIANTS` in all, the oldest first.

use std::sync::Arc;

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use http::HeaderMap;
use smallvec::SmallVec;

use super::object::{Key, MAX_VARIANTS, Object, family};
use crate::base::traffic::Id;

/// Most URLs have one, which then takes no further trip to memory.
type Variants = SmallVec<[Arc<Object>; 2]>;

/// Keyed by the first id of a URL's family, so one lookup gives all its variants.
#[derive(Default)]
pub struct Table(DashMap<Id, Variants, foldhash::fast::RandomState>);

impl Table {
    /// The most recent of the variants that suit the request.
    pub fn select(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Object>> {
        let variants = self.0.get(family(key.id).start())?;
        variants
            .iter()
            .rev()
            .inspect(|object| object.warm())
            .find(|object| object.head.answers(key, request))
            .cloned()
    }

    /// Oldest first.
    pub fn variants(&self, key: &Key) -> Vec<Arc<Object>> {
        let variants = self.0.get(family(key.id).start());
        variants
            .iter()
            .flat_map(|all| all.iter())
            .filter(|object| object.head.key == *key)
            .cloned()
            .collect()
    }

    pub fn get(&self, id: Id) -> Option<Arc<Object>> {
        self.0
            .get(family(id).start())?
            .iter()
            .find(|object| object.head.id() == id)
            .cloned()
    }

    pub fn any_variant(&self, url: Id, wanted: impl Fn(&Object) -> bool) -> bool {
        self.0
            .get(family(url).start())
            .is_some_and(|variants| variants.iter().any(|object| wanted(object)))
    }

    /// Returns the object that this pushes out: the one with its id, or the oldest of too many
    /// variants.
    pub fn insert(&self, object: Arc<Object>) -> Option<Arc<Object>> {
        let id = object.head.id();
        let mut variants = self.0.entry(*family(id).start()).or_default();
        let same = variants.iter().position(|other| other.head.id() == id);
        let oldest = (variants.len() >= MAX_VARIANTS).then_some(0);
        let displaced = same.or(oldest).map(|at| variants.remove(at));
        variants.push(object);
        debug_assert!(variants.len() <= MAX_VARIANTS);
        displaced
    }

    /// Puts `object` in the place of the one with the same body, if that is still here.
    pub fn replace(&self, object: &Arc<Object>) {
        if let Some(mut variants) = self.0.get_mut(family(object.head.key.id).start())
            && let Some(old) = variants.iter_mut().find(|old| old.has_body_of(object))
        {
            *old = object.clone();
        }
    }

    pub fn remove_if(&self, id: Id, doomed: impl Fn(&Object) -> bool) -> Option<Arc<Object>> {
        let Entry::Occupied(mut entry) = self.0.entry(*family(id).start()) else {
            return None;
        };
        let at = entry
            .get()
            .iter()
            .position(|object| object.head.id() == id && doomed(object))?;
        let removed = entry.get_mut().remove(at);
        if entry.get().is_empty() {
            entry.remove();
        }
        Some(removed)
    }

    /// With `url`, only the variants of that URL are looked at.
    pub fn ids_where(&self, url: Option<Id>, wanted: impl Fn(&Object) -> bool) -> Vec<Id> {
        let mut ids = Vec::new();
        let mut gather = |variants: &Variants| {
            let objects = variants.iter().filter(|object| wanted(object));
            ids.extend(objects.map(|object| object.head.id()));
        };
        match url {
            Some(url) => {
                if let Some(variants) = self.0.get(family(url).start()) {
                    gather(&variants);
                }
            }
            None => self.0.iter().for_each(|variants| gather(&variants)),
        }
        ids
    }
}

/// How many objects a tier holds of each site.
#[derive(Default)]
pub struct SiteCounts(foldhash::HashMap<Id, u32>);

impl SiteCounts {
    pub fn add(&mut self, site: Id) {
        *self.0.entry(site).or_default() += 1;
    }

    pub fn subtract(&mut self, site: Id) {
        match self.0.get_mut(&site) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.0.remove(&site)),
        }
    }

    pub fn contains(&self, site: Id) -> bool {
        self.0.contains_key(&site)
    }
}
