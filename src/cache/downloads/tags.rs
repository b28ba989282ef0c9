//! The stored manifests that a tag or a digest leads to.

use bytes::Bytes;
use http::header;

use super::exchange::Exchange;
use super::keys::{self, Target, Visibility};
use super::steps::Step;
use crate::base::traffic::Source;
use crate::semantics::fields::{media_type, members};
use crate::services::{Digest, Manifest, Reference, Repository};
use crate::store::{Body, Found};

/// For one tag.
const MAX_DIGESTS: usize = 4;

#[derive(Clone)]
pub struct StoredManifest {
    pub digest: Digest,
    pub visibility: Visibility,
    pub found: Found,
    pub body: Bytes,
}

impl Exchange<'_> {
    /// Those that are stored, newest first.
    pub async fn manifests_for(
        &self,
        repository: &Repository,
        reference: &Reference,
        visibility: Visibility,
    ) -> Vec<StoredManifest> {
        let digests = match reference {
            Reference::Digest(digest) => vec![*digest],
            Reference::Tag(_) => {
                let key = keys::step(&repository.manifest_url(reference), visibility);
                match self.read_step(&key).await.map(|stored| stored.step) {
                    Some(Step::Tag { digests }) => digests,
                    _ => Vec::new(),
                }
            }
        };
        let mut stored = Vec::new();
        for digest in digests {
            stored.extend(self.find_manifest(repository, digest, visibility).await);
        }
        stored
    }

    pub async fn find_manifest(
        &self,
        repository: &Repository,
        digest: Digest,
        visibility: Visibility,
    ) -> Option<StoredManifest> {
        let found = self
            .find(&keys::manifest(repository, digest, visibility))
            .await?;
        let Body::Whole(body) = found.object.body.clone() else {
            return None;
        };
        Some(StoredManifest {
            digest,
            visibility,
            found,
            body,
        })
    }

    pub async fn note_tag(
        &self,
        repository: &Repository,
        reference: &Reference,
        digest: Digest,
        source: Source,
    ) {
        if matches!(reference, Reference::Digest(_)) {
            return;
        }
        let earlier = self
            .manifests_for(repository, reference, self.visibility())
            .await;
        let earlier = earlier
            .iter()
            .map(|stored| stored.digest)
            .filter(|&other| other != digest);
        let digests = [digest]
            .into_iter()
            .chain(earlier)
            .take(MAX_DIGESTS)
            .collect();
        let key = keys::step(&repository.manifest_url(reference), self.visibility());
        self.write_step(key, Step::Tag { digests }, source).await;
    }

    /// Of a tag's manifests, the newest whose layers are here, or else the newest.
    pub async fn best_of(
        &self,
        repository: &Repository,
        mut copies: Vec<StoredManifest>,
    ) -> StoredManifest {
        copies.sort_by_key(|copy| !self.accepts(copy));
        for copy in copies.iter().filter(|copy| self.accepts(copy)) {
            if copies.len() == 1 || self.can_be_pulled(repository, &copy.body).await {
                return copy.clone();
            }
        }
        copies.swap_remove(0)
    }

    fn accepts(&self, stored: &StoredManifest) -> bool {
        let fields = stored.found.object.head.fields.unpack();
        let stored_type = media_type(&fields).unwrap_or_default().as_bytes();
        let mut accepted = members(&self.request.headers, &header::ACCEPT).peekable();
        accepted.peek().is_none()
            || accepted.any(|range| range.starts_with(stored_type) || range.starts_with(b"*/*"))
    }

    /// Whether it, or an image that it lists, has all its blobs here.
    async fn can_be_pulled(&self, repository: &Repository, body: &[u8]) -> bool {
        let manifest = Manifest::parse(body).unwrap_or_default();
        for image in manifest.images() {
            if let Some(stored) = self
                .find_manifest(repository, image.digest, Visibility::Public)
                .await
                && self
                    .has_blobs(
                        repository,
                        &Manifest::parse(&stored.body).unwrap_or_default(),
                    )
                    .await
            {
                return true;
            }
        }
        manifest.manifests.is_empty() && self.has_blobs(repository, &manifest).await
    }

    async fn has_blobs(&self, repository: &Repository, manifest: &Manifest) -> bool {
        for blob in manifest.blobs() {
            let target = Target::blob(repository, blob.digest, Visibility::Public);
            if !self
                .find_body(&target)
                .await
                .is_some_and(|held| held.can_stand_in())
            {
                return false;
            }
        }
        true
    }
}
