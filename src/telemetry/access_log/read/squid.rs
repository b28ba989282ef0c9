//! Squid's native format, with the `key=value` fields that forecache adds to it.
//!
//! ```text
//! time elapsed client TAG/status bytes method url user HIERARCHY/peer type key=value...
//! ```

use super::entry::Entry;
use super::fields::{byte_count, present};
use crate::base::traffic::{Destination, Millis};

pub fn parse(line: &str) -> Option<Entry<'_>> {
    let mut fields = line.split_ascii_whitespace();
    let ended = time(fields.next()?)?;
    let elapsed_ms = match fields.next()? {
        "-" => 0,
        // It is negative when the clock was set back meanwhile.
        field => field.parse::<i64>().ok()?.clamp(0, u32::MAX.into()) as u32,
    };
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
    fields.nth(1)?;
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

/// Seconds, whole or with any number of decimals.
fn time(field: &str) -> Option<Millis> {
    let (seconds, decimals) = field.split_once(['.', ',']).unwrap_or((field, ""));
    let mut thousandths = 0;
    for digit in decimals.chars().chain(['0'; 3]).take(3) {
        thousandths = thousandths * 10 + digit.to_digit(10)?;
    }
    let seconds: Millis = seconds.parse().ok()?;
    seconds.checked_mul(1000)?.checked_add(thousandths.into())
}
