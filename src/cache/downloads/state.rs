//! What is remembered of downloads in memory alone. Losing any of it costs a request or a hashing.

use std::sync::Arc;

use hashlink::LruCache;
use parking_lot::Mutex;

use super::keys::Target;
use super::proofs::Proofs;
use super::savings::Savings;
use super::tokens::Tokens;
use crate::base::traffic::Millis;
use crate::semantics::url::Url;
use crate::services::Digest;

const MAX_GRANTS: usize = 4096;

pub struct Downloads {
    pub(super) tokens: Tokens,
    pub(super) proofs: Proofs,
    pub(super) savings: Arc<Savings>,
    /// By the digest of the signed URL.
    grants: Mutex<LruCache<Digest, Grant>>,
}

/// What a redirect that we saw has said of the signed URL that it leads to.
#[derive(Clone)]
pub struct Grant {
    pub target: Target,
    pub at: Millis,
}

impl Default for Downloads {
    fn default() -> Self {
        Self {
            tokens: Tokens::default(),
            proofs: Proofs::default(),
            savings: Arc::default(),
            grants: Mutex::new(LruCache::new(MAX_GRANTS)),
        }
    }
}

impl Downloads {
    pub(super) fn note_grant(&self, signed: &Url, grant: Grant) {
        self.grants.lock().insert(name_of(signed), grant);
    }

    pub(super) fn grant_for(&self, signed: &Url) -> Option<Grant> {
        self.grants.lock().get(&name_of(signed)).cloned()
    }
}

/// Clients spell some characters of a Location in their own way, escaped or not.
fn name_of(signed: &Url) -> Digest {
    let mut name = Vec::new();
    for parameter in signed.as_str().split(['?', '&']) {
        let decoded: Vec<_> = percent_encoding::percent_decode_str(parameter).collect();
        name.extend(decoded.len().to_le_bytes());
        name.extend(decoded);
    }
    Digest::of(&name)
}
