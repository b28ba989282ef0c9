//! One log line, in any format, and what it shows about the request.

use std::borrow::Cow;
use std::fmt::Write;

use super::tally::Skip;
use crate::base::traffic::{Destination, Millis, split_url};
use crate::learn::trace::Sharing;

/// No object is larger, so a greater number is damage.
const LARGEST: u64 = 1 << 44;
/// The end of the year 9999.
const LATEST: Millis = 253_402_300_800_000;

#[derive(Debug, Default, PartialEq)]
pub struct Entry<'a> {
    pub ended: Millis,
    pub elapsed_ms: u32,
    pub client: Cow<'a, str>,
    /// Such as `TCP_MISS`. A web server's log has none.
    pub tag: Cow<'a, str>,
    pub status: u16,
    pub bytes: Option<u64>,
    pub method: Cow<'a, str>,
    pub url: Cow<'a, str>,
    pub content_type: Option<Cow<'a, str>>,
    pub referrer: Option<Cow<'a, str>>,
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
        self.ended < LATEST
            && self.status < 1000
            && self.bytes.max(self.size).is_none_or(|size| size <= LARGEST)
    }

    /// Why this is not a request to learn from.
    pub fn flaw(&self) -> Option<Skip> {
        let is_http = ["http://", "https://", "/"]
            .iter()
            .any(|start| self.url.starts_with(start));
        [
            (self.is_prefetch, Skip::Prefetch),
            (self.method == "CONNECT", Skip::Tunnel),
            (
                self.tag.contains("DENIED") || self.tag.starts_with("UDP_"),
                Skip::Status,
            ),
            (!matches!(self.status, 200 | 206 | 304), Skip::Status),
            (self.method != "GET", Skip::Method),
            (!is_http, Skip::Scheme),
        ]
        .into_iter()
        .find_map(|(applies, skip)| applies.then_some(skip))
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
        self.fetch_ms
            .unwrap_or(if self.status == 200 && !self.was_cached() {
                self.elapsed_ms
            } else {
                0
            })
    }

    pub fn sharing(&self) -> Sharing {
        // A URL that ends in `?` has lost its query, and stands for many objects.
        if self.url.ends_with('?')
            || self.shareable == Some(false)
            || (self.shareable.is_none() && self.was_bypassed)
        {
            return Sharing::Forbidden;
        }
        let is_static = matches!(
            self.content_type
                .as_deref()
                .map_or_else(|| Destination::from_url(&self.url), destination_of_type),
            Destination::Image | Destination::Style | Destination::Script | Destination::Font
        );
        // A query can make even an image somebody's own.
        let is_shown = self.shareable == Some(true)
            || self.was_cached()
            || (is_static && !self.url.contains('?'));
        if is_shown {
            Sharing::Shown
        } else {
            Sharing::Assumed
        }
    }

    pub fn kind(&self) -> Destination {
        let by_type = || self.content_type.as_deref().map(destination_of_type);
        self.destination
            .or_else(by_type)
            .unwrap_or_else(|| Destination::from_url(&self.url))
    }

    fn was_cached(&self) -> bool {
        // A negative hit is a remembered error, and a collapsed request shows nothing about storing.
        let is_hit = self.tag.contains("HIT")
            && !self.tag.contains("NEGATIVE")
            && !self.tag.contains("_CF_");
        is_hit || self.tag.contains("REFRESH_UNMODIFIED")
    }
}

fn destination_of_type(content_type: &str) -> Destination {
    let (family, subtype) = content_type.split_once('/').unwrap_or_default();
    let names = |word: &str| {
        subtype
            .as_bytes()
            .windows(word.len())
            .any(|it| it.eq_ignore_ascii_case(word.as_bytes()))
    };
    match family {
        _ if family.eq_ignore_ascii_case("image") => Destination::Image,
        _ if family.eq_ignore_ascii_case("video") || family.eq_ignore_ascii_case("audio") => {
            Destination::Media
        }
        _ if family.eq_ignore_ascii_case("font") || names("font") => Destination::Font,
        _ if names("html") => Destination::Document,
        _ if names("css") => Destination::Style,
        _ if names("javascript") || names("ecmascript") => Destination::Script,
        _ => Destination::Other,
    }
}

/// As the proxy logs a URL: without credentials, and with bytes outside printable ASCII percent-encoded.
pub fn clean_url(url: &str) -> Cow<'_, str> {
    let site = split_url(url).0;
    let credentials = site
        .rfind('@')
        .and_then(|at| Some(site[..at].find("//")? + 2..at + 1))
        .unwrap_or(0..0);
    if credentials.is_empty() && url.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Cow::Borrowed(url);
    }
    let mut clean = String::new();
    for byte in url[..credentials.start]
        .bytes()
        .chain(url[credentials.end..].bytes())
    {
        _ = if byte.is_ascii_graphic() {
            clean.write_char(byte.into())
        } else {
            write!(clean, "%{byte:02X}")
        };
    }
    Cow::Owned(clean)
}

/// `None` for the `-` that stands for an empty field.
pub fn present(field: &str) -> Option<Cow<'_, str>> {
    (!matches!(field, "" | "-")).then_some(Cow::Borrowed(field))
}

/// The outer `None` is a field that is no byte count, the inner one a count that the logger did not know.
pub fn byte_count(field: &str) -> Option<Option<u64>> {
    if matches!(field, "-" | "-1") {
        Some(None)
    } else {
        field.parse().ok().map(Some)
    }
}
