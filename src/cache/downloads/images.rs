//! The images that are held: each tag, and each manifest that no tag or index leads to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::Serialize;

use super::keys::{self, Kind, Target, Visibility};
use super::registry::repository_key;
use super::steps::{self, Step};
use super::survey::{Parts, Survey};
use crate::base::traffic::host_of;
use crate::semantics::url::Url;
use crate::services::{Digest, Endpoint, Image, Manifest, Platform, Reference, Repository};
use crate::store::Body;

/// Indexes may list indexes. This bounds the work for one image.
const MAX_MANIFESTS: usize = 1024;

#[derive(Debug, Serialize)]
pub struct StoredImage {
    #[serde(rename = "name")]
    pub image: Image,
    service: Option<String>,
    /// The newest that is held.
    pub digest: Digest,
    /// Those of an index whose manifests are held.
    pub platforms: BTreeSet<Platform>,
    pub is_public: bool,
    /// Whether all the blobs of at least one platform are held.
    is_complete: bool,
    #[serde(flatten)]
    pub(super) parts: Parts,
    /// All that it has stood for or lists.
    #[serde(skip)]
    pub manifests: BTreeSet<Digest>,
}

#[derive(Default)]
struct Lead {
    digests: Vec<Digest>,
    steps: BTreeSet<Arc<str>>,
    is_public: bool,
}

impl Survey<'_> {
    pub async fn images(&self) -> Vec<StoredImage> {
        let mut leads = BTreeMap::<_, Lead>::new();
        for key in self.listing.keys() {
            let Some((url, Kind::Step(visibility) | Kind::Manifest(visibility))) = keys::parse(key)
            else {
                continue;
            };
            let Some(Endpoint::Manifest(repository, reference)) =
                Url::parse(url).as_ref().and_then(Endpoint::of)
            else {
                continue;
            };
            let lead = leads.entry((repository, reference.clone())).or_default();
            lead.is_public |= visibility == Visibility::Public;
            match reference {
                Reference::Digest(digest) => lead.digests = vec![digest],
                Reference::Tag(_) => {
                    if let Some(Step::Tag { digests }) = self.step(key).await {
                        // The public step comes last in the listing, and its newest goes first.
                        lead.digests.splice(..0, digests);
                    }
                    lead.steps.insert(key.clone());
                }
            }
        }

        let mut images = Vec::new();
        let mut led_to = BTreeSet::new();
        // Tags come before digests, within a repository.
        for ((repository, reference), lead) in leads {
            if matches!(reference, Reference::Digest(digest) if led_to.contains(&(repository.clone(), digest)))
            {
                continue;
            }
            let Some(image) = self.image(&repository, reference.clone(), lead).await else {
                continue;
            };
            let is_other = |&&digest: &&Digest| reference != Reference::Digest(digest);
            let others = image.manifests.iter().filter(is_other);
            led_to.extend(others.map(|&digest| (repository.clone(), digest)));
            images.push(image);
        }
        // An index without a tag may have come after a manifest that it lists.
        images.retain(|StoredImage { image, .. }| match image.reference {
            Some(Reference::Digest(digest)) => {
                !led_to.contains(&(image.repository.clone(), digest))
            }
            _ => true,
        });
        images
    }

    /// `None` if none of its manifests is held.
    async fn image(
        &self,
        repository: &Repository,
        reference: Reference,
        lead: Lead,
    ) -> Option<StoredImage> {
        let mut parts = Parts::default();
        parts.steps = lead.steps;
        let mut newest = None;
        let mut platforms = BTreeSet::new();
        let mut manifests = BTreeSet::new();
        let mut is_complete = false;
        // Each with its platform, and the digest of the tag's that has led to it.
        let mut waiting: Vec<_> = lead
            .digests
            .iter()
            .rev()
            .map(|&it| (it, None, it))
            .collect();
        while let Some((digest, platform, root)) = waiting.pop() {
            if manifests.len() >= MAX_MANIFESTS || manifests.contains(&digest) {
                continue;
            }
            let Some(manifest) = self.add_manifest(&mut parts, repository, digest).await else {
                continue;
            };
            manifests.insert(digest);
            let is_of_newest = *newest.get_or_insert(root) == root;
            let is_runnable = platform.as_ref().is_none_or(Platform::is_known);
            let mut has_blobs = manifest.manifests.is_empty();
            for blob in manifest.blobs() {
                let target = Target::blob(repository, blob.digest, Visibility::Public);
                has_blobs &= self.add_body(&mut parts, &target).await == Some(true);
            }
            is_complete |= has_blobs && is_of_newest && is_runnable;
            platforms.extend(platform.filter(|_| is_runnable));
            let listed = manifest.manifests.into_iter();
            waiting.extend(listed.map(|listed| (listed.digest, listed.platform, root)));
        }
        let host = host_of(&repository.site);
        Some(StoredImage {
            image: Image {
                repository: repository.clone(),
                reference: Some(reference),
            },
            service: self
                .services
                .registry_at(host)
                .map(|service| service.name.clone()),
            digest: newest?,
            platforms,
            is_public: lead.is_public
                && self.listing.contains_key(&repository_key(repository).text),
            is_complete,
            parts,
            manifests,
        })
    }

    async fn add_manifest(
        &self,
        parts: &mut Parts,
        repository: &Repository,
        digest: Digest,
    ) -> Option<Manifest> {
        let id = Target::blob(repository, digest, Visibility::Public).id();
        let mut held = None;
        for visibility in [Visibility::Private, Visibility::Public] {
            let key = keys::manifest(repository, digest, visibility);
            if self.add(parts, &key.text, id).is_some() {
                held = Some(key);
            }
        }
        match &steps::find(&self.cache.store, &held?).await?.object.body {
            Body::Whole(body) => Some(Manifest::parse(body).unwrap_or_default()),
            Body::Sliced(_) => None,
        }
    }
}
