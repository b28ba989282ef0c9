//! The URLs that a log shows to be safe to prefetch.
//!
//! Only their text enters a model whole. Rules name objects by hash, so no private URL can be
//! fetched from one.

use std::cmp::Reverse;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::trace::{Request, Sharing, Trace};
use crate::base::traffic::{Destination, Millis};

/// In bytes. A longer URL is never prefetched.
pub const LONGEST_URL: usize = 2048;
const MOST_URLS: usize = 16_384;

/// A URL that gave a shareable, cacheable 200 to a GET.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shareable {
    pub url: Arc<str>,
    pub size: u64,
    /// 0 where unknown.
    pub fetch_ms: u32,
    pub lifetime: Option<Millis>,
    pub destination: Destination,
}

/// Where a URL stands at the end of a log. A line that says nothing does not undo one that did.
pub fn sharing_by_url(trace: &Trace, requests: &[Request]) -> Vec<Sharing> {
    let mut sharing = vec![Sharing::Assumed; trace.urls.len()];
    for request in requests {
        if request.sharing != Sharing::Assumed {
            sharing[request.url as usize] = request.sharing;
        }
    }
    sharing
}

#[derive(Clone, Copy)]
struct Popularity<'a> {
    requests: u32,
    latest: &'a Request,
}

/// The most requested first. A URL asked for once is in no rule or cluster, unless `support` is 1.
pub fn most_requested(
    trace: &Trace,
    requests: &[Request],
    sharing: &[Sharing],
    support: u32,
) -> Vec<Shareable> {
    let mut by_url: Vec<Option<Popularity>> = vec![None; trace.urls.len()];
    for request in requests {
        let url = request.url as usize;
        if sharing[url] == Sharing::Shown {
            let earlier = by_url[url].map_or(0, |known| known.requests);
            by_url[url] = Some(Popularity {
                requests: earlier.saturating_add(1),
                latest: request,
            });
        }
    }
    let mut ranked: Vec<Popularity> = by_url.into_iter().flatten().collect();
    ranked.retain(|url| url.requests >= support && is_fetchable(&trace.url(url.latest).text));
    ranked.sort_unstable_by_key(|url| (Reverse(url.requests), trace.url(url.latest).id));
    let describe = |Popularity { latest, .. }| Shareable {
        url: Arc::from(&*trace.url(latest).text),
        size: latest.size,
        fetch_ms: latest.fetch_ms,
        lifetime: latest.lifetime(),
        destination: latest.destination,
    };
    ranked.into_iter().take(MOST_URLS).map(describe).collect()
}

/// A web server's log has paths alone, which name nothing that a proxy could fetch.
fn is_fetchable(url: &str) -> bool {
    url.len() <= LONGEST_URL && (url.starts_with("http://") || url.starts_with("https://"))
}
