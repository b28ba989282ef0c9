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
        let mut earlier = self
            .manifests_for(repository, reference, self.visibility())
            .await;
        earlier.retain(|stored| stored.digest != digest);
        if earlier.len() >= MAX_DIGESTS {
            // Versions that were only looked at must not push out the one that can be pulled.
            let fullest = self.fullest(repository, &earlier).await;
            let last = MAX_DIGESTS - 2;
            earlier.swap(last, fullest.max(last));
        }
        let digests = std::iter::once(digest)
            .chain(earlier.iter().map(|stored| stored.digest))
            .take(MAX_DIGESTS)
            .collect();
        let key = keys::step(&repository.manifest_url(reference), self.visibility());
        self.write_step(key, Step::Tag { digests }, source).await;
    }

    /// Of a tag's manifests, the one to serve while the registry cannot be asked.
    pub async fn best_of(
        &self,
        repository: &Repository,
        mut copies: Vec<StoredManifest>,
    ) -> StoredManifest {
        if copies.iter().any(|copy| self.accepts(copy)) {
            copies.retain(|copy| self.accepts(copy));
        }
        let fullest = match copies.len() {
            1 => 0,
            _ => self.fullest(repository, &copies).await,
        };
        copies.swap_remove(fullest)
    }

    /// The index of the newest among those that can be pulled for the most platforms. A client does
    /// not say which it wants.
    async fn fullest(&self, repository: &Repository, copies: &[StoredManifest]) -> usize {
        let mut counts = Vec::new();
        for copy in copies {
            counts.push(self.whole_images(repository, &copy.body).await);
        }
        let most = counts.iter().max();
        counts.iter().position(|it| Some(it) == most).unwrap_or(0)
    }

    fn accepts(&self, stored: &StoredManifest) -> bool {
        let fields = stored.found.object.head.fields.unpack();
        let stored_type = media_type(&fields).unwrap_or_default().as_bytes();
        let mut accepted = members(&self.request.headers, &header::ACCEPT).peekable();
        accepted.peek().is_none()
            || accepted.any(|range| range.starts_with(stored_type) || range.starts_with(b"*/*"))
    }

    /// How many of the images that it is or lists have all their blobs here.
    async fn whole_images(&self, repository: &Repository, body: &[u8]) -> usize {
        let manifest = Manifest::parse(body).unwrap_or_default();
        if manifest.manifests.is_empty() {
            return self.has_blobs(repository, &manifest).await.into();
        }
        let mut count = 0;
        for image in manifest.images() {
            let finding = self.find_manifest(repository, image.digest, Visibility::Public);
            if let Some(stored) = finding.await {
                let listed = Manifest::parse(&stored.body).unwrap_or_default();
                count += usize::from(self.has_blobs(repository, &listed).await);
            }
        }
        count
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
