//! Content codings (RFC 9110 §8.4, §12.5.3), and when a proxy may undo one.
//!
//! A file that is itself compressed is often served with a Content-Encoding by mistake, and its
//! client wants those very bytes. So nothing is decoded that might be one.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::directives::Directives;
use super::fields::{has_member, media_type, members, text};
use super::vary;
use crate::base::traffic::{extension_of, split_url};

/// Those that the proxy can undo.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Gzip,
    Brotli,
    Zstd,
}

impl Coding {
    pub const ALL: [Self; 3] = [Self::Gzip, Self::Brotli, Self::Zstd];

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Brotli => "br",
            Self::Zstd => "zstd",
        }
    }

    /// `value` is that of Content-Encoding. `None` for any other coding, or for several.
    pub fn named(value: &[u8]) -> Option<Self> {
        let value = value.strip_prefix(b"x-").unwrap_or(value);
        Self::ALL
            .into_iter()
            .find(|coding| value.eq_ignore_ascii_case(coding.name().as_bytes()))
    }

    pub fn of(response: &HeaderMap) -> Option<Self> {
        let mut codings = members(response, &header::CONTENT_ENCODING);
        codings
            .next()
            .filter(|_| codings.next().is_none())
            .and_then(Self::named)
    }

    /// A request without the field may get any coding by the RFC, but its sender rarely expects one.
    pub fn is_accepted_by(self, request: &HeaderMap) -> bool {
        let mut by_wildcard = false;
        for member in members(request, &header::ACCEPT_ENCODING) {
            let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
            let name = parts.next().unwrap_or_default();
            let is_refused = parts.any(is_zero_weight);
            if Self::named(name) == Some(self) {
                return !is_refused;
            }
            by_wildcard |= name == b"*" && !is_refused;
        }
        by_wildcard
    }
}

fn is_zero_weight(parameter: &[u8]) -> bool {
    match parameter {
        [b'q' | b'Q', b'=', weight @ ..] => weight.iter().all(|byte| b"0.".contains(byte)),
        _ => false,
    }
}

/// Whether this request may be answered with a decoded body.
pub fn allows_decoding(request: &HeaderMap) -> bool {
    // A range is of the coded bytes, and some schemes sign Accept-Encoding.
    !request.contains_key(header::RANGE)
        && !request.contains_key(header::AUTHORIZATION)
        && !forbids_transforming(request)
}

/// The coding of a response that may be decoded.
pub fn decodable(url: &str, response: &HeaderMap) -> Option<Coding> {
    let coding = Coding::of(response)?;
    let saved_as = text(response, &header::CONTENT_DISPOSITION).unwrap_or_default();
    let is_archive = names_archive(url)
        || saved_as
            .split(';')
            .any(|part| names_packed_file(part.trim().trim_end_matches('"')));
    (is_surely_coded(response) && !is_archive && !forbids_transforming(response)).then_some(coding)
}

/// RFC 9110 §7.7
fn forbids_transforming(fields: &HeaderMap) -> bool {
    has_member(fields, &header::CACHE_CONTROL, "no-transform")
}

/// Whether the coding is one that was added for the transfer, by all that the response shows.
fn is_surely_coded(response: &HeaderMap) -> bool {
    const TEXT: [&str; 6] = ["json", "xml", "script", "yaml", "toml", "html"];
    const PACKED: [&str; 8] = [
        "zip", "tar", "compress", "zst", "brotli", "xz", "archive", "package",
    ];
    const VAGUE: [&str; 4] = ["octet-stream", "binary", "download", "unknown"];
    let found = media_type(response)
        .unwrap_or("unknown")
        .to_ascii_lowercase();
    let has_any = |words: &[&str]| words.iter().any(|word| found.contains(word));
    let is_text = found.starts_with("text/") || TEXT.iter().any(|ending| found.ends_with(ending));
    let varies = varies_by_coding(response);
    if !varies && offers_ranges(response) {
        // An object store sends such a file to everyone, and a resumed download gets those bytes.
        false
    } else if is_text {
        true
    } else if has_any(&PACKED) {
        false
    } else if has_any(&VAGUE) {
        varies && is_made_now(response)
    } else {
        varies || is_made_now(response) || response.contains_key(header::ETAG)
    }
}

