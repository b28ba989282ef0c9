//! The HTTPS sites at which the proxy cannot stand in for a client, and why.
//!
//! A browser may well get on with such a site, so its tunnels are not decrypted for a while.

use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;

use super::error::UpstreamError;
use crate::base::traffic::Id;
use crate::semantics::uncached::Uncached;
use crate::semantics::url::Url;

const MAX_SITES: usize = 4096;
/// The CONNECT that has found an obstacle must still see it, however short the setting.
const SHORTEST_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Obstacle {
    pub reason: Uncached,
    /// In words for the operator.
    pub cause: String,
    /// It may just as well be an outage, which a client would meet too.
    pub is_doubtful: bool,
}

impl Obstacle {
    pub fn new(reason: Uncached, cause: impl Into<String>) -> Self {
        Self {
            reason,
            cause: cause.into(),
            is_doubtful: false,
        }
    }

    /// `None` for a failure that a client would have met itself.
    pub fn of(failure: &UpstreamError) -> Option<Self> {
        let reason = match failure {
            UpstreamError::Certificate(_) => Uncached::UnverifiedOrigin,
            UpstreamError::Tls(_) | UpstreamError::HandshakeCut => Uncached::OriginTls,
            _ => return None,
        };
        Some(Self {
            is_doubtful: *failure == UpstreamError::HandshakeCut,
            ..Self::new(reason, failure.to_string())
        })
    }

    /// Also where one is optional, as the client may have one.
    pub(super) fn client_certificate() -> Self {
        Self::new(
            Uncached::ClientCertificate,
            "The server asks for a client certificate.",
        )
    }
}

/// With when each was last met.
pub struct Obstacles(Mutex<LruCache<Id, (Obstacle, Instant)>>);

impl Default for Obstacles {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_SITES)))
    }
}

impl Obstacles {
    pub fn note(&self, url: &Url, obstacle: Obstacle) {
        self.0
            .lock()
            .insert(Id::of(url.site()), (obstacle, Instant::now()));
    }

    pub fn met_within(&self, url: &Url, period: Duration) -> Option<Obstacle> {
        let mut sites = self.0.lock();
        let (obstacle, met) = sites.get(&Id::of(url.site()))?;
        (met.elapsed() < period.max(SHORTEST_PERIOD)).then(|| obstacle.clone())
    }

    /// Whether one has been met and not since been seen to be gone, however long ago.
    pub fn is_suspect(&self, url: &Url) -> bool {
        self.met_within(url, Duration::MAX).is_some()
    }

    /// For when the roots may have changed. What the sites ask for has not.
    pub fn forget_unverified(&self) {
        self.0
            .lock()
            .retain(|_, (obstacle, _)| obstacle.reason != Uncached::UnverifiedOrigin);
    }

    /// However long ago.
    pub(super) fn has_asked_for_certificate(&self, url: &Url) -> bool {
        let obstacle = self.met_within(url, Duration::MAX);
        obstacle.is_some_and(|obstacle| obstacle.reason == Uncached::ClientCertificate)
    }

    /// One has succeeded, with no certificate asked for. An alert after the handshake is not
    /// disproved
    /// by that, and runs its time.
    pub(super) fn note_handshake(&self, url: &Url) {
        let site = Id::of(url.site());
        let mut sites = self.0.lock();
        if let Some((obstacle, _)) = sites.peek(&site)
            && (obstacle.reason != Uncached::OriginTls || obstacle.is_doubtful)
        {
            sites.remove(&site);
        }
    }
}
