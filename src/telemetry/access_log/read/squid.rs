//! Squid's native format, with the `key=value` fields that forecache adds to it.
//!
//! ```text
//! time elapsed client TAG/status bytes method url user HIERARCHY/peer type key=value...
//! ```

use super::entry::Entry;
use super::fields::{byte_count, elapsed_ms, epoch_time, present, word, written_time};
use crate::base::traffic::{Destination, Millis};

pub fn parse(line: &str) -> Option<Entry<'_>> {
    let (ended, rest) = time(line)?;
    let mut fields = rest.split_ascii_whitespace();
    let elapsed_ms = elapsed_ms(fields.next()?)?;
    let client = fields.next()?.into();
    let (tag, status) = fields.next()?.split_once('/')?;
    let mut entry = Entry {
        ended,
        elapsed_ms,
        client,
        tag: tag.into(),
        status: status.parse().ok()?,
        bytes: byte_count(fields.next()?).ok()?,
        method: fields.next()?.into(),
        url: fields.next()?.into(),
        ..Entry::default()
    };
    // The user comes next, and then the hierarchy. Without those the URL may be torn.
    let hierarchy = fields.nth(1)?;
    // In a format with other columns, they would pass for these.
    let is_method = entry
        .method
        .bytes()
        .all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(&byte));
    if !is_method || !hierarchy.contains('/') && hierarchy != "-" {
        return None;
    }
    for (position, field) in fields.enumerate() {
        match field.split_once('=') {
            // A slash before the `=` marks a type with a parameter, as in
            // `text/html;charset=utf-8`.
            Some((key, value)) if !key.contains('/') => extend(&mut entry, key, value),
            _ if position == 0 && field.contains('/') => entry.content_type = present(field),
            _ => {}
        }
    }
    Some(entry)
}

/// Unknown keys are passed over, so that a log of a later version can be read.
fn extend<'a>(entry: &mut Entry<'a>, key: &str, value: &'a str) {
    match key {
        "size" => entry.size = value.parse().ok(),
        "shareable" => entry.shareable = Some(value == "1"),
        "ttl" => entry.lifetime_seconds = value.parse::<f64>().ok().map(|seconds| seconds as u32),
        "dest" => entry.destination = Destination::from_name(value),
        "fetch" => entry.fetch_ms = value.parse().ok(),
        "ref" => entry.referrer = present(value),
        "why" => entry.was_bypassed = true,
        "purpose" => entry.is_prefetch = value == "prefetch",
        _ => {}
    }
}

/// Many put a readable time in the place of the seconds. Also gives what follows it.
fn time(line: &str) -> Option<(Millis, &str)> {
    let (first, rest) = word(line);
    if let Some(time) = epoch_time(first) {
        return Some((time, rest));
    }
    let (zone, after_zone) = word(rest);
    let with_zone = || {
        Some((
            written_time(format!("{first} {zone}").trim_matches(['[', ']']))?,
            after_zone,
        ))
    };
    // Without its zone, a local time would be a guess.
    let in_one_word = || {
        Some((
            first
                .parse::<jiff::Timestamp>()
                .ok()?
                .as_millisecond()
                .try_into()
                .ok()?,
            rest,
        ))
    };
    with_zone().or_else(in_one_word)
}
