//! Remembers the sites that have lately kept a request waiting in vain, so that each part of a page
//! need not wait as long before its stale copy stands in.

use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::base::clock;
use crate::base::traffic::{Id, Millis};
use crate::semantics::url::Url;
use crate::upstream::UpstreamError;

/// How long an origin has to answer while a stale copy could stand in.
const STALE_TIMEOUT: Duration = Duration::from_secs(10);
/// The same, once it has just failed to.
const OUTAGE_TIMEOUT: Duration = Duration::from_millis(250);
/// After this, a request gives the site the full `STALE_TIMEOUT` again.
const REMEMBERED_FOR: Millis = 30_000;
const MAX_SITES: usize = 1024;

/// Until when each site counts as down.
pub struct Outages(Mutex<LruCache<Id, Millis>>);

impl Default for Outages {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_SITES)))
    }
}

impl Outages {
    /// How long to wait for this URL's origin before a stale copy stands in.
    pub fn stale_timeout(&self, url: &Url) -> Duration {
        match self.0.lock().peek(&Id::of(url.site())) {
            Some(&until) if clock::now() < until => OUTAGE_TIMEOUT,
            _ => STALE_TIMEOUT,
        }
    }

    /// `began` is when the request that met `failure` was sent.
    pub fn note(&self, url: &Url, failure: &UpstreamError, began: Millis) {
        use UpstreamError::{ConnectTimeout, Dns, DnsTimeout, ResponseTimeout};
        let now = clock::now();
        // A miss of the short timeout must not renew the outage, or a slow origin would never
        // get its full time again.
        let was_long = Duration::from_millis(now.saturating_sub(began)) > 4 * OUTAGE_TIMEOUT;
        if was_long
            && matches!(
                failure,
                ResponseTimeout | ConnectTimeout | DnsTimeout(_) | Dns(_)
            )
        {
            self.0
                .lock()
                .insert(Id::of(url.site()), now + REMEMBERED_FOR);
        }
    }
}
