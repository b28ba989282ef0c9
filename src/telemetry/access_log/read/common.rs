//! The common and combined log formats, from a proxy or from a web server.
//!
//! ```text
//! client ident user [date] "request line" status bytes "referrer" "agent" TAG:HIERARCHY
//! ```
//!
//! The common format ends at `bytes`. Only Squid adds the last field.

use std::borrow::Cow;

use jiff::Timestamp;

use super::entry::Entry;
use super::fields::{byte_count, present, word};
use crate::base::traffic::Millis;

pub fn parse(line: &str) -> Option<Entry<'_>> {
    let (client, rest) = word(line);
    let (_ident, rest) = word(rest);
    let (_user, rest) = word(rest);
    let (date, rest) = rest.strip_prefix('[')?.split_once(']')?;
    let (request, rest) = quoted(rest.trim_start())?;
    let (status, rest) = word(rest);
    let (bytes, rest) = word(rest);
    let (referrer, rest) = quoted(rest).unwrap_or(("", rest));
    let (_agent, rest) = quoted(rest).unwrap_or(("", rest));
    let (method, target) = word(request);
    Some(Entry {
        ended: time(date)?,
        client: client.into(),
        tag: squid_tag(rest).unwrap_or_default().into(),
        status: status.parse().ok()?,
        bytes: byte_count(bytes).ok()?,
        method: method.into(),
        url: url(target),
        referrer: present(referrer),
        ..Entry::default()
    })
}

/// `target` is the request line after the method. Old clients sent no version, and left spaces in
/// their URLs.
fn url(target: &str) -> Cow<'_, str> {
    let url = match target.rsplit_once(' ') {
        Some((url, version)) if version.starts_with("HTTP/") => url.trim_end(),
        _ => target.trim_end(),
    };
    if url.contains("\\\"") {
        url.replace("\\\"", "\"").into()
    } else {
        url.into()
    }
}

fn squid_tag(rest: &str) -> Option<&str> {
    let mut fields = rest.split_ascii_whitespace();
    let field = fields.find(|field| field.starts_with("TCP_"))?;
    field.split(':').next()
}

/// The text in the quotes at the start, and what follows the spaces after them.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let text = text.strip_prefix('"')?;
    let bytes = text.as_bytes();
    let end = memchr::memchr_iter(b'"', bytes).find(|&quote| closes_field(bytes, quote))?;
    Some((&text[..end], text[end + 1..].trim_start()))
}

/// A quote closes the field only before a space or the end, since old servers did not escape the
/// others.
fn closes_field(text: &[u8], quote: usize) -> bool {
    let before = text[..quote].iter().rev();
    let backslashes = before.take_while(|&&byte| byte == b'\\').count();
    let is_escaped = backslashes % 2 == 1;
    !is_escaped && text.get(quote + 1).is_none_or(u8::is_ascii_whitespace)
}

/// In the format's own style, where a missing zone means UTC, or as in RFC 3339.
fn time(date: &str) -> Option<Millis> {
    let parse = |date: &str| Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", date).ok();
    let time = parse(date)
        .or_else(|| parse(&format!("{date} +0000")))
        .or_else(|| date.parse().ok())?;
    time.as_millisecond().try_into().ok()
}
