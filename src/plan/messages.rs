//! What the planner is told, and what it answers.

use std::net::IpAddr;
use std::sync::Arc;

use crate::base::traffic::{Destination, Id, Millis};
use crate::learn::shareable::Shareable;
use crate::policy;
use crate::predict;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub predictor: predict::Kind,
    /// `ngram-gdsf` needs the planner's expectations even when nothing is prefetched.
    pub policy: policy::Kind,
    /// What one request triggers never adds up to more than this.
    pub cache_bytes: u64,
    /// Prefetched bytes as a share of the bytes that clients ask for.
    pub budget: f64,
    /// The bytes that may be prefetched before any have been earned.
    pub allowance: u64,
    /// What may be moved beyond an LRU cache's traffic, as a share of the bytes that clients ask for.
    pub extra_traffic: f64,
    /// How many prefetches may run at once.
    pub concurrency: usize,
    /// How long a client must have been silent before a guess is fetched for it.
    pub idle: Millis,
    /// Origin bytes a second above which the link is not quiet.
    pub quiet_rate: u64,
    /// How long an origin that refused a prefetch is left alone.
    pub back_off: Millis,
    /// A URL that holds one of these, such as `logout`, is never prefetched.
    pub never_words: Vec<String>,
    /// Whether to fetch the next segment of a numbered media sequence.
    pub media_segments: bool,
    /// The probability at which a chain of association rules ends.
    pub cut_off: f32,
}

/// A client's GET, as it starts. Prefetches, ours or a browser's, are not reported.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub client: IpAddr,
    pub url: &'a str,
    pub destination: Destination,
    pub referrer: Option<&'a str>,
    pub at: Millis,
}

/// The end of a [`Request`].
#[derive(Clone, Copy, Debug)]
pub struct Answer<'a> {
    pub client: IpAddr,
    pub url: &'a str,
    pub destination: Destination,
    pub at: Millis,
    /// 0 if no answer came. That, like a 5xx, says nothing about the URL.
    pub status: u16,
    /// A shared cache may store this URL's 200 answer to a GET.
    pub is_shareable: bool,
    /// Of the whole object.
    pub size: u64,
    /// What the client was sent, which earns budget.
    pub sent_bytes: u64,
    pub origin_bytes: u64,
    /// The whole freshness lifetime. `None` never expires.
    pub lifetime: Option<Millis>,
    /// How much of the lifetime had passed when the copy was served.
    pub age: Millis,
    /// How long the origin takes, or 0 if unknown.
    pub fetch_ms: u32,
    pub saving: Saving,
}

/// What one request has cost, beside what it would have cost an LRU cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct Saving {
    pub origin_bytes: u64,
    pub lru_origin_bytes: u64,
    /// Until it is, no policy can save anything.
    pub is_lru_full: bool,
}

/// What the cache has of a URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Held {
    /// Or on its way.
    Fresh,
    Stale,
    Nothing,
}

impl Answer<'_> {
    pub(super) fn shows_shareable(&self) -> bool {
        self.is_shareable && matches!(self.status, 200 | 206 | 304)
    }

    /// Whether the status says anything about the URL.
    pub(super) fn is_conclusive(&self) -> bool {
        (1..500).contains(&self.status)
    }

    /// When the client's copy goes stale, if ever.
    pub(super) fn stale_at(&self) -> Option<Millis> {
        let remaining = self.lifetime?.saturating_sub(self.age);
        Some(self.at.saturating_add(remaining))
    }

    /// An object like this one, at `url`.
    pub(super) fn describe(&self, url: Arc<str>) -> Shareable {
        Shareable {
            url,
            size: self.size,
            fetch_ms: self.fetch_ms,
            lifetime: self.lifetime,
            destination: self.destination,
        }
    }
}

/// What is known of a link that prefetches share with clients.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    /// In bytes a second. It carries at least this.
    pub known_rate: u64,
    /// Whether it is known to carry no more.
    pub is_measured: bool,
    pub rtt: Millis,
}

/// Why a prefetch is made. Only a guess waits for idle time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// A part of the page now being loaded.
    Part,
    /// A later page, or a part of one.
    Guess,
    /// The next segment of a media sequence, which may never have been seen.
    Segment,
    /// A part that has never been seen, but that a page of the same origin has announced.
    Preload,
}

/// A fetch to start now. Each must be handed back to [`super::Planner::finished`].
#[derive(Clone, Debug, PartialEq)]
pub struct Prefetch {
    pub id: Id,
    pub url: Arc<str>,
    /// Whose request led to it, and whose access rules apply.
    pub client: IpAddr,
    pub destination: Destination,
    pub reason: Reason,
    /// That a client will ask for it.
    pub probability: f32,
    /// As last seen, as are the next two. This much is set aside from the budget.
    pub size: u64,
    pub fetch_ms: u32,
    pub lifetime: Option<Millis>,
    pub(super) charge: Charge,
}

/// What a running prefetch has been charged against the savings.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Charge {
    pub(super) bytes: f64,
    pub(super) is_revalidation: bool,
}

impl Prefetch {
    pub(super) fn of(
        id: Id,
        known: &Shareable,
        client: IpAddr,
        reason: Reason,
        probability: f32,
    ) -> Self {
        Self {
            id,
            url: known.url.clone(),
            client,
            destination: known.destination,
            reason,
            probability,
            size: known.size,
            fetch_ms: known.fetch_ms,
            lifetime: known.lifetime,
            charge: Charge::default(),
        }
    }
}

/// How a prefetch ended. `bytes` are those that really came from the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Fetched or revalidated.
    Stored { bytes: u64 },
    /// The answer was not a shareable 200, as with a 404, a redirect or `private`. The URL is not
    /// tried again.
    Unshareable { bytes: u64 },
    /// The origin does not want prefetches, as with 401, 403, 429 or 503. It is left alone for a
    /// while.
    Refused,
    /// No whole answer came. The origin gets a short rest.
    Failed { bytes: u64 },
    /// Its client has gone elsewhere.
    Cancelled { bytes: u64 },
    /// Nothing was sent.
    Skipped,
}

impl Outcome {
    pub(super) fn origin_bytes(self) -> u64 {
        match self {
            Self::Stored { bytes }
            | Self::Unshareable { bytes }
            | Self::Failed { bytes }
            | Self::Cancelled { bytes } => bytes,
            Self::Refused | Self::Skipped => 0,
        }
    }
}