/// Servers weaken the tag and withdraw their offer of ranges for what they compress as they send it.
fn offers_ranges(response: &HeaderMap) -> bool {
    let is_strong = |tag: &HeaderValue| !tag.as_bytes().starts_with(b"W/");
    response.get(header::ETAG).is_some_and(is_strong)
        || has_member(response, &header::ACCEPT_RANGES, "bytes")
}

/// What is made for one request may not be there for a second, which would settle the matter.
fn is_made_now(response: &HeaderMap) -> bool {
    let directives = Directives::of_response(response);
    let of_lasting_content = [header::ETAG, header::LAST_MODIFIED, header::EXPIRES];
    let lasts = directives.max_age.is_some()
        || of_lasting_content
            .iter()
            .any(|name| response.contains_key(name));
    directives.no_store || directives.private || !lasts
}

/// Whether a request looks like one for a feed, whose pieces an origin that compresses holds back.
pub fn may_want_stream(url: &str, request: &HeaderMap) -> bool {
    const WORDS: [&str; 7] = ["stream", "watch", "follow", "tail", "log", "logs", "events"];
    let accept = text(request, &header::ACCEPT).unwrap_or_default();
    let (site, _) = split_url(url);
    let mut words = url.as_bytes()[site.len()..].split(|byte| !byte.is_ascii_alphanumeric());
    ["event-stream", "ndjson", "stream+json"]
        .iter()
        .any(|kind| accept.contains(kind))
        || words.any(|word| {
            WORDS
                .iter()
                .any(|known| word.eq_ignore_ascii_case(known.as_bytes()))
        })
}

/// By its last extension, or by a compressed file's name anywhere, as in `/get?file=a.csv.gz`.
pub fn names_archive(url: &str) -> bool {
    const ENDINGS: [&str; 5] = [".gz", ".tgz", ".bgz", ".br", ".zst"];
    let (site, path) = split_url(url);
    let mut names = url.as_bytes()[site.len()..].split(|byte| matches!(byte, b'/' | b'?' | b'&'));
    names_packed_file(path)
        || names.any(|name| ENDINGS.iter().any(|it| name.ends_with(it.as_bytes())))
}

/// Whether a path's extension is that of an archive, a package or other compressed content.
fn names_packed_file(path: &str) -> bool {
    const EXTENSIONS: [&str; 45] = [
        "7z", "apk", "avif", "br", "bz2", "cab", "crate", "deb", "dmg", "egg", "exe", "gem", "gif",
        "gz", "gzip", "img", "iso", "jar", "jpeg", "jpg", "lz4", "lzma", "mp3", "mp4", "msi",
        "nupkg", "png", "rar", "rpm", "svgz", "tar", "taz", "tbz", "tgz", "txz", "war", "webm",
        "webp", "whl", "woff", "woff2", "xz", "z", "zip", "zst",
    ];
    extension_of(path).is_some_and(|extension| {
        EXTENSIONS
            .iter()
            .any(|known| extension.eq_ignore_ascii_case(known))
    })
}

pub fn varies_by_coding(response: &HeaderMap) -> bool {
    vary::names(response).any(|name| name == header::ACCEPT_ENCODING)
}

/// Says that a response in a coding which `request` has offered varies by that. nginx leaves it
/// unsaid, and the copy would then go to clients that cannot take it.
pub fn state_negotiation(request: &HeaderMap, response: &mut HeaderMap) {
    let was_offered = Coding::of(response).is_some_and(|coding| coding.is_accepted_by(request));
    if was_offered && !varies_by_coding(response) {
        response.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
    }
}

