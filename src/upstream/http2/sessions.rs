//! The open connections of all sites, and who is making the next one.
//!
//! Requests that come together share one handshake, unless their site is known to speak HTTP/1,
//! where each needs a connection of its own and waiting would gain nothing.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hashlink::LruCache;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::session::{Applicant, Session, Slot};
use crate::base::traffic::Id;

const MAX_SESSIONS: usize = 1024;
const MAX_HTTP1_SITES: usize = 4096;
/// Long enough for a visit, after which a site that has been mended gets another chance.
const HTTP1_REQUIRED_FOR: Duration = Duration::from_secs(600);

pub struct Sessions(Mutex<Table>);

struct Table {
    /// The oldest is first, so that later ones fall idle when the load drops.
    by_key: HashMap<Id, Vec<Entry>>,
    count: usize,
    /// Cancelled when the handshake has ended, however it went.
    handshakes: HashMap<Id, CancellationToken>,
    http1_sites: LruCache<Id, Http1>,
}

struct Entry {
    /// In full, as two keys may have one id.
    key: Box<str>,
    session: Arc<Session>,
}

#[derive(Clone, Copy)]
enum Http1 {
    /// In the last handshake.
    Chosen,
    /// By HTTP_1_1_REQUIRED, although the site offers HTTP/2.
    Required { since: Instant },
}

/// What a request that has found no connection is to do.
pub enum Turn<'a> {
    Connect(Option<Handshake<'a>>),
    Wait(CancellationToken),
}

/// Others wait until this is dropped.
pub struct Handshake<'a> {
    sessions: &'a Sessions,
    key: Id,
}

impl Default for Sessions {
    fn default() -> Self {
        Self(Mutex::new(Table {
            by_key: HashMap::default(),
            count: 0,
            handshakes: HashMap::default(),
            http1_sites: LruCache::new(MAX_HTTP1_SITES),
        }))
    }
}

impl Sessions {
    pub fn admit(
        &self,
        key: &str,
        applicant: Applicant,
        lifetime: Duration,
        is_permitted: impl Fn(SocketAddr) -> bool,
    ) -> Option<Slot> {
        let table = self.0.lock();
        let mut entries = table.by_key.get(&Id::of(key))?.iter();
        entries.find_map(|entry| {
            let session = &entry.session;
            let suits =
                *entry.key == *key && session.is_open(lifetime) && is_permitted(session.peer);
            suits.then(|| session.admit(applicant))?
        })
    }

    /// In a full table it serves only the request that has made it.
    pub fn add(&self, key: &str, session: Arc<Session>) {
        let mut table = self.0.lock();
        table.http1_sites.remove(&Id::of(key));
        if table.count < MAX_SESSIONS {
            table.count += 1;
            let entry = Entry {
                key: key.into(),
                session,
            };
            table.by_key.entry(Id::of(key)).or_default().push(entry);
        }
    }

    pub fn turn(&self, key: &str, applicant: Applicant) -> Turn<'_> {
        let mut key = Id::of(key);
        let mut table = self.0.lock();
        if table.http1_sites.get(&key).is_some() {
            return Turn::Connect(None);
        }
        // Another client's new connection would not take this request.
        if applicant.is_link_narrow {
            key.0 ^= Id::of_client(applicant.owner.client).0;
        }
        if let Some(running) = table.handshakes.get(&key) {
            return Turn::Wait(running.clone());
        }
        table.handshakes.insert(key, CancellationToken::new());
        Turn::Connect(Some(Handshake {
            sessions: self,
            key,
        }))
    }

    pub fn note_http1_chosen(&self, key: &str) {
        self.0.lock().http1_sites.insert(Id::of(key), Http1::Chosen);
    }

    pub fn note_http1_required(&self, key: &str) {
        let required = Http1::Required {
            since: Instant::now(),
        };
        self.0.lock().http1_sites.insert(Id::of(key), required);
    }

    pub fn is_http1_required(&self, key: &str) -> bool {
        match self.0.lock().http1_sites.peek(&Id::of(key)) {
            Some(Http1::Required { since }) => since.elapsed() < HTTP1_REQUIRED_FOR,
            _ => false,
        }
    }

    /// Forgets the connections that take no more requests. Each closes with its last stream.
    pub fn sweep(&self, lifetime: Duration) {
        let Table { by_key, count, .. } = &mut *self.0.lock();
        by_key.retain(|_, entries| {
            entries.retain(|entry| entry.session.is_open(lifetime));
            !entries.is_empty()
        });
        *count = by_key.values().map(Vec::len).sum();
    }
}

impl Drop for Handshake<'_> {
    fn drop(&mut self) {
        if let Some(ended) = self.sessions.0.lock().handshakes.remove(&self.key) {
            ended.cancel();
        }
    }
}
