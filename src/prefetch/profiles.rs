//! The request fields to prefetch with, so that the variant fetched is the one that the browser
//! will ask for.
//!
//! Any field may carry a credential, so only those on a short list are ever replayed.

use std::net::IpAddr;
use std::sync::Arc;

use hashlink::LruCache;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::acl::Principal;
use crate::base::traffic::{Destination, Id};
use crate::plan::Prefetch;
use crate::semantics::vary::is_impersonal;
use crate::telemetry::events::Started;
use crate::telemetry::profile::{LONGEST_VALUE, Profile};

const MAX_PROFILES: usize = 8192;
const MAX_VARIED_URLS: usize = 4096;
const MAX_VARIED_FIELDS: usize = 8;

/// What a client's own request for a URL would look like.
pub struct Likeness {
    pub client: Principal,
    pub headers: HeaderMap,
}

#[derive(Clone)]
struct Seen {
    client: Principal,
    profile: Arc<Profile>,
}

pub struct Profiles {
    /// By client and kind of request. Under `None` is the client's latest of any kind.
    latest: LruCache<(IpAddr, Option<Destination>), Seen, foldhash::fast::RandomState>,
    /// By URL, the fields that its response varies on, as they were last sent.
    varied: LruCache<Id, Vec<(HeaderName, HeaderValue)>>,
}

impl Default for Profiles {
    fn default() -> Self {
        Self {
            latest: LruCache::with_hasher(MAX_PROFILES, Default::default()),
            varied: LruCache::new(MAX_VARIED_URLS),
        }
    }
}

impl Profiles {
    pub fn note(&mut self, request: &Started) {
        let address = request.client.address;
        let seen = Seen {
            client: request.client,
            profile: request.profile.clone(),
        };
        // A video that is playing asks for no encoding, which says nothing of what its browser
        // takes otherwise.
        let is_same_program = |latest: &Seen| latest.profile.user_agent == seen.profile.user_agent;
        let is_playback = request.destination == Destination::Media
            && self
                .latest
                .get(&(address, None))
                .is_some_and(is_same_program);
        self.latest
            .insert((address, Some(request.destination)), seen.clone());
        if !is_playback {
            self.latest.insert((address, None), seen);
        }
    }

    pub fn note_varied(&mut self, url: Id, fields: &HeaderMap) {
        let mut kept = Vec::new();
        for (name, value) in fields {
            if kept.len() < MAX_VARIED_FIELDS
                && is_impersonal(name)
                && value.len() <= LONGEST_VALUE
                // A clone would keep the buffer of all the fields alive.
                && let Ok(copy) = HeaderValue::from_bytes(value.as_bytes())
            {
                kept.push((name.clone(), copy));
            }
        }
        self.varied.insert(url, kept);
    }

    /// `None` for a client that has not been seen lately.
    pub fn likeness(&mut self, planned: &Prefetch) -> Option<Likeness> {
        let latest = self.latest.peek(&(planned.client, None))?;
        let mut headers: HeaderMap = self
            .varied
            .get(&planned.id)
            .into_iter()
            .flatten()
            .cloned()
            .collect();
        let mut profile = Profile::clone(&latest.profile);
        match self
            .latest
            .peek(&(planned.client, Some(planned.destination)))
        {
            // One address may have several programs behind it. The one that has just asked is the
            // one to follow.
            Some(Seen {
                profile: same_kind, ..
            }) if same_kind.user_agent == profile.user_agent => {
                // Each kind of request has its own Accept, and browsers take video unencoded.
                profile.accept = same_kind.accept.clone();
                if planned.destination == Destination::Media {
                    profile.accept_encoding = same_kind.accept_encoding.clone();
                }
            }
            _ => {
                // This program has made no request of the kind, and another kind's Accept could
                // choose the wrong variant.
                let varied_on = headers.remove(header::ACCEPT);
                profile.accept = Some(varied_on.unwrap_or(HeaderValue::from_static("*/*")));
            }
        }
        profile.apply(&mut headers);
        Some(Likeness {
            client: latest.client,
            headers,
        })
    }

    /// Removes the clients that `is_forgotten` names, and gives their addresses.
    pub fn forget(&mut self, is_forgotten: impl Fn(IpAddr) -> bool) -> Vec<IpAddr> {
        let mut forgotten = Vec::new();
        self.latest.retain(|&(client, _), _| {
            if is_forgotten(client) {
                forgotten.push(client);
            }
            !is_forgotten(client)
        });
        forgotten
    }
}
