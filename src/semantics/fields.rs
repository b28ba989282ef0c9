//! Field syntax (RFC 9110 §5), and the fields that belong to one connection only.
//!
//! Values are bytes from strangers and need not be text. The readers here borrow from them, and
//! give `None` or nothing for what is malformed.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

/// The members of a comma-separated list, trimmed and never empty (RFC 9110 §5.6.1). A comma inside
/// a quoted string separates nothing.
pub fn split_list(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoting = Quoting::Outside;
    let separates = move |&byte: &u8| {
        quoting = quoting.after(byte);
        byte == b',' && quoting == Quoting::Outside
    };
    value
        .split(separates)
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// Where a scan stands with regard to quoted strings (RFC 9110 §5.6.4).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Quoting {
    Outside,
    Inside,
    AfterBackslash,
}

impl Quoting {
    fn after(self, byte: u8) -> Self {
        match self {
            Self::Outside if byte == b'"' => Self::Inside,
            Self::Inside if byte == b'"' => Self::Outside,
            Self::Inside if byte == b'\\' => Self::AfterBackslash,
            Self::AfterBackslash => Self::Inside,
            unchanged => unchanged,
        }
    }
}

/// The members of a list field, over all its lines (RFC 9110 §5.3).
pub fn members<'a>(
    fields: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    fields
        .get_all(name)
        .into_iter()
        .flat_map(|line| split_list(line.as_bytes()))
}

