//! One look at all that is stored of downloads, from which an inventory is made.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;

use super::held;
use super::keys::Target;
use super::steps::{self, Step};
use crate::base::traffic::Id;
use crate::cache::state::Cache;
use crate::services::Catalog;
use crate::store::{Holding, Key, Listing};

pub struct Survey<'a> {
    pub cache: &'a Cache,
    pub services: &'a Catalog,
    pub listing: Listing,
}

/// What an image or a model takes, whether or not others use it too.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Parts {
    bytes: u64,
    saved_bytes: u64,
    /// Of its bodies and manifests.
    #[serde(skip)]
    pub keys: BTreeSet<Arc<str>>,
    /// The alias of each body that has one.
    #[serde(skip)]
    pub aliases: BTreeMap<Arc<str>, Arc<str>>,
    /// Of the steps that lead to it alone.
    #[serde(skip)]
    pub steps: BTreeSet<Arc<str>>,
    #[serde(skip)]
    counted: BTreeSet<Id>,
}

impl<'a> Survey<'a> {
    pub async fn new(cache: &'a Cache, services: &'a Catalog) -> Self {
        let listing = cache.store.list().await;
        Self {
            cache,
            services,
            listing,
        }
    }

    pub async fn step(&self, key: &Arc<str>) -> Option<Step> {
        let stored = steps::read(&self.cache.store, &Key::new(key.clone())).await?;
        Some(stored.step)
    }

    /// `None` if nothing is held under `key`. `id` is what its hits are counted under.
    pub fn add(&self, parts: &mut Parts, key: &Arc<str>, id: Id) -> Option<Holding> {
        let holding = *self.listing.get(key)?;
        if parts.keys.insert(key.clone()) {
            parts.bytes += holding.bytes;
        }
        if parts.counted.insert(id) {
            parts.saved_bytes += self.cache.downloads.savings.of_part(id);
        }
        Some(holding)
    }

    /// Adds every copy that a request for `target` could find. `None` if there is none, and else
    /// whether one is complete.
    pub async fn add_body(&self, parts: &mut Parts, target: &Target) -> Option<bool> {
        let own = target.site_key().into_iter().chain([target.scope_key()]);
        let mut keys: Vec<_> = own.map(|key| key.text).collect();
        let alias = target.alias_key().text;
        if self.listing.contains_key(&alias)
            && let Some(found) = held::by_alias(&self.cache.store, target).await
        {
            let key = found.object.head.key.text.clone();
            parts.aliases.insert(key.clone(), alias);
            keys.push(key);
        }
        let held = keys
            .iter()
            .filter_map(|key| self.add(parts, key, target.id()));
        held.map(|holding| holding.is_complete).max()
    }
}
