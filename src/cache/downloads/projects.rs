//! The models, releases and modules that are held.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::keys::{self, Kind, Visibility};
use super::steps::{self, Step};
use super::survey::{Parts, Survey};
use crate::base::traffic::Id;
use crate::semantics::url::Url;
use crate::services::Role;
use crate::store::Key;

#[derive(Debug, Default, Serialize)]
pub struct Project {
    /// With its host.
    pub name: String,
    /// The service's word for it.
    kind: Option<String>,
    service: String,
    files: usize,
    is_public: bool,
    /// Whether each file that has been begun is whole.
    is_complete: bool,
    #[serde(flatten)]
    pub(super) parts: Parts,
}

impl Survey<'_> {
    pub async fn projects(&self) -> Vec<Project> {
        let mut projects = BTreeMap::new();
        for key in self.listing.keys() {
            let (url, visibility) = match keys::parse(key) {
                None => (&**key, None),
                Some((url, Kind::Step(visibility))) => (url, Some(visibility)),
                Some(_) => continue,
            };
            let Some(url) = Url::parse(url) else { continue };
            let Some((service, Role::File { name })) = self.services.classify(&url) else {
                continue;
            };
            if name.is_empty() {
                continue;
            }
            let name = format!("{}/{}", url.authority(), &url.path()[name]);
            let project = projects.entry(name.clone()).or_insert_with(|| Project {
                name,
                kind: service.service.kind.clone(),
                service: service.name.clone(),
                ..Project::default()
            });
            let is_held = match visibility {
                None => self.add_file(&mut project.parts, key),
                Some(_) => self.add_step(&mut project.parts, &url, key).await,
            };
            project.is_public |= is_held && visibility != Some(Visibility::Private);
            project.files = project.parts.keys.len();
        }
        for project in projects.values_mut() {
            project.is_complete = project
                .parts
                .keys
                .iter()
                .all(|key| self.listing[key].is_complete);
        }
        let all = projects.into_values();
        all.filter(|project| project.files > 0).collect()
    }

    fn add_file(&self, parts: &mut Parts, key: &Arc<str>) -> bool {
        self.add(parts, key, Id::of(key)).is_some()
    }

    /// Whether it leads to something that is held.
    async fn add_step(&self, parts: &mut Parts, url: &Url, key: &Arc<str>) -> bool {
        parts.steps.insert(key.clone());
        let Some(stored) = steps::read(&self.cache.store, &Key::new(key.clone())).await else {
            return false;
        };
        let mut is_held = false;
        for version in stored.versions() {
            is_held |= self.add_version(parts, url, version).await;
        }
        is_held
    }

    async fn add_version(&self, parts: &mut Parts, url: &Url, step: &Step) -> bool {
        if let Step::Download { target, .. } = step {
            return self.add_body(parts, target).await.is_some();
        }
        // A hub sends a small file's client on to a URL that does not name the model.
        let Some(to) = step.location(url) else {
            return false;
        };
        parts
            .steps
            .insert(keys::step(to.as_str(), Visibility::Public).text);
        self.add_file(parts, to.text())
    }
}
