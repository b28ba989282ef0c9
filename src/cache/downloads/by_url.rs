//! The keys under which a service keeps what a URL gives.

use indexmap::IndexSet;

use super::keys::{self, Target, Visibility};
use super::steps::{self, Step};
use super::{files, held};
use crate::cache::state::Cache;
use crate::semantics::url::Url;
use crate::services::{Catalog, Endpoint, Reference, Role};
use crate::store::Key;

const VISIBILITIES: [Visibility; 2] = [Visibility::Public, Visibility::Private];

impl Cache {
    /// Those of the bodies and manifests that it leads to.
    pub async fn body_keys(&self, url: &Url, services: &Catalog) -> Vec<Key> {
        let Some((service, role)) = services.classify(url) else {
            return Vec::new();
        };
        let mut found = Vec::new();
        let mut targets = Vec::new();
        let mut manifests = |repository, digest| {
            found.extend(
                VISIBILITIES.map(|visibility| keys::manifest(repository, digest, visibility)),
            );
        };
        match &role {
            Role::Mirror { key } => return vec![Key::new(key.as_str().into())],
            Role::Registry(Endpoint::Blob(repository, digest)) => {
                targets.push(Target::blob(repository, *digest, Visibility::Public));
            }
            Role::Registry(Endpoint::Manifest(repository, Reference::Digest(digest))) => {
                manifests(repository, *digest);
            }
            Role::Signed { unsigned } => {
                targets.push(files::signed_target(service, unsigned, Visibility::Public));
                targets.extend(self.downloads.grant_for(url).map(|grant| grant.target));
            }
            Role::Registry(_) | Role::Token | Role::File { .. } => {
                for key in Self::step_keys(url) {
                    match (
                        steps::read(&self.store, &key).await.map(|it| it.step),
                        &role,
                    ) {
                        (Some(Step::Download { target, .. }), _) => targets.push(target),
                        (
                            Some(Step::Tag { digests }),
                            Role::Registry(Endpoint::Manifest(repository, _)),
                        ) => {
                            digests
                                .into_iter()
                                .for_each(|digest| manifests(repository, digest));
                        }
                        _ => {}
                    }
                }
            }
        }
        for target in targets {
            let aliased = held::by_alias(&self.store, &target).await;
            found.extend(aliased.map(|found| found.object.head.key.clone()));
            found.extend(target.site_key());
            found.push(target.scope_key());
        }
        let distinct: IndexSet<_> = found.into_iter().map(|key| key.text).collect();
        distinct.into_iter().map(Key::new).collect()
    }

    /// Those of what is kept of its own answer.
    pub fn step_keys(url: &Url) -> [Key; 2] {
        VISIBILITIES.map(|visibility| keys::step(url.as_str(), visibility))
    }
}
