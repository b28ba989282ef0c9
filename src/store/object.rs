//! A stored response.

use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode, header};
use hyper::ext::ReasonPhrase;

use super::content::Content;
use super::packed::PackedFields;
use crate::base::header_case::HeaderCase;
use crate::base::traffic::{Id, Place, Source};
use crate::policy::Access;
use crate::semantics::freshness::Freshness;
use crate::semantics::vary::{self, Selector};

pub struct Object {
    pub head: Head,
    pub body: Body,
}

#[derive(Clone)]
pub enum Body {
    Whole(Bytes),
    /// Still arriving, on disk, or held only in part.
    Sliced(Arc<Content>),
}

#[derive(Clone)]
pub struct Head {
    pub key: Key,
    pub selector: Selector,
    /// Tells this body from every other that the URL has had. Revalidation keeps it.
    pub version: u64,
    pub status: StatusCode,
    pub reason: Option<ReasonPhrase>,
    pub fields: PackedFields,
    pub spelling: Option<Arc<HeaderCase>>,
    pub freshness: Freshness,
    pub source: Source,
    pub fetch_ms: u32,
    pub is_page: bool,
    pub place: Place,
}

/// What responses are stored under: a URL, after the rules that merge URLs.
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
}

/// The ids of one URL's variants differ only in these bits, so they can be found from the URL alone. Ids may
/// collide: whoever finds an object compares its whole key and selector.
const VARIANT_BITS: u64 = 0xffff;

pub(super) fn family(id: Id) -> RangeInclusive<Id> {
    Id(id.0 & !VARIANT_BITS)..=Id(id.0 | VARIANT_BITS)
}

pub(super) fn variant_id(url: Id, selector: Selector) -> Id {
    Id(url.0 ^ (selector.0[0] & VARIANT_BITS))
}

impl Head {
    pub fn id(&self) -> Id {
        variant_id(self.key.id, self.selector)
    }

    pub fn answers(&self, key: &Key, request: &HeaderMap) -> bool {
        self.key == *key
            && (self.selector == Selector::ANY || self.selector == self.selector_for(request))
    }

    /// The request fields that this response varies on.
    pub fn varies_on(&self) -> impl Iterator<Item = HeaderName> {
        vary::names_in(self.fields.lines(header::VARY))
    }

    /// Of the variant that `request` would get, if it varies as this one does.
    pub fn selector_for(&self, request: &HeaderMap) -> Selector {
        Selector::by_names(self.varies_on(), request)
    }

    /// Its size is left for each tier to fill in.
    pub(super) fn access(&self, client: Id, preferred: bool) -> Access {
        let Self {
            place,
            fetch_ms,
            is_page,
            ..
        } = *self;
        Access {
            id: self.id(),
            url: self.key.id,
            place,
            client,
            size: 0,
            fetch_ms,
            is_page,
            preferred,
        }
    }
}

impl Object {
    /// `None` while a body of unstated length is still arriving.
    pub fn length(&self) -> Option<u64> {
        match &self.body {
            Body::Whole(bytes) => Some(bytes.len() as u64),
            Body::Sliced(content) => content.length(),
        }
    }

    pub fn content(&self) -> Option<&Arc<Content>> {
        match &self.body {
            Body::Whole(_) => None,
            Body::Sliced(content) => Some(content),
        }
    }

    /// The heap that this takes in the memory tiers, as the allocator counts it.
    pub fn footprint(&self) -> u64 {
        /// The headers of shared buffers, and the object's place in the table of URLs.
        const PER_OBJECT: u64 = 150;
        let Head {
            key,
            fields,
            spelling,
            ..
        } = &self.head;
        let body = self.length().unwrap_or(0) as usize;
        let blocks = [
            size_of::<Self>() + 16,
            key.text.len() + 16,
            fields.overhead(),
            fields.text_length(),
            body,
        ];
        blocks.into_iter().map(allocated).sum::<u64>()
            + PER_OBJECT
            + spelling.as_ref().map_or(0, HeaderCase::unshared_bytes)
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
        spelling: None,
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
