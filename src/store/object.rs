//! A stored response.
//!
//! An object never changes. A revalidation makes a new one, which shares the old one's body.

use std::ops::RangeInclusive;
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode, header};
use hyper::ext::ReasonPhrase;

use super::body::Content;
use super::directory::SliceDirectory;
use super::packed::PackedFields;
use crate::base::cpu_cache;
use crate::base::header_case::HeaderCase;
use crate::base::host_set::HostList;
use crate::base::traffic::{Id, Place, Source, host_of};
use crate::policy::Access;
use crate::semantics::coding::{self, Coding};
use crate::semantics::freshness::Freshness;
use crate::semantics::signature;
use crate::semantics::vary::{self, Codings, Selector};

/// Responses to one URL that a tier keeps, for different values of the fields in their Vary.
pub(super) const MAX_VARIANTS: usize = 16;

pub struct Object {
    pub head: Head,
    pub body: Body,
}

#[derive(Clone)]
pub enum Body {
    Whole(Bytes),
    /// Still arriving, on disk, or held only in part.
    Sliced(Arc<SlicedBody>),
}

/// A body in extents, with what the tiers know of it.
pub struct SlicedBody {
    pub content: Arc<Content>,
    /// Set once the disk has taken the body.
    pub(super) directory: OnceLock<SliceDirectory>,
    /// On disk. It decides when the body returns to memory.
    pub(super) times_found: AtomicU32,
}

impl SlicedBody {
    pub(super) fn new(content: Content) -> Self {
        Self {
            content: Arc::new(content),
            directory: OnceLock::new(),
            times_found: AtomicU32::new(0),
        }
    }
}

#[derive(Clone)]
pub struct Head {
    pub key: Key,
    /// Stands for the request fields that chose this response (RFC 9111 §4.1).
    pub selector: Selector,
    /// Tells this body from every other that the URL has had. Revalidation keeps it.
    pub version: u64,
    pub status: StatusCode,
    /// `None` where the origin gave the usual phrase for the status.
    pub reason: Option<ReasonPhrase>,
    pub fields: PackedFields,
    pub header_case: Option<Arc<HeaderCase>>,
    pub freshness: Freshness,
    /// Who sent it. It is served only to clients that may reach that address themselves.
    pub source: Source,
    /// What a miss would cost again, which the policies weigh.
    pub fetch_ms: u32,
    pub is_page: bool,
    pub place: Place,
}

/// What responses are stored under: a URL, after the rules that merge URLs. One with a fragment,
/// which no request has, is a name of the cache's own making.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    pub text: Arc<str>,
    pub id: Id,
}

impl Key {
    pub fn new(text: Arc<str>) -> Self {
        Self {
            id: Id::of(&text),
            text,
        }
    }

    /// Whether the shared tier may hear of it. Of the cache's own names, only a public body's
    /// fragment starts with its digest.
    pub(super) fn may_leave_node(&self) -> bool {
        match self.text.split_once('#') {
            Some((_, fragment)) => fragment.starts_with("sha256:"),
            None => !signature::is_signed(&self.text),
        }
    }
}

/// The ids of one URL's variants differ only in these bits, so they can be found from the URL
/// alone. Ids may collide: whoever finds an object compares its whole key and selector.
const VARIANT_BITS: u64 = 0xffff;

/// Every id that a variant of the same URL could have.
pub(super) fn family(id: Id) -> RangeInclusive<Id> {
    Id(id.0 & !VARIANT_BITS)..=Id(id.0 | VARIANT_BITS)
}

pub(super) fn variant_id(url: Id, selector: Selector) -> Id {
    Id(url.0 ^ (selector.0[0] & VARIANT_BITS))
}

impl Head {
    /// Of this variant, by which the tiers and their policies know it.
    pub fn id(&self) -> Id {
        variant_id(self.key.id, self.selector)
    }

    /// Whether it is a download or a package, whose key the disk's index holds in memory.
    pub(super) fn is_listed(&self) -> bool {
        self.freshness.outlasts_outages || self.key.text.contains('#')
    }

    /// By the key and Vary alone. Freshness and access are for the caller to judge.
    pub fn answers(&self, key: &Key, request: &HeaderMap) -> bool {
        self.key == *key
            && (self.selector == Selector::ANY
                || self.selector == self.selector_for(request, Codings::Any)
                    && self.has_coding_for(request)
                || self.selector == self.selector_for(request, Codings::AsAsked))
    }

    /// Whether this client can take the body as it is, or decoded.
    fn has_coding_for(&self, request: &HeaderMap) -> bool {
        !self.needs_decoding_for(request)
            || coding::allows_decoding(request)
                && coding::decodable(&self.key.text, &self.fields.unpack()).is_some()
    }