/// Ignores case.
pub fn has_member(fields: &HeaderMap, name: &HeaderName, wanted: &str) -> bool {
    members(fields, name).any(|member| member.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// A list field as one line, with `last` added.
pub fn extended(fields: &HeaderMap, name: &HeaderName, last: &HeaderValue) -> HeaderValue {
    let all: Vec<_> = members(fields, name).chain([last.as_bytes()]).collect();
    HeaderValue::from_bytes(&all.join(&b", "[..])).unwrap_or_else(|_| last.clone())
}

/// The length of the head that `text` starts with, if the blank line that ends it is there. A line
/// may end in a bare line feed.
pub fn head_length(text: &[u8]) -> Option<usize> {
    for line_feed in memchr::memchr_iter(b'\n', text) {
        let next_line = line_feed + 1;
        match text[next_line..] {
            [b'\r', b'\n', ..] => return Some(next_line + "\r\n".len()),
            [b'\n', ..] => return Some(next_line + "\n".len()),
            _ => {}
        }
    }
    None
}

/// The first line of a field, if it is plain ASCII.
pub fn text<'a>(fields: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    fields.get(name)?.to_str().ok()
}

/// `str::split_once` for bytes.
pub(super) fn split_at_byte(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// A run of digits, with no sign or space. One too large saturates.
pub fn digits(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    let mut number: u64 = 0;
    for byte in text {
        if !byte.is_ascii_digit() {
            return None;
        }
        let digit = u64::from(byte - b'0');
        number = number.saturating_mul(10).saturating_add(digit);
    }
    Some(number)
}

/// The first of its values, as a sender may have repeated it (RFC 9110 §8.6).
pub fn content_length(fields: &HeaderMap) -> Option<u64> {
    digits(members(fields, &header::CONTENT_LENGTH).next()?)
}

/// The media type without its parameters.
pub fn media_type(fields: &HeaderMap) -> Option<&str> {
    let value = text(fields, &header::CONTENT_TYPE)?;
    value.split(';').next().map(str::trim)
}

pub fn has_media_type(fields: &HeaderMap, types: &[&str]) -> bool {
    let Some(found) = media_type(fields) else {
        return false;
    };
    types
        .iter()
        .any(|wanted| found.eq_ignore_ascii_case(wanted))
}

/// Whether the content is compressed, or otherwise coded.
pub fn is_encoded(fields: &HeaderMap) -> bool {
    members(fields, &header::CONTENT_ENCODING)
        .any(|coding| !coding.eq_ignore_ascii_case(b"identity"))
}

pub fn is_html(fields: &HeaderMap) -> bool {
    has_media_type(fields, &["text/html", "application/xhtml+xml"])
}

/// Names that most responses have, if spelled in Title-Case. Matching them is far quicker than
/// parsing them.
pub fn common_name(spelled: &[u8]) -> Option<HeaderName> {
    Some(match spelled {
        b"Accept-Ranges" => header::ACCEPT_RANGES,
        b"Cache-Control" => header::CACHE_CONTROL,
        b"Connection" => header::CONNECTION,
        b"Content-Encoding" => header::CONTENT_ENCODING,
        b"Content-Length" => header::CONTENT_LENGTH,
        b"Content-Type" => header::CONTENT_TYPE,
        b"Date" => header::DATE,
        b"Expires" => header::EXPIRES,
        b"Last-Modified" => header::LAST_MODIFIED,
        b"Server" => header::SERVER,
        b"Set-Cookie" => header::SET_COOKIE,
        b"Transfer-Encoding" => header::TRANSFER_ENCODING,
        b"Vary" => header::VARY,
        _ => return None,
    })
}

/// Drops Connection, the fields it names, and the hop-by-hop and Proxy-* fields (RFC 9110 §7.6.1).
pub fn strip_hop_by_hop(fields: &mut HeaderMap) {
    let mut doomed: Vec<HeaderName> = fields
        .keys()
        .filter(|name| is_hop_by_hop(name))
        .cloned()
        .collect();
    if doomed.is_empty() {
        return;
    }
    for option in members(fields, &header::CONNECTION) {
        // Keep-Alive is listed already if it is there, and parsing its name would allocate.
        if !option.eq_ignore_ascii_case(b"keep-alive")
            && let Ok(name) = HeaderName::from_bytes(option)
        {
            doomed.push(name);
        }
    }
    for name in doomed {
        fields.remove(name);
    }
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    match name.as_str() {
        "connection" | "keep-alive" | "te" | "transfer-encoding" | "upgrade" => true,
        // It tells the client why a proxy further along failed (RFC 9209).
        "proxy-status" => false,
        name => name.starts_with("proxy-"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn a_quoted_comma_does_not_split_a_list() {
        let members: Vec<_> = split_list(br#" a ,, b="x, \"y, z" ,c"#).collect();
        assert_eq!(members, [&b"a"[..], br#"b="x, \"y, z""#, b"c"]);
    }

    #[test]
    fn connection_and_all_it_names_are_stripped() {
        let mut sent = fields(
            "Connection: X-A | Connection: close, x-b | X-A: 1 | X-B: 2 | X-C: 3 | Keep-Alive: 5 | TE: gzip \
             | Proxy-Authorization: x | Proxy-Connection: x | Upgrade: h2c | Transfer-Encoding: chunked",
        );
        strip_hop_by_hop(&mut sent);
        assert_eq!(sent, fields("X-C: 3"));
    }

    #[test]
    fn a_head_ends_at_its_first_blank_line() {
        for (text, expected) in [
            ("GET /\r\nA: 1\r\n\r\nbody\r\n\r\n", Some(15)),
            ("GET /\nA: 1\n\nbody", Some(12)),
            ("GET /\r\n\n", Some(8)),
            ("GET /\r\nA: 1\r\n\r", None),
            ("", None),
        ] {
            assert_eq!(head_length(text.as_bytes()), expected, "{text:?}");
        }
    }

    #[test]
    fn a_content_length_is_digits_which_may_be_repeated() {
        for (value, expected) in [
            ("42", Some(42)),
            ("42, 42", Some(42)),
            ("+42", None),
            ("", None),
        ] {
            let response = fields(&format!("Content-Length: {value}"));
            assert_eq!(content_length(&response), expected, "{value}");
        }
    }

    #[test]
    fn a_common_name_is_the_one_that_parsing_would_give() {
        let names = "Accept-Ranges Cache-Control Connection Content-Encoding Content-Length \
        Content-Type Date Expires Last-Modified Server Set-Cookie Transfer-Encoding Vary";
        for name in names.split(' ') {
            assert_eq!(common_name(name.as_bytes()), Some(name.parse().unwrap()));
        }
        assert_eq!(common_name(b"date"), None);
    }
}
