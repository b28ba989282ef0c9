//! The pieces of a line that several formats write alike.

use std::borrow::Cow;
use std::num::ParseIntError;

use jiff::Timestamp;

use crate::base::traffic::Millis;

/// The first word, and what follows the spaces after it.
pub fn word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
    (word, rest.trim_start())
}

/// `None` for the `-` that stands for an empty field.
pub fn present<'a>(field: impl Into<Cow<'a, str>>) -> Option<Cow<'a, str>> {
    let field = field.into();
    (!matches!(&*field, "" | "-")).then_some(field)
}

/// `Ok(None)` is a count that the logger did not know.
pub fn byte_count(field: &str) -> Result<Option<u64>, ParseIntError> {
    match field {
        "-" | "-1" => Ok(None),
        _ => field.parse().map(Some),
    }
}

/// Seconds, whole or with any number of decimals.
pub fn epoch_time(field: &str) -> Option<Millis> {
    let (seconds, decimals) = field.split_once(['.', ',']).unwrap_or((field, ""));
    // Rust's parser takes a sign, and so would take a zone such as +0100.
    if !seconds
        .bytes()
        .chain(decimals.bytes())
        .all(|byte| byte.is_ascii_digit())
    {
        return None;
    }
    let mut thousandths = 0;
    for digit in decimals.chars().chain(['0'; 3]).take(3) {
        thousandths = thousandths * 10 + digit.to_digit(10)?;
    }
    let seconds: Millis = seconds.parse().ok()?;
    seconds.checked_mul(1000)?.checked_add(thousandths.into())
}

/// In the common format's style, where a missing zone means UTC, or as in RFC 3339.
pub fn written_time(date: &str) -> Option<Millis> {
    let parse = |date: &str| Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", date).ok();
    let time = parse(date)
        .or_else(|| parse(&format!("{date} +0000")))
        .or_else(|| date.parse().ok())?;
    time.as_millisecond().try_into().ok()
}

/// It is negative when the clock was set back meanwhile.
pub fn elapsed_ms(field: &str) -> Option<u32> {
    match field {
        "-" => Some(0),
        _ => Some(field.parse::<i64>().ok()?.clamp(0, u32::MAX.into()) as u32),
    }
}

/// The text in the quotes at the start, and what follows the spaces after them.
pub fn quoted(text: &str) -> Option<(&str, &str)> {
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