/// Makes a request for more of a response ask for that response's coding, whichever client's it is.
pub fn ask_as_stored(request: &mut HeaderMap, stored: &HeaderMap) {
    let name = match Coding::of(stored) {
        _ if request.contains_key(header::AUTHORIZATION) || !varies_by_coding(stored) => return,
        Some(coding) => coding.name(),
        None if stored.contains_key(header::CONTENT_ENCODING) => return,
        None => "identity",
    };
    request.insert(header::ACCEPT_ENCODING, HeaderValue::from_static(name));
}

/// Makes a coded response's fields true of its decoded body.
pub fn describe_decoded(response: &mut HeaderMap) {
    for name in [
        "content-encoding",
        "content-length",
        "content-md5",
        "content-digest",
        "repr-digest",
        "digest",
    ] {
        response.remove(HeaderName::from_static(name));
    }
    weaken_tag(response);
}

/// Other bytes must not have the same strong tag, or ranges of the two could be joined (RFC 9110
/// §8.8.1). A weak one still revalidates.
pub fn weaken_tag(response: &mut HeaderMap) {
    if let Some(tag) = response
        .get(header::ETAG)
        .filter(|tag| !tag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat())
    {
        response.insert(header::ETAG, weak);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn a_coding_is_accepted_by_name_or_wildcard_unless_its_weight_is_zero() {
        for (value, expected) in [
            ("GZIP", true),
            ("br, x-gzip ; q=0.001", true),
            ("*", true),
            ("gzip;q=0.0, *", false),
            ("*;q=0", false),
            ("identity", false),
            ("", false),
        ] {
            let request = fields(&format!("Accept-Encoding: {value}"));
            assert_eq!(Coding::Gzip.is_accepted_by(&request), expected, "{value}");
        }
    }

    #[test]
    fn nothing_is_decoded_that_may_be_an_archive_or_forbids_it() {
        for (url, response, expected) in [
            ("/a", "Content-Type: text/plain; charset=utf-8", true),
            (
                "/a?gz",
                "Content-Type: application/vnd.npm.install-v1+json",
                true,
            ),
            ("/a.TAR.GZ?x", "Content-Type: text/plain", false),
            ("/get?file=a.csv.gz&v=1", "Content-Type: text/csv", false),
            ("/a.csv.gz/download", "Content-Type: text/csv", false),
            ("/a", "Content-Type: text/csv | ETag: \"a\"", false),
            ("/a", "Content-Type: text/csv | Accept-Ranges: bytes", false),
            ("/a", "Content-Type: application/pdf | ETag: W/\"a\"", true),
            (
                "/a",
                "Content-Type: application/pdf | Cache-Control: no-store",
                true,
            ),
            ("/a.svgz", "Content-Type: image/svg+xml", false),
            ("/a", "Content-Type: application/gzip", false),
            ("/a", "Content-Type: application/octet-stream", false),
            ("/a", "", false),
            (
                "/a",
                "Content-Type: application/pdf | Cache-Control: max-age=9",
                false,
            ),
            (
                "/a",
                "Content-Type: application/pdf | Vary: Accept-Encoding",
                true,
            ),
            (
                "/a",
                "Content-Type: application/octet-stream | Vary: Accept-Encoding | ETag: W/\"a\"",
                false,
            ),
            (
                "/a",
                "Content-Type: application/octet-stream | Vary: Accept-Encoding",
                true,
            ),
            (
                "/a",
                "Vary: Accept-Encoding | Cache-Control: no-store",
                true,
            ),
            (
                "/a",
                "Content-Type: application/x-tar | Vary: Accept-Encoding | Cache-Control: no-store",
                false,
            ),
            (
                "/a",
                "Content-Type: text/csv | Content-Disposition: attachment; filename=\"a.gz\"",
                false,
            ),
            (
                "/a",
                "Content-Type: text/css | Cache-Control: public, No-Transform",
                false,
            ),
            (
                "/a",
                "Content-Type: text/css | Content-Encoding: gzip",
                false,
            ),
        ] {
            let response = fields(&format!("Content-Encoding: gzip | {response}"));
            let found = decodable(&format!("http://a.test{url}"), &response);
            assert_eq!(found.is_some(), expected, "{url} {response:?}");
        }
    }
}
