//! A log as the learner and the simulator see it: successful GETs in order of start time.
//!
//! URLs and clients are stored once, and a request refers to them by index. Every such index is in
//! range.

use std::net::{IpAddr, Ipv6Addr};

use crate::base::traffic::{Destination, Id, Millis, Place};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trace {
    pub urls: Vec<Url>,
    pub clients: Vec<Client>,
    pub requests: Vec<Request>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Url {
    pub text: Box<str>,
    pub id: Id,
    pub place: Place,
}

impl Url {
    pub fn new(text: Box<str>) -> Self {
        Self {
            id: Id::of(&text),
            place: Place::of(&text),
            text,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Client {
    pub name: Box<str>,
    pub address: IpAddr,
    pub id: Id,
}

impl Client {
    /// An address is named in its canonical form, so that `::ffff:10.0.0.1` and `10.0.0.1` are one
    /// client.
    pub fn new(name: &str) -> Self {
        let address = address_of(name);
        let name = if name.parse::<IpAddr>().is_ok() {
            address.to_string().into()
        } else {
            name.into()
        };
        Self {
            name,
            address,
            id: Id::of_client(address),
        }
    }
}

/// A client that a log gives by name, or as `-`, gets an address in the discard prefix `100::/64`.
pub fn address_of(name: &str) -> IpAddr {
    const DISCARD_PREFIX: u128 = 0x100 << 112;
    match name.parse::<IpAddr>() {
        Ok(address) => address.to_canonical(),
        Err(_) => Ipv6Addr::from_bits(DISCARD_PREFIX | u128::from(Id::of(name).0)).into(),
    }
}

/// What a log line says about whether a shared cache may store the response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// The line says so, or shows a cache hit or a static type. Only this lets a model offer the
    /// URL for prefetch.
    Shown,
    /// The line says nothing either way. A simulation counts the object as cacheable.
    Assumed,
    /// The line says that it may not, or does not name one object.
    Forbidden,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// When it started.
    pub at: Millis,
    /// Of the whole object.
    pub size: u64,
    /// An index into [`Trace::urls`].
    pub url: u32,
    /// An index into [`Trace::clients`].
    pub client: u32,
    /// An index into [`Trace::urls`].
    pub referrer: Option<u32>,
    /// How long the origin takes, or 0 where the log has not said.
    pub fetch_ms: u32,
    /// The freshness lifetime. `None` never expires.
    pub lifetime_seconds: Option<u32>,
    /// It counts the changes that the log has shown of this URL's body, and wraps.
    pub version: u16,
    pub destination: Destination,
    pub sharing: Sharing,
}

impl Request {
    pub fn is_cacheable(&self) -> bool {
        self.sharing != Sharing::Forbidden
    }

    pub fn lifetime(&self) -> Option<Millis> {
        self.lifetime_seconds
            .map(|seconds| Millis::from(seconds) * 1000)
    }
}

impl Trace {
    pub fn url(&self, request: &Request) -> &Url {
        &self.urls[request.url as usize]
    }

    pub fn client(&self, request: &Request) -> &Client {
        &self.clients[request.client as usize]
    }

    pub fn referrer(&self, request: &Request) -> Option<&Url> {
        request.referrer.map(|index| &self.urls[index as usize])
    }

    /// For the objects whose lifetime the log does not give.
    pub fn assume_lifetime(&mut self, seconds: u32) {
        for request in &mut self.requests {
            request.lifetime_seconds.get_or_insert(seconds);
        }
    }

    /// The sizes of the cacheable objects, each as last logged, added up.
    pub fn unique_bytes(&self) -> u64 {
        let mut sizes = vec![0; self.urls.len()];
        for request in &self.requests {
            if request.is_cacheable() {
                sizes[request.url as usize] = request.size;
            }
        }
        sizes.into_iter().fold(0, u64::saturating_add)
    }
}

#[cfg(test)]
impl Trace {
    /// One client's requests, a second apart, for shareable objects of 1,000 bytes.
    pub fn of<S: AsRef<str>>(urls: impl IntoIterator<Item = S>) -> Self {
        let mut texts = indexmap::IndexSet::<Box<str>>::new();
        let request = |(second, url): (usize, S)| Request {
            at: second as Millis * 1000,
            size: 1000,
            url: texts.insert_full(url.as_ref().into()).0 as u32,
            client: 0,
            referrer: None,
            fetch_ms: 100,
            lifetime_seconds: None,
            version: 0,
            destination: Destination::from_url(url.as_ref()),
            sharing: Sharing::Shown,
        };
        let requests = urls.into_iter().enumerate().map(request).collect();
        Self {
            urls: texts.into_iter().map(Url::new).collect(),
            clients: vec![Client::new("10.0.0.1")],
            requests,
        }
    }
}
