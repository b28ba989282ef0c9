//! The words that every part uses for a request: ids, times and kinds.
//!
//! The functions on URLs run for every request and on any log. So they only slice the text, and
//! accept all of it.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

/// Milliseconds since the Unix epoch.
pub type Millis = u64;

/// A hash of a URL, host, directory or client. It is written to disk, so the function must never
/// change.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Id(pub u64);

impl Id {
    /// 2^64 over the golden ratio. Multiplying by it mixes the bits of ids that have been combined.
    pub const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

    pub fn of(text: &str) -> Self {
        Self(XxHash3_64::oneshot(text.as_bytes()))
    }

    /// An IPv4 client has one id, whether or not it came through an IPv6 socket.
    pub fn of_client(address: IpAddr) -> Self {
        match address.to_canonical() {
            IpAddr::V4(v4) => Self(XxHash3_64::oneshot(&v4.octets())),
            IpAddr::V6(v6) => Self(XxHash3_64::oneshot(&v6.octets())),
        }
    }
}

/// Who gave a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Origin(IpAddr),
    Parent(IpAddr),
}

/// What a response is wanted for: the request destination of the Fetch standard, in fewer kinds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Destination {
    Document,
    Script,
    Style,
    Image,
    Font,
    Media,
    #[default]
    Other,
}

impl Destination {
    const ALL: [Self; 7] = [
        Self::Document,
        Self::Script,
        Self::Style,
        Self::Image,
        Self::Font,
        Self::Media,
        Self::Other,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Document => "document",
            Self::Script => "script",
            Self::Style => "style",
            Self::Image => "image",
            Self::Font => "font",
            Self::Media => "media",
            Self::Other => "other",
        }
    }

    /// Reads our own names, and those of `Sec-Fetch-Dest` and of a preload link's `as`.
    pub fn from_name(name: &str) -> Option<Self> {
        match name {
            "iframe" | "frame" => Some(Self::Document),
            "worker" | "sharedworker" | "serviceworker" => Some(Self::Script),
            "audio" | "video" | "track" => Some(Self::Media),
            "empty" | "fetch" | "manifest" => Some(Self::Other),
            _ => Self::ALL.into_iter().find(|kind| kind.name() == name),
        }
    }

    /// A guess from the file extension, for requests and logs that say nothing better.
    pub fn from_url(url: &str) -> Self {
        let (_, path) = split_url(url);
        Self::from_path(path)
    }

    pub fn from_path(path: &str) -> Self {
        let Some(extension) = extension_of(path) else {
            return Self::Document;
        };
        // No known extension is longer, so this lowers the case without an allocation.
        let mut lower = [0; 5];
        let Some(lower) = lower.get_mut(..extension.len()) else {
            return Self::Other;
        };
        lower.copy_from_slice(extension.as_bytes());
        lower.make_ascii_lowercase();
        match &*lower {
            b"html" | b"htm" | b"shtml" | b"xhtml" | b"php" | b"asp" | b"aspx" | b"jsp"
            | b"cgi" => Self::Document,
            b"js" | b"mjs" | b"wasm" => Self::Script,
            b"css" => Self::Style,
            b"gif" | b"jpg" | b"jpeg" | b"png" | b"webp" | b"avif" | b"svg" | b"ico" | b"bmp"
            | b"xbm" => Self::Image,
            b"woff" | b"woff2" | b"ttf" | b"otf" | b"eot" => Self::Font,
            b"ts" | b"m4s" | b"mp4" | b"m4a" | b"m4v" | b"webm" | b"aac" | b"mp3" | b"ogg"
            | b"wav" | b"au" | b"mpg" | b"mpeg" | b"mov" | b"avi" => Self::Media,
            _ => Self::Other,
        }
    }

    /// Anything else counts as a part of some page.
    pub fn is_page(self) -> bool {
        self == Self::Document
    }
}

/// Splits a URL into its site (`http://host:port`) and its path, without the query.
pub fn split_url(url: &str) -> (&str, &str) {
    let url = memchr::memchr(b'?', url.as_bytes()).map_or(url, |query| &url[..query]);
    let slash_from = |start: usize| {
        let offset = url[start..].bytes().position(|byte| byte == b'/')?;
        Some(start + offset)
    };
    // Only a first slash can belong to a scheme. A web server's log has bare paths, which may hold
    // `//` too.
    let authority = match slash_from(0) {
        Some(slash) if slash > 0 && url[slash..].starts_with("//") => slash + 2,
        _ => 0,
    };
    url.split_at(slash_from(authority).unwrap_or(url.len()))
}

/// The host of a URL or of a `host:port`, without port or brackets.
pub fn host_of(url: &str) -> &str {
    let (site, _) = split_url(url);
    let authority = after_last(b'/', site).unwrap_or(site);
    match authority.strip_prefix('[') {
        Some(bracketed) => before_first(b']', bracketed),
        None => before_first(b':', authority),
    }
}

/// Of the last segment of a path.
pub fn extension_of(path: &str) -> Option<&str> {
    after_last(b'.', after_last(b'/', path).unwrap_or(path))
}

/// On a few bytes, this and [`before_first`] are several times as quick as `str`'s searches.
fn after_last(ascii: u8, text: &str) -> Option<&str> {
    Some(&text[text.bytes().rposition(|byte| byte == ascii)? + 1..])
}

fn before_first(ascii: u8, text: &str) -> &str {
    let end = text.bytes().position(|byte| byte == ascii);
    &text[..end.unwrap_or(text.len())]
}

/// Where a URL stands among others, for policies that learn from its neighbours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// Of the site, with its scheme and port.
    pub host: Id,
    /// Of the URL up to the last slash in its path.
    pub directory: Id,
}

impl Place {
    pub fn of(url: &str) -> Self {
        let (site, path) = split_url(url);
        let directory = &url[..site.len() + path.rfind('/').unwrap_or(0)];
        Self {
            host: Id::of(site),
            directory: Id::of(directory),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_splits_into_site_and_path() {
        assert_eq!(split_url("http://a:81/x/y?q=/z"), ("http://a:81", "/x/y"));
        assert_eq!(split_url("http://a"), ("http://a", ""));
        assert_eq!(split_url("/x//y"), ("", "/x//y"));
        assert_eq!(split_url("a:443"), ("a:443", ""));
        assert_eq!(host_of("https://[::1]:8/x"), "::1");
        assert_eq!(host_of("a.test:443"), "a.test");
    }

    #[test]
    fn the_extension_tells_pages_from_parts() {
        assert_eq!(Destination::from_url("http://a.com"), Destination::Document);
        assert_eq!(
            Destination::from_url("http://a.com/v1.2/x?y.gif"),
            Destination::Document
        );
        assert_eq!(
            Destination::from_url("http://a.com/LOGO.GIF"),
            Destination::Image
        );
        assert_eq!(
            Destination::from_url("http://a.com/a.tar.gz"),
            Destination::Other
        );
    }
}
