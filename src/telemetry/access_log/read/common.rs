//! The common and combined log formats, from a proxy or from a web server.

use jiff::Timestamp;

use super::entry::{Entry, byte_count, present};
use crate::base::traffic::Millis;

pub fn parse(line: &str) -> Option<Entry<'_>> {
    let (client, rest) = word(line);
    let (_ident, rest) = word(rest);
    let (_user, rest) = word(rest);
    let (date, rest) = rest.strip_prefix('[')?.split_once(']')?;
    let (request, rest) = quoted(rest.trim_start())?;
    let (status, rest) = word(rest);
    let (bytes, rest) = word(rest);
    let (method, target) = word(request);
    let url = target
        .rsplit_once(' ')
        .filter(|(_, last)| last.starts_with("HTTP/"))
        .map_or(target, |(url, _)| url);
    let (referrer, rest) = quoted(rest).unwrap_or(("", rest));
    let (_agent, rest) = quoted(rest).unwrap_or(("", rest));
    let tag = rest
        .split_ascii_whitespace()
        .find(|field| field.starts_with("TCP_"))
        .unwrap_or_default();
    Some(Entry {
        ended: time(date)?,
        client: client.into(),
        tag: tag.split(':').next().unwrap_or_default().into(),
        status: status.parse().ok()?,
        bytes: byte_count(bytes)?,
        method: method.into(),
        url: if url.contains("\\\"") {
            url.trim_end().replace("\\\"", "\"").into()
        } else {
            url.trim_end().into()
        },
        referrer: present(referrer),
        ..Entry::default()
    })
}

/// The first word, and what follows the spaces after it.
pub fn word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
    (word, rest.trim_start())
}

/// A quote closes the field only before a space or the end, since old servers did not escape the others.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let text = text.strip_prefix('"')?;
    let closes = |&at: &usize| {
        let backslashes = text[..at]
            .bytes()
            .rev()
            .take_while(|&byte| byte == b'\\')
            .count();
        backslashes % 2 == 0
            && text
                .as_bytes()
                .get(at + 1)
                .is_none_or(u8::is_ascii_whitespace)
    };
    let end = memchr::memchr_iter(b'"', text.as_bytes()).find(closes)?;
    Some((&text[..end], text[end + 1..].trim_start()))
}

fn time(date: &str) -> Option<Millis> {
    let parse = |date: &str| Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", date).ok();
    let time = parse(date)
        .or_else(|| parse(&format!("{date} +0000")))
        .or_else(|| date.parse().ok())?;
    time.as_millisecond().try_into().ok()
}
