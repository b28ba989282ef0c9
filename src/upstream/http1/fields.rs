//! Reads the field lines of a head or a trailer, and mends what browsers would.

use bytes::Bytes;
use http::header::{HeaderName, HeaderValue, InvalidHeaderValue};

use crate::base::header_case::is_title_case;
use crate::semantics::fields::common_name;

pub struct Field<'a> {
    pub name: HeaderName,
    pub value: HeaderValue,
    /// The name as it was sent, unless that is Title-Case.
    pub unusual_case: Option<&'a [u8]>,
}

/// A line that is no field is skipped.
pub fn parse(text: &Bytes) -> impl Iterator<Item = Field<'_>> {
    // A line that starts with a blank continues the one before it (RFC 9112 §5.2).
    let is_folded = |end: usize| matches!(text.get(end + 1), Some(b' ' | b'\t'));
    let ends = memchr::memchr_iter(b'\n', text).filter(move |&end| !is_folded(end));
    let mut start = 0;
    ends.filter_map(move |end| {
        let line = &text[start..end];
        start = end + 1;
        parse_line(text, line)
    })
}

/// `line` lies in `text`, whose buffer the value shares.
#[inline]
fn parse_line<'a>(text: &Bytes, line: &'a [u8]) -> Option<Field<'a>> {
    let colon = line.iter().position(|&byte| byte == b':')?;
    let as_sent = line[..colon].trim_ascii_end();
    let common = common_name(as_sent);
    let is_unusual = common.is_none() && !is_title_case(as_sent);
    let name = common.or_else(|| HeaderName::from_bytes(as_sent).ok())?;
    let value = line[colon + 1..].trim_ascii();
    let value = HeaderValue::from_maybe_shared(text.slice_ref(value))
        .or_else(|_| mended(value))
        .ok()?;
    Some(Field {
        name,
        value,
        unusual_case: is_unusual.then_some(as_sent),
    })
}

/// Puts spaces for folds, and for the control characters that a value may not hold (RFC 9110 §5.5).
fn mended(value: &[u8]) -> Result<HeaderValue, InvalidHeaderValue> {
    let lines: Vec<_> = value
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .collect();
    let mut value = lines.join(&b' ');
    for byte in &mut value {
        if byte.is_ascii_control() && *byte != b'\t' {
            *byte = b' ';
        }
    }
    HeaderValue::from_bytes(value.trim_ascii())
}
