//! Holds a body against the digest that names it.
//!
//! A reply that carries all of a body hashes it on the way, and its last bytes are sent only if it
//! matches. A body that arrives in ranges is hashed from the store once it is complete.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use tokio::task::spawn_blocking;
use tracing::Instrument;

use super::gaps::NoGaps;
use super::keys::Target;
use super::{held, steps};
use crate::cache::payload::Payload;
use crate::cache::request::CacheRequest;
use crate::cache::state::Cache;
use crate::services::{Digest, Hasher};
use crate::store::{BodyError, Content, Object, Purge};
use crate::telemetry::diagnostics::Redacted;

/// A reader has a range's last bytes a moment before they count as stored.
const SETTLING: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Verifier {
    pub cache: Arc<Cache>,
    pub request: Arc<CacheRequest>,
    pub target: Target,
    pub digest: Digest,
    pub object: Arc<Object>,
}

struct Hashing {
    verifier: Verifier,
    pieces: BoxStream<'static, Result<Bytes, BodyError>>,
    hasher: Hasher,
    left: Option<u64>,
    generation: Option<u64>,
}

/// Has the body hashed from the store when a reply is over, however it has ended.
struct Afterwards(Verifier);

impl Verifier {
    pub async fn check_whole(&self, body: Bytes) -> Result<(), BodyError> {
        let digest = spawn_blocking(move || Digest::of(&body)).await;
        self.judge(digest.map_err(|_| BodyError::Incomplete)?)
            .await?;
        self.cache.downloads.proofs.add(self.object.head.version);
        Ok(())
    }

    /// `is_all` if `body` is the whole of the object's.
    pub fn watch(self, body: Payload, is_all: bool) -> Payload {
        let Payload::Pieces { pieces, left } = body else {
            return body;
        };
        let afterwards = Afterwards(self.clone());
        let pieces = if is_all {
            let hashing = Hashing {
                generation: self.generation(),
                verifier: self,
                pieces,
                hasher: Hasher::default(),
                left,
            };
            stream::try_unfold(Some(Box::new(hashing)), Hashing::next).boxed()
        } else {
            pieces
        };
        let pieces = pieces.inspect(move |_| _ = &afterwards).boxed();
        Payload::Pieces { pieces, left }
    }

    fn generation(&self) -> Option<u64> {
        self.object.content().and_then(Content::generation)
    }

    /// Removes a body that does not match, from every node.
    async fn judge(&self, found: Digest) -> Result<(), BodyError> {
        if found == self.digest {
            return Ok(());
        }
        let key = &self.object.head.key.text;
        tracing::warn!(
            "{} came with the bytes of {found}, and is not kept",
            Redacted(key)
        );
        self.cache.store.purge(&Purge::Url(key.to_string())).await;
        Err(BodyError::WrongDigest)
    }

    /// `generation` is the body's when the hashing began.
    async fn conclude(&self, hasher: Hasher, generation: Option<u64>) -> Result<(), BodyError> {
        self.judge(hasher.finish()).await?;
        if generation.is_some() && generation == self.generation() {
            self.cache.downloads.proofs.add(self.object.head.version);
            held::publish(&self.cache, &self.request, &self.target, &self.object).await;
        }
        Ok(())
    }

    async fn hash_from_store(self) -> Option<()> {
        tokio::time::sleep(SETTLING).await;
        let Cache {
            store, downloads, ..
        } = &*self.cache;
        let (object, version) = (&self.object, self.object.head.version);
        if downloads.proofs.has(version) || !object.is_complete() {
            return None;
        }
        // It may have been removed since, for its digest too.
        let current = steps::find(store, &object.head.key).await?.object;
        let _pass =
            (current.head.version == version).then(|| downloads.proofs.begin_pass(version))??;
        let context = self.request.begin_fetch(store);
        let mut reader = store.reader(object, object.sliced()?, Box::new(NoGaps), context);
        let generation = self.generation();
        let mut hasher = Hasher::default();
        let mut rest = 0..object.length()?;
        while let Some(piece) = reader.next(&mut rest).await.ok()? {
            hasher.update(&piece);
            tokio::task::yield_now().await;
        }
        self.conclude(hasher, generation).await.ok()
    }
}

impl Hashing {
    /// The state is `None` once the verdict is in.
    async fn next(
        state: Option<Box<Self>>,
    ) -> Result<Option<(Bytes, Option<Box<Self>>)>, BodyError> {
        let Some(mut this) = state else {
            return Ok(None);
        };
        let piece = this.pieces.next().await.transpose()?;
        if let Some(piece) = &piece {
            this.hasher.update(piece);
            this.left = this
                .left
                .map(|left| left.saturating_sub(piece.len() as u64));
            if this.left != Some(0) {
                return Ok(Some((piece.clone(), Some(this))));
            }
        }
        let Self {
            verifier,
            hasher,
            generation,
            ..
        } = *this;
        verifier.conclude(hasher, generation).await?;
        Ok(piece.map(|piece| (piece, None)))
    }
}

impl Drop for Afterwards {
    fn drop(&mut self) {
        let verifier = self.0.clone();
        let is_proven = verifier
            .cache
            .downloads
            .proofs
            .has(verifier.object.head.version);
        if !is_proven && let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(verifier.hash_from_store().in_current_span());
        }
    }
}
