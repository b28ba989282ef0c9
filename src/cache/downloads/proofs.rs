//! Which stored bodies have been seen to match their digests, by version.

use hashlink::LruCache;
use parking_lot::Mutex;

const MAX_PROOFS: usize = 65_536;
/// Of those that read a body from the store only to hash it.
const MAX_PASSES: usize = 2;

pub struct Proofs {
    verified: Mutex<LruCache<u64, ()>>,
    passes: Mutex<Vec<u64>>,
}

/// Dropping it makes room for another.
pub struct Pass<'a> {
    proofs: &'a Proofs,
    version: u64,
}

impl Default for Proofs {
    fn default() -> Self {
        Self {
            verified: Mutex::new(LruCache::new(MAX_PROOFS)),
            passes: Mutex::default(),
        }
    }
}

impl Proofs {
    pub fn has(&self, version: u64) -> bool {
        self.verified.lock().get(&version).is_some()
    }

    pub fn add(&self, version: u64) {
        self.verified.lock().insert(version, ());
    }

    pub fn revoke(&self, version: u64) {
        self.verified.lock().remove(&version);
    }

    /// `None` if this body is being hashed already, or too many are. Its next reader tries again.
    pub fn begin_pass(&self, version: u64) -> Option<Pass<'_>> {
        let mut passes = self.passes.lock();
        if passes.len() >= MAX_PASSES || passes.contains(&version) {
            return None;
        }
        passes.push(version);
        Some(Pass {
            proofs: self,
            version,
        })
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        let mut passes = self.proofs.passes.lock();
        passes.retain(|&version| version != self.version);
    }
}
