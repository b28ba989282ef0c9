//! The versions that a lasting URL has stood for.
//!
//! A client may learn of a new one without fetching it. The one before it must then still install
//! in an outage, and still be listed and purged under its name.

use super::exchange::Exchange;
use super::keys::{self, Visibility};
use super::steps::{self, Step, StoredStep};
use crate::base::traffic::Source;
use crate::store::Key;

const MAX_EARLIER: usize = 8;

impl Exchange<'_> {
    pub async fn write_version(&self, key: Key, step: Step, source: Source) {
        let store = &self.cache.store;
        let mut earlier = Vec::new();
        match steps::read(store, &key).await {
            Some(old) if old.is_recent_copy_of(&step) => {
                return store.touch(old.found.object, self.request.client_id());
            }
            Some(old) if old.step == step => earlier = old.earlier,
            Some(old) => {
                for version in old.versions().filter(|it| !is_same_version(it, &step)) {
                    if earlier.len() < MAX_EARLIER && self.leads_to_held(version).await {
                        earlier.push(version.clone());
                    }
                }
            }
            None => {}
        }
        steps::write_with_earlier(store, self.request, key, step, earlier, source).await;
    }

    /// The newest, unless that is a redirect to what is not held and an earlier one is.
    pub async fn usable_version(&self, stored: &StoredStep) -> Step {
        let is_redirect = matches!(stored.step, Step::Download { .. })
            || stored.step.location(&self.request.url).is_some();
        if is_redirect && !stored.earlier.is_empty() {
            for version in stored.versions() {
                if self.leads_to_held(version).await {
                    return version.clone();
                }
            }
        }
        stored.step.clone()
    }

    /// It follows one redirect to another lasting URL, as from "latest" to a release.
    async fn leads_to_held(&self, step: &Step) -> bool {
        let Some(to) = step.location(&self.request.url) else {
            return self.has_body(step).await;
        };
        let variants = self
            .cache
            .store
            .variants(&Key::new(to.text().clone()))
            .await;
        if variants.iter().any(|found| found.object.is_complete()) {
            return true;
        }
        let key = keys::step(to.as_str(), Visibility::Public);
        match self.read_step(&key).await {
            Some(next) => self.has_body(&next.step).await,
            None => false,
        }
    }

    async fn has_body(&self, step: &Step) -> bool {
        let Step::Download { target, .. } = step else {
            return false;
        };
        let held = self.find_body(target).await;
        held.is_some_and(|held| held.object().is_complete())
    }
}

/// A model's file keeps its body through most commits, which change only the redirect's fields.
fn is_same_version(one: &Step, other: &Step) -> bool {
    match (one, other) {
        (Step::Download { target: one, .. }, Step::Download { target: other, .. }) => one == other,
        _ => one == other,
    }
}
