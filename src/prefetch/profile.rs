//! The request fields to prefetch with, so that the variant fetched is the one that the browser will ask for.

use std::net::IpAddr;
use std::sync::Arc;

use hashlink::LruCache;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::Started;
use crate::base::traffic::{Destination, Id};
use crate::proxy::Identity;

const MAX_PROFILES: usize = 8192;
const MAX_VARIED: usize = 4096;
const LONGEST_VALUE: usize = 512;
const NEGOTIATED: [HeaderName; 4] = [
    header::USER_AGENT,
    header::ACCEPT_ENCODING,
    header::ACCEPT_LANGUAGE,
    header::ACCEPT,
];

/// What a browser says of itself.
pub struct Profile([Option<HeaderValue>; 4]);

impl Profile {
    pub fn of(request: &HeaderMap) -> Self {
        Self(NEGOTIATED.map(|name| HeaderValue::from_bytes(kept(request, &name)?.as_bytes()).ok()))
    }

    pub fn describes(&self, request: &HeaderMap) -> bool {
        NEGOTIATED
            .iter()
            .zip(&self.0)
            .all(|(name, value)| kept(request, name) == value.as_ref())
    }
}

fn kept<'a>(request: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    request
        .get(name)
        .filter(|value| value.len() <= LONGEST_VALUE)
}

/// Any field may carry a credential, so of the others that a response varies on, only these are ever replayed.
fn is_impersonal(name: &HeaderName) -> bool {
    let name = name.as_str();
    matches!(
        name,
        "origin" | "save-data" | "dnt" | "dpr" | "width" | "viewport-width" | "x-requested-with"
    ) || ["accept", "sec-ch-", "sec-fetch-"]
        .iter()
        .any(|prefix| name.starts_with(prefix))
}

/// With whether the client was trusted.
type Seen = (Arc<Profile>, bool);

pub struct Profiles {
    /// By client and kind of request. Under `None` is the client's latest of any kind.
    latest: LruCache<(IpAddr, Option<Destination>), Seen, foldhash::fast::RandomState>,
    varied: LruCache<Id, Vec<(HeaderName, HeaderValue)>>,
}

impl Default for Profiles {
    fn default() -> Self {
        Self {
            latest: LruCache::with_hasher(MAX_PROFILES, Default::default()),
            varied: LruCache::new(MAX_VARIED),
        }
    }
}

impl Profiles {
    pub fn note(&mut self, request: &Started) {
        // A video that is playing asks for no encoding, which says nothing of what its browser takes otherwise.
        let is_same_program = |(latest, _): &Seen| latest.0[0] == request.profile.0[0];
        let is_aside = request.destination == Destination::Media
            && self
                .latest
                .get(&(request.client, None))
                .is_some_and(is_same_program);
        for kind in [Some(request.destination)]
            .into_iter()
            .chain((!is_aside).then_some(None))
        {
            self.latest.insert(
                (request.client, kind),
                (request.profile.clone(), request.is_trusted),
            );
        }
    }

    pub fn note_varied(&mut self, url: Id, fields: &HeaderMap) {
        let safe = fields
            .iter()
            .filter(|(name, value)| is_impersonal(name) && value.len() <= LONGEST_VALUE)
            .take(8);
        let copy = |(name, value): (&HeaderName, &HeaderValue)| {
            Some((name.clone(), value.as_bytes().try_into().ok()?))
        };
        self.varied.insert(url, safe.filter_map(copy).collect());
    }

    /// `None` for a client that has not been seen lately.
    pub fn request_for(
        &mut self,
        client: IpAddr,
        url: Id,
        destination: Destination,
    ) -> Option<(Identity, HeaderMap)> {
        let (latest, is_trusted) = self.latest.peek(&(client, None))?.clone();
        let mut fields: HeaderMap = self
            .varied
            .get(&url)
            .into_iter()
            .flatten()
            .cloned()
            .collect();
        // One address may have several programs behind it. The one that has just asked is the one to follow.
        let same_kind = self
            .latest
            .peek(&(client, Some(destination)))
            .map(|(profile, _)| profile);
        let same_kind = same_kind.filter(|profile| profile.0[0] == latest.0[0]);
        let [agent, encoding, language, _] = latest.0.clone();
        // Browsers take video unencoded, and each kind of request has its own Accept.
        let encoding = same_kind
            .filter(|_| destination == Destination::Media)
            .map_or(encoding, |media| media.0[1].clone());
        let accept = match same_kind {
            Some(profile) => profile.0[3].clone(),
            None => fields
                .remove(header::ACCEPT)
                .or(Some(HeaderValue::from_static("*/*"))),
        };
        for (name, value) in NEGOTIATED
            .into_iter()
            .zip([agent, encoding, language, accept])
        {
            match value {
                Some(value) => fields.insert(name, value),
                None => fields.remove(name),
            };
        }
        Some((
            Identity {
                address: client,
                is_trusted,
            },
            fields,
        ))
    }

    /// Removes the clients that `is_forgotten` names, and gives their addresses.
    pub fn forget(&mut self, is_forgotten: impl Fn(IpAddr) -> bool) -> Vec<IpAddr> {
        let keys: Vec<_> = self
            .latest
            .iter()
            .map(|(key, _)| *key)
            .filter(|&(client, _)| is_forgotten(client))
            .collect();
        keys.into_iter()
            .filter(|key| self.latest.remove(key).is_some())
            .map(|(client, _)| client)
            .collect()
    }
}
