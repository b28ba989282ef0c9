//! Byte ranges (RFC 9110 §14): which a request wants, which a body can give, and which a 206 holds.
//!
//! Spans here are half-open; on the wire they include their last byte. Every span that is selected
//! or delivered holds at least one byte and lies inside the body, so callers may slice by it.

use std::ops::Range;

use http::header::{CONTENT_RANGE, HeaderMap, HeaderValue, RANGE};

use super::fields::{digits, split_at_byte, split_list, text};

/// A request for more ranges than this gets the whole response (RFC 9110 §17.15).
pub const MAX_RANGES: usize = 200;

/// The end of a span that runs to the end of the body, however long that is.
const OPEN_END: u64 = u64::MAX;

/// No body is this long, and sums of offsets below it cannot overflow.
const IMPOSSIBLE_LENGTH: u64 = 1 << 62;

/// One range of a request, before the body's length is known (RFC 9110 §14.1.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    /// `end` is `u64::MAX` for an open range.
    From { start: u64, end: u64 },
    /// This many bytes at the end of the body.
    Last(u64),
}

impl Wanted {
    fn parse(spec: &[u8]) -> Option<Self> {
        let (first, last) = split_at_byte(spec, b'-')?;
        if first.is_empty() {
            return Some(Self::Last(digits(last)?));
        }
        let start = digits(first)?;
        if last.is_empty() {
            let end = OPEN_END;
            return Some(Self::From { start, end });
        }
        let last = digits(last)?;
        if last < start {
            return None;
        }
        let end = last.saturating_add(1);
        Some(Self::From { start, end })
    }

    /// Empty if the body has none of these bytes.
    fn within(self, length: u64) -> Range<u64> {
        match self {
            Self::From { start, end } => start..end.min(length),
            Self::Last(count) => length.saturating_sub(count)..length,
        }
    }
}

/// The ranges asked for, or `None` where the field is absent or is to be ignored (RFC 9110 §14.2).
pub fn requested(request: &HeaderMap) -> Option<Vec<Wanted>> {
    let (unit, list) = text(request, &RANGE)?.split_once('=')?;
    if !unit.trim().eq_ignore_ascii_case("bytes") {
        return None;
    }
    let mut wanted = Vec::new();
    for spec in split_list(list.as_bytes()) {
        if wanted.len() == MAX_RANGES {
            return None;
        }
        wanted.push(Wanted::parse(spec)?);
    }
    (!wanted.is_empty()).then_some(wanted)
}

/// How to answer a request for ranges.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    /// With a 200, as if there were no Range.
    Whole,
    /// With a 206. The spans are in the order asked for, and together no longer than the body.
    Parts(Vec<Range<u64>>),
    /// With a 416.
    Unsatisfiable,
}

pub fn select(wanted: &[Wanted], length: u64) -> Selection {
    // No Content-Range can describe a part of an empty body.
    if length == 0 {
        return Selection::Whole;
    }
    let mut spans = Vec::new();
    let mut total: u64 = 0;
    for range in wanted {
        let span = range.within(length);
        if !span.is_empty() {
            total = total.saturating_add(span.end - span.start);
            spans.push(span);
        }
    }
    if spans.is_empty() {
        Selection::Unsatisfiable
    } else if total > length {
        // Overlapping ranges could otherwise multiply a file many times over.
        Selection::Whole
    } else {
        Selection::Parts(spans)
    }
}

/// The span that a 206 holds, and the whole length (RFC 9110 §14.4). `None` if they are invalid or
/// the length is unknown.
pub fn delivered(response: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let (unit, rest) = text(response, &CONTENT_RANGE)?.split_once([' ', '='])?;
    if !unit.eq_ignore_ascii_case("bytes") {
        return None;
    }
    let (span, length) = rest.split_once('/')?;
    let (first, last) = span.split_once('-')?;
    let first = digits(first.trim().as_bytes())?;
    let last = digits(last.trim().as_bytes())?;
    let length = digits(length.trim().as_bytes())?;
    if last < first || length <= last || length >= IMPOSSIBLE_LENGTH {
        return None;
    }
    Some((first..last + 1, length))
}

/// Removes the checksums of one message's content, for when that is cut, or joined to more.
pub fn drop_digests(response: &mut HeaderMap) {
    response.remove("content-md5");
    response.remove("content-digest");
}

/// The value of Range for a span that is not empty.
pub fn request_value(span: &Range<u64>) -> HeaderValue {
    ascii_value(match span.end {
        OPEN_END => format!("bytes={}-", span.start),
        end => format!("bytes={}-{}", span.start, end - 1),
    })
}

/// The value of Content-Range; without a span, that of a 416.
pub fn response_value(span: Option<&Range<u64>>, length: u64) -> HeaderValue {
    let Some(span) = span else {
        return ascii_value(format!("bytes */{length}"));
    };
    debug_assert!(!span.is_empty() && span.end <= length);
    ascii_value(format!("bytes {}-{}/{length}", span.start, span.end - 1))
}

fn ascii_value(text: String) -> HeaderValue {
    text.try_into()
        .expect("digits and punctuation make a valid field value")
}

