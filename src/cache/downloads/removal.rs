//! The keys that a purge of an image, a model or a release has to cover.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::keys;
use super::registry::repository_key;
use super::survey::{Parts, Survey};
use crate::cache::state::Cache;
use crate::services::{Catalog, Image, Reference};

impl Cache {
    /// What the named images, model or release use, and nothing else does. `None` if the name
    /// covers nothing that is held. Bodies come first and tags last, so that a purge which is cut
    /// short can be repeated.
    pub async fn keys_only_of(&self, name: &str, services: &Catalog) -> Option<Vec<Arc<str>>> {
        let survey = Survey::new(self, services).await;
        let wanted = name.parse::<Image>().ok();
        let mut doomed: Vec<Parts> = Vec::new();
        let mut kept = BTreeSet::new();
        let mut sort = |parts: Parts, is_doomed: bool| match is_doomed {
            true => doomed.push(parts),
            false => kept.extend(parts.keys),
        };
        let mut is_image = false;
        for mut stored in survey.images().await {
            let by_digest = Image {
                reference: Some(Reference::Digest(stored.digest)),
                ..stored.image.clone()
            };
            let is_doomed = wanted
                .as_ref()
                .is_some_and(|wanted| wanted.covers(&stored.image) || wanted.covers(&by_digest));
            if wanted
                .as_ref()
                .is_some_and(|wanted| wanted.reference.is_none())
            {
                stored
                    .parts
                    .steps
                    .insert(repository_key(&stored.image.repository).text);
            }
            is_image |= is_doomed;
            sort(stored.parts, is_doomed);
        }
        for project in survey.projects().await {
            // Its host may be left out, unless the name is then an image's.
            let is_short_name = !is_image
                && project
                    .name
                    .split_once('/')
                    .is_some_and(|(_, rest)| rest == name);
            sort(project.parts, project.name == name || is_short_name);
        }

        let (mut bodies, mut manifests, mut steps) = (Vec::new(), Vec::new(), Vec::new());
        for parts in &doomed {
            for key in parts.keys.difference(&kept) {
                bodies.extend(parts.aliases.get(key).cloned());
                match keys::parse(key) {
                    Some((_, keys::Kind::Manifest(_))) => manifests.push(key.clone()),
                    _ => bodies.push(key.clone()),
                }
            }
            steps.extend(parts.steps.iter().cloned());
        }
        (!doomed.is_empty()).then(|| [bodies, manifests, steps].concat())
    }
}
