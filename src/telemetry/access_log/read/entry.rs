//! One log line, in any format, and what it shows about the request.

use std::borrow::Cow;

use super::tally::Skip;
use crate::base::traffic::{Destination, Millis};
use crate::learn::trace::Sharing;

/// No object is larger, so a greater number is damage.
const LARGEST: u64 = 1 << 44;
/// The end of the year 9999.
const LATEST: Millis = 253_402_300_800_000;

#[derive(Debug, Default, PartialEq)]
pub struct Entry<'a> {
    /// A line is written when its request ends.
    pub ended: Millis,
    pub elapsed_ms: u32,
    pub client: Cow<'a, str>,
    /// Such as `TCP_MISS`. A web server's log has none.
    pub tag: Cow<'a, str>,
    pub status: u16,
    /// Those of the transfer.
    pub bytes: Option<u64>,
    pub method: Cow<'a, str>,
    pub url: Cow<'a, str>,
    pub content_type: Option<Cow<'a, str>>,
    pub referrer: Option<Cow<'a, str>>,
    /// Of the whole object. This field and the rest are only in our own logs.
    pub size: Option<u64>,
    pub shareable: Option<bool>,
    pub lifetime_seconds: Option<u32>,
    pub destination: Option<Destination>,
    pub fetch_ms: Option<u32>,
    /// The line gives a reason why the response was not cached.
    pub was_bypassed: bool,
    pub is_prefetch: bool,
}

impl Entry<'_> {
    pub fn is_plausible(&self) -> bool {
        let largest_number = self.bytes.max(self.size).unwrap_or(0);
        self.ended < LATEST && self.status < 1000 && largest_number <= LARGEST
    }

    /// Why this is not a request to learn from. Where several reasons apply, the first is counted.
    pub fn skip_reason(&self) -> Option<Skip> {
        let is_http = ["http://", "https://", "/"]
            .iter()
            .any(|start| self.url.starts_with(start));
        if self.is_prefetch {
            Some(Skip::Prefetch)
        } else if self.method == "CONNECT" {
            Some(Skip::Tunnel)
        } else if !self.is_served() || !matches!(self.status, 200 | 206 | 304) {
            Some(Skip::Status)
        } else if self.method != "GET" {
            Some(Skip::Method)
        } else if !is_http {
            Some(Skip::Scheme)
        } else {
            None
        }
    }

    pub fn is_served(&self) -> bool {
        // `UDP_` marks an ICP query from another cache.
        !self.tag.contains("DENIED") && !self.tag.starts_with("UDP_")
    }

    /// A CONNECT that failed or was decrypted, whose requests then have lines of their own.
    pub fn is_connect_without_tunnel(&self) -> bool {
        let is_answered_locally = self.tag.starts_with("NONE") || self.tag == "TAG_NONE";
        self.method == "CONNECT" && (self.status >= 400 || is_answered_locally)
    }

    /// Whether a cache has asked about its copy, and has got another.
    pub fn was_replaced(&self) -> bool {
        self.tag.starts_with("TCP_REFRESH_MODIFIED") || self.tag.starts_with("TCP_REFRESH_MISS")
    }

    pub fn started(&self) -> Millis {
        self.ended.saturating_sub(self.elapsed_ms.into())
    }

    /// The bytes of a 304, a 206 or an aborted transfer are not the object's.
    pub fn object_size(&self) -> Option<u64> {
        let is_whole =
            self.status == 200 && !self.tag.contains("ABORTED") && !self.tag.contains("TIMEDOUT");
        self.size.or(self.bytes.filter(|_| is_whole))
    }

    /// 0 where the line does not tell, as on a hit.
    pub fn origin_ms(&self) -> u32 {
        match self.fetch_ms {
            Some(logged) => logged,
            None if self.status == 200 && !self.was_cached() => self.elapsed_ms,
            None => 0,
        }
    }

    /// Other people's logs do not say, so for those it is inferred.
    pub fn sharing(&self) -> Sharing {
        // A URL that ends in `?` has lost its query, and stands for many objects.
        if self.url.ends_with('?') {
            return Sharing::Forbidden;
        }
        match self.shareable {
            Some(true) => Sharing::Shown,
            Some(false) => Sharing::Forbidden,
            None if self.was_bypassed => Sharing::Forbidden,
            None if self.was_cached() || self.is_static() => Sharing::Shown,
            None => Sharing::Assumed,
        }
    }

    /// As logged, or else guessed.
    pub fn likely_destination(&self) -> Destination {
        self.destination.unwrap_or_else(|| self.guess_destination())
    }

    fn guess_destination(&self) -> Destination {
        match &self.content_type {
            Some(content_type) => destination_of_type(content_type),
            None => Destination::from_url(&self.url),
        }
    }

    fn is_static(&self) -> bool {
        let is_static_type = matches!(
            self.guess_destination(),
            Destination::Image | Destination::Style | Destination::Script | Destination::Font
        );
        // A query can make even an image somebody's own.
        is_static_type && !self.url.contains('?')
    }

    fn was_cached(&self) -> bool {
        // A negative hit is a remembered error, and a collapsed request shows nothing about
        // storing.
        let is_hit = self.tag.contains("HIT")
            && !self.tag.contains("NEGATIVE")
            && !self.tag.contains("_CF_");
        is_hit || self.tag.contains("REFRESH_UNMODIFIED")
    }
}

/// Subtypes have many spellings, such as `x-javascript` and `xhtml+xml`, so a word anywhere in one
/// counts.
fn destination_of_type(content_type: &str) -> Destination {
    let (family, subtype) = content_type.split_once('/').unwrap_or_default();
    let is = |name: &str| family.eq_ignore_ascii_case(name);
    let mentions = |word: &str| {
        let mut pieces = subtype.as_bytes().windows(word.len());
        pieces.any(|piece| piece.eq_ignore_ascii_case(word.as_bytes()))
    };
    if is("image") {
        Destination::Image
    } else if is("video") || is("audio") {
        Destination::Media
    } else if is("font") || mentions("font") {
        Destination::Font
    } else if mentions("html") {
        Destination::Document
    } else if mentions("css") {
        Destination::Style
    } else if mentions("javascript") || mentions("ecmascript") {
        Destination::Script
    } else {
        Destination::Other
    }
}