/// Whether a 206 with these fields holds all that the request asks for (RFC 9111 §3.3).
pub fn fragment_covers(fragment: &HeaderMap, request: &HeaderMap) -> bool {
    let Some((held, length)) = delivered(fragment) else {
        return false;
    };
    let Some(wanted) = requested(request) else {
        return false;
    };
    let Selection::Parts(spans) = select(&wanted, length) else {
        return false;
    };
    let is_held = |span: &Range<u64>| held.start <= span.start && span.end <= held.end;
    spans.iter().all(is_held) && super::conditional::range_applies(request, fragment)
}

#[cfg(test)]
#[expect(clippy::single_range_in_vec_init, reason = "these are lists of spans")]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::{fields, seeded};

    fn selected(value: &str, length: u64) -> Selection {
        requested(&fields(&format!("Range: {value}")))
            .map_or(Selection::Whole, |wanted| select(&wanted, length))
    }

    #[test]
    fn a_fragment_covers_only_ranges_that_lie_inside_it() {
        let fragment = fields("Content-Range: bytes 10-19/100 | ETag: \"a\"");
        for (request, expected) in [
            ("Range: bytes=10-19", true),
            ("Range: bytes=11-12,15-15 | If-Range: \"a\"", true),
            ("Range: bytes=9-12", false),
            ("Range: bytes=15-20", false),
            ("Range: bytes=11-12,50-51", false),
            ("Range: bytes=11-12 | If-Range: \"b\"", false),
            ("", false),
        ] {
            assert_eq!(
                fragment_covers(&fragment, &fields(request)),
                expected,
                "{request}"
            );
        }
    }

    #[test]
    fn ranges_are_cut_to_the_length() {
        use Selection::*;
        for (value, expected) in [
            ("bytes=0-9", Parts(vec![0..10])),
            ("BYTES=90-", Parts(vec![90..100])),
            ("bytes=-10", Parts(vec![90..100])),
            ("bytes=-999", Parts(vec![0..100])),
            ("bytes=95-99999999999999999999999", Parts(vec![95..100])),
            ("bytes=50-59, 200-, 0-9", Parts(vec![50..60, 0..10])),
            ("bytes=100-", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
            ("bytes=0-,0-", Whole),
            ("bytes=9-0", Whole),
            ("bytes=-", Whole),
            ("lines=0-9", Whole),
        ] {
            assert_eq!(selected(value, 100), expected, "{value}");
        }
    }

    #[test]
    fn a_content_range_must_be_consistent() {
        let parse = |value| delivered(&fields(&format!("Content-Range: {value}")));
        assert_eq!(parse("bytes 0-9/10"), Some((0..10, 10)));
        for value in [
            "bytes 0-10/10",
            "bytes 5-4/10",
            "bytes 0-9/*",
            "bytes */10",
            "items 0-1/2",
        ] {
            assert_eq!(parse(value), None, "{value}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn parts_lie_inside_the_body_and_read_back(value in "bytes=([0-9]{0,3}-[0-9]{0,22}[, ]{0,2}){1,4}", length in 0..999_u64) {
            if let Selection::Parts(spans) = selected(&value, length) {
                prop_assert!(spans.iter().map(|span| span.end - span.start).sum::<u64>() <= length);
                for span in spans {
                    let response = HeaderMap::from_iter([(CONTENT_RANGE, response_value(Some(&span), length))]);
                    prop_assert_eq!(delivered(&response), Some((span, length)));
                }
            }
        }
    }

    #[test]
    fn fuzzed_ranges_stay_inside_the_body() {
        crate::base::fuzz::fuzz(&[b"bytes=0-9, 20-, -5", b"bytes 10-19/100"], |input| {
            let Ok(value) = HeaderValue::from_bytes(input) else {
                return;
            };
            let both = HeaderMap::from_iter([(RANGE, value.clone()), (CONTENT_RANGE, value)]);
            assert!(
                delivered(&both)
                    .is_none_or(|(span, length)| !span.is_empty() && span.end <= length)
            );
            if let Some(Selection::Parts(spans)) =
                requested(&both).map(|wanted| select(&wanted, 100))
            {
                assert!(spans.iter().all(|span| !span.is_empty() && span.end <= 100));
            }
        });
    }

    #[test]
    fn a_range_may_be_one_byte_and_a_request_may_have_two_hundred() {
        let bytes = |count: u64| {
            let specs: Vec<_> = (0..count).map(|at| format!("{at}-{at}")).collect();
            selected(&format!("bytes={}", specs.join(",")), 1000)
        };
        assert_eq!(
            bytes(200),
            Selection::Parts((0..200).map(|at| at..at + 1).collect())
        );
        assert_eq!(bytes(201), Selection::Whole);
    }

    #[test]
    fn a_span_is_written_with_its_last_byte() {
        assert_eq!(request_value(&(5..10)), "bytes=5-9");
        assert_eq!(request_value(&(5..u64::MAX)), "bytes=5-");
        assert_eq!(response_value(Some(&(5..10)), 20), "bytes 5-9/20");
        assert_eq!(response_value(None, 20), "bytes */20");
    }

    #[test]
    fn a_part_loses_the_digests_of_the_message_but_not_that_of_the_whole() {
        let mut response = fields("Content-MD5: a | Content-Digest: b | Repr-Digest: c");
        drop_digests(&mut response);
        assert_eq!(response, fields("Repr-Digest: c"));
    }
}
