//! The URLs that a log shows to be safe to prefetch.

use std::cmp::Reverse;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::trace::{Request, Sharing, Trace};
use crate::base::traffic::{Destination, Millis};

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
    for request in requests
        .iter()
        .filter(|request| request.sharing != Sharing::Assumed)
    {
        sharing[request.url as usize] = request.sharing;
    }
    sharing
}

/// The most requested first. A URL asked for once is in no rule or cluster, unless `support` is 1.
pub fn most_requested(
    trace: &Trace,
    requests: &[Request],
    sharing: &[Sharing],
    support: u32,
) -> Vec<Shareable> {
    let mut uses: Vec<(u32, Option<&Request>)> = vec![(0, None); trace.urls.len()];
    for request in requests
        .iter()
        .filter(|request| sharing[request.url as usize] == Sharing::Shown)
    {
        let (count, latest) = &mut uses[request.url as usize];
        (*count, *latest) = (count.saturating_add(1), Some(request));
    }
    let mut uses: Vec<(u32, &Request)> = uses
        .into_iter()
        .filter_map(|(count, last)| Some((count, last?)))
        .collect();
    uses.retain(|(count, request)| *count >= support && is_fetchable(&trace.url(request).text));
    uses.sort_unstable_by_key(|(count, request)| (Reverse(*count), trace.url(request).id));
    let describe = |(_, request): (u32, &Request)| Shareable {
        url: Arc::from(&*trace.url(request).text),
        size: request.size,
        fetch_ms: request.fetch_ms,
        lifetime: request.lifetime(),
        destination: request.destination,
    };
    uses.into_iter().take(MOST_URLS).map(describe).collect()
}

/// A web server's log has paths alone, which name nothing that a proxy could fetch.
fn is_fetchable(url: &str) -> bool {
    url.len() <= LONGEST_URL && (url.starts_with("http://") || url.starts_with("https://"))
}
