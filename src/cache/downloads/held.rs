//! Finds the stored body that a request is for.

use std::sync::Arc;

use http::HeaderMap;

use super::exchange::Exchange;
use super::keys::{Target, Visibility};
use super::steps::{self, Step};
use crate::base::traffic::split_url;
use crate::cache::request::CacheRequest;
use crate::cache::state::Cache;
use crate::store::{Found, Key, Object, Store};

#[derive(Clone)]
pub struct Held {
    pub found: Found,
    pub is_public: bool,
    /// It came from another site, whose bytes must not be mixed with this one's.
    pub is_foreign: bool,
}

impl Held {
    pub fn object(&self) -> &Arc<Object> {
        &self.found.object
    }

    pub fn can_stand_in(&self) -> bool {
        self.is_public && self.object().is_complete()
    }
}

impl Exchange<'_> {
    /// A whole copy goes before a part.
    pub async fn find_body(&self, target: &Target) -> Option<Held> {
        let mut candidates = Vec::new();
        let aliased = by_alias(&self.cache.store, target).await;
        if let Some(found) = aliased.filter(|found| self.may_have(found)) {
            let is_foreign = split_url(&found.object.head.key.text).0 != target.site();
            if found.object.is_complete() {
                self.cache.downloads.proofs.add(found.object.head.version);
            }
            if found.object.is_complete() || !is_foreign {
                candidates.push(Held {
                    found,
                    is_public: true,
                    is_foreign,
                });
            }
        }
        for (key, is_public) in [(target.site_key(), true), (Some(target.scope_key()), false)] {
            if candidates.iter().any(|held| held.object().is_complete()) {
                break;
            }
            if let Some(key) = key
                && let Some(found) = self.find(&key).await
            {
                candidates.push(Held {
                    found,
                    is_public,
                    is_foreign: false,
                });
            }
        }
        candidates
            .into_iter()
            .min_by_key(|held| !held.object().is_complete())
    }

    /// A public body that another node has fetched from the same site.
    pub async fn find_shared_body(&self, target: &Target) -> Option<Held> {
        let store = &self.cache.store;
        let key = target.site_key().filter(|key| store.shares(key))?;
        let found = store.find_shared(&key, &HeaderMap::new(), None).await?;
        self.may_have(&found).then_some(Held {
            found,
            is_public: true,
            is_foreign: false,
        })
    }
}

/// The public, verified copy.
pub async fn by_alias(store: &Arc<Store>, target: &Target) -> Option<Found> {
    let Step::Alias { key, version } = steps::read(store, &target.alias_key()).await?.step else {
        return None;
    };
    let found = steps::find(store, &Key::new(key)).await?;
    (found.object.head.version == version).then_some(found)
}

/// Lets everyone find a body that the origin has given to this request, if that makes it public.
/// The caller has checked its digest.
pub async fn publish(cache: &Cache, request: &CacheRequest, target: &Target, object: &Object) {
    if target.visibility == Visibility::Public {
        let alias = Step::Alias {
            key: object.head.key.text.clone(),
            version: object.head.version,
        };
        let source = object.head.source;
        steps::write(&cache.store, request, target.alias_key(), alias, source).await;
    }
}