    pub fn needs_decoding_for(&self, request: &HeaderMap) -> bool {
        let mut codings = self
            .fields
            .lines(header::CONTENT_ENCODING)
            .filter_map(Coding::named);
        codings.any(|coding| !coding.is_accepted_by(request))
    }

    /// Whether it was stored for all values of Accept-Encoding, and not for this request's.
    pub fn stands_in_for(&self, request: &HeaderMap) -> bool {
        self.selector != self.selector_for(request, Codings::AsAsked)
    }

    /// The request fields that this response varies on.
    pub fn varies_on(&self) -> impl Iterator<Item = HeaderName> {
        vary::names_in(self.fields.lines(header::VARY))
    }

    /// Whether only the client that fetched it could ask for this variant.
    pub fn is_per_client(&self) -> bool {
        self.selector != Selector::ANY && !self.varies_on().all(|name| vary::is_impersonal(&name))
    }

    /// The same for two copies of which one could be revalidated by the other's ETag or date.
    pub fn validator_hash(&self) -> Option<u64> {
        let first = |name| self.fields.lines(name).next();
        first(header::ETAG)
            .or_else(|| first(header::LAST_MODIFIED))
            .map(twox_hash::XxHash3_64::oneshot)
    }

    /// Of the variant that `request` would get, if it varies as this one does.
    pub fn selector_for(&self, request: &HeaderMap, codings: Codings) -> Selector {
        Selector::by_names(self.varies_on(), request, codings)
    }

    /// Its size is left for each tier to fill in.
    pub(super) fn access(&self, client: Id, preferred_hosts: &HostList) -> Access {
        Access {
            id: self.id(),
            url: self.key.id,
            place: self.place,
            client,
            size: 0,
            fetch_ms: self.fetch_ms,
            is_page: self.is_page,
            preferred: !preferred_hosts.is_empty()
                && preferred_hosts.matches(host_of(&self.key.text)),
        }
    }
}

impl Object {
    /// `None` while a body of unstated length is still arriving.
    pub fn length(&self) -> Option<u64> {
        match &self.body {
            Body::Whole(bytes) => Some(bytes.len() as u64),
            Body::Sliced(sliced) => sliced.content.length(),
        }
    }

    pub fn is_complete(&self) -> bool {
        self.content().is_none_or(Content::is_complete)
    }

    pub fn bytes_held(&self) -> u64 {
        match &self.body {
            Body::Whole(bytes) => bytes.len() as u64,
            Body::Sliced(sliced) => sliced.content.bytes_held(),
        }
    }

    pub fn sliced(&self) -> Option<&Arc<SlicedBody>> {
        match &self.body {
            Body::Whole(_) => None,
            Body::Sliced(sliced) => Some(sliced),
        }
    }

    pub fn content(&self) -> Option<&Content> {
        self.sliced().map(|sliced| &*sliced.content)
    }

    /// Has the processor fetch all that a hit will read.
    pub(super) fn warm(&self) {
        cpu_cache::warm(self);
        cpu_cache::warm(&*self.head.key.text);
        self.head.fields.warm();
        if let Body::Whole(bytes) = &self.body {
            cpu_cache::warm(&bytes[..]);
        }
    }

    /// True across revalidations, and false for a body that was fetched anew.
    pub(super) fn has_body_of(&self, other: &Self) -> bool {
        self.head.version == other.head.version
    }

    /// The heap that this takes in the memory tiers, as the allocator counts it.
    pub fn footprint(&self) -> u64 {
        /// The headers of shared buffers, and the object's place in the table of URLs.
        const PER_OBJECT: u64 = 150;
        let Head {
            key,
            fields,
            header_case,
            ..
        } = &self.head;
        let body = self.length().unwrap_or(0) as usize;
        // An `Arc` has 16 bytes of counts in front of its content.
        let blocks = [
            size_of::<Self>() + 16,
            key.text.len() + 16,
            fields.overhead(),
            fields.text_length(),
            body,
        ];
        blocks.into_iter().map(allocated).sum::<u64>()
            + PER_OBJECT
            + header_case.as_ref().map_or(0, HeaderCase::unshared_bytes)
    }
}

/// The system's allocator puts a word before each block, and aligns the next.
fn allocated(bytes: usize) -> u64 {
    (bytes + 8).next_multiple_of(16) as u64
}

#[cfg(test)]
pub(super) fn example(url: &str, fields: &str, body: impl Into<Bytes>) -> Object {
    let head = Head {
        key: Key::new(url.into()),
        selector: Selector::ANY,
        version: fastrand::u64(1..),
        status: StatusCode::OK,
        reason: None,
        fields: PackedFields::of(&crate::semantics::testing::fields(fields)),
        header_case: None,
        freshness: Freshness::default(),
        source: Source::Origin(std::net::Ipv4Addr::LOCALHOST.into()),
        fetch_ms: 7,
        is_page: false,
        place: Place::of(url),
    };
    Object {
        head,
        body: Body::Whole(body.into()),
    }
}
