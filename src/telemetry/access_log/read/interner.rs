//! Stores each URL and each client once, and gives the index by which a request refers to it.
//!
//! All text is cleaned on the way in, so a trace holds no credentials and only printable ASCII.

use std::borrow::Cow;
use std::fmt::Write;
use std::net::IpAddr;
use std::ops::Range;

use foldhash::HashMap;

use crate::base::traffic::{Id, split_url};
use crate::learn::trace::{Client, Request, Trace, Url, address_of};

pub struct Interner<'a> {
    is_excluded: &'a dyn Fn(IpAddr) -> bool,
    urls: Vec<Url>,
    url_indexes: HashMap<Id, u32>,
    clients: Vec<Client>,
    /// By name as logged, and by address. `None` is an excluded client.
    client_indexes: HashMap<Id, Option<u32>>,
    /// The commonest site in a web server's referrers, which will be its own.
    own_site: MajorityVote,
}

impl<'a> Interner<'a> {
    pub fn new(is_excluded: &'a dyn Fn(IpAddr) -> bool) -> Self {
        Self {
            is_excluded,
            urls: Vec::new(),
            url_indexes: HashMap::default(),
            clients: Vec::new(),
            client_indexes: HashMap::default(),
            own_site: MajorityVote::default(),
        }
    }

    pub fn url(&mut self, url: &str) -> u32 {
        let url = clean_url(url);
        *self.url_indexes.entry(Id::of(&url)).or_insert_with(|| {
            self.urls.push(Url::new(url.into()));
            self.urls.len() as u32 - 1
        })
    }

    /// The referrer of a request for `url`, without its query.
    pub fn referrer(&mut self, referrer: &str, url: &str) -> Option<u32> {
        let (site, path) = split_url(referrer);
        if !url.starts_with('/') {
            return Some(self.url(&referrer[..site.len() + path.len()]));
        }
        // A web server logs paths alone. Its own referrers must become paths to match them, and
        // others match nothing.
        let site = Id::of(site);
        self.own_site.cast(site);
        (self.own_site.leader == site).then(|| self.url(path))
    }

    /// `None` for an excluded client.
    pub fn client(&mut self, name: &str) -> Option<u32> {
        let name_id = Id::of(name);
        if let Some(&index) = self.client_indexes.get(&name_id) {
            return index;
        }
        // The name is new, but it may be another spelling of a known address.
        let client = Client::new(&clean_url(name));
        let index = *self.client_indexes.entry(client.id).or_insert_with(|| {
            if (self.is_excluded)(client.address) {
                return None;
            }
            self.clients.push(client);
            Some(self.clients.len() as u32 - 1)
        });
        self.client_indexes.insert(name_id, index);
        index
    }

    /// It stores nothing.
    pub fn is_excluded(&self, client: &str) -> bool {
        (self.is_excluded)(address_of(client))
    }

    pub fn url_count(&self) -> usize {
        self.urls.len()
    }

    /// `requests` hold indexes that this interner gave.
    pub fn into_trace(self, requests: Vec<Request>) -> Trace {
        debug_assert!(requests.iter().all(|request| {
            (request.url as usize) < self.urls.len()
                && (request.client as usize) < self.clients.len()
        }));
        Trace {
            urls: self.urls,
            clients: self.clients,
            requests,
        }
    }
}

/// Boyer and Moore's: whatever has more than half of the votes so far is the leader.
#[derive(Default)]
struct MajorityVote {
    leader: Id,
    lead: u32,
}

impl MajorityVote {
    fn cast(&mut self, candidate: Id) {
        if candidate == self.leader || self.lead == 0 {
            self.leader = candidate;
            self.lead = self.lead.saturating_add(1);
        } else {
            self.lead -= 1;
        }
    }
}

/// As the proxy logs a URL: without credentials, and with bytes outside printable ASCII
/// percent-encoded.
fn clean_url(url: &str) -> Cow<'_, str> {
    let credentials = credentials(url).unwrap_or(0..0);
    if credentials.is_empty() && url.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Cow::Borrowed(url);
    }
    let before = url[..credentials.start].bytes();
    let after = url[credentials.end..].bytes();
    let mut clean = String::new();
    for byte in before.chain(after) {
        if byte.is_ascii_graphic() {
            clean.push(byte.into());
        } else {
            _ = write!(clean, "%{byte:02X}");
        }
    }
    Cow::Owned(clean)
}

/// Where `user:password@` stands in a URL.
fn credentials(url: &str) -> Option<Range<usize>> {
    let (site, _) = split_url(url);
    let at_sign = site.rfind('@')?;
    let start = site[..at_sign].find("//")? + 2;
    Some(start..at_sign + 1)
}
