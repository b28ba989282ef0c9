//! Byte ranges (RFC 9110 §14). Spans here are half-open; on the wire they include their last byte.

use std::ops::Range;

use http::header::{CONTENT_RANGE, HeaderMap, HeaderValue, RANGE};

use super::fields::{digits, split_list, text};

/// A request for more ranges than this gets the whole response.
pub const MAX_RANGES: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    /// `end` is `u64::MAX` for an open range.
    From {
        start: u64,
        end: u64,
    },
    Last(u64),
}

/// The ranges asked for, or `None` where the field is absent or is to be ignored.
pub fn requested(request: &HeaderMap) -> Option<Vec<Wanted>> {
    let (unit, list) = text(request, &RANGE)?.split_once('=')?;
    let parse = |spec: &[u8]| {
        let (first, last) = spec.split_at(spec.iter().position(|&byte| byte == b'-')?);
        match (first, &last[1..]) {
            ([], last) => digits(last).map(Wanted::Last),
            (first, []) => Some(Wanted::From {
                start: digits(first)?,
                end: u64::MAX,
            }),
            (first, last) => {
                let (start, last) = (digits(first)?, digits(last)?);
                (start <= last).then_some(Wanted::From {
                    start,
                    end: last.saturating_add(1),
                })
            }
        }
    };
    let wanted: Vec<_> = split_list(list.as_bytes())
        .take(MAX_RANGES + 1)
        .map(parse)
        .collect::<Option<_>>()?;
    (unit.trim().eq_ignore_ascii_case("bytes") && (1..=MAX_RANGES).contains(&wanted.len()))
        .then_some(wanted)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

pub fn select(wanted: &[Wanted], length: u64) -> Selection {
    let spans = wanted.iter().map(|&wanted| match wanted {
        Wanted::From { start, end } => start..end.min(length),
        Wanted::Last(count) => length.saturating_sub(count)..length,
    });
    let spans: Vec<_> = spans.filter(|span| !span.is_empty()).collect();
    // Overlapping ranges could otherwise multiply a file many times over.
    let total = spans.iter().fold(0, |total: u64, span| {
        total.saturating_add(span.end - span.start)
    });
    match spans.is_empty() {
        _ if length == 0 || total > length => Selection::Whole,
        true => Selection::Unsatisfiable,
        false => Selection::Parts(spans),
    }
}

/// The span that a 206 holds, and the whole length.
pub fn delivered(response: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let (unit, rest) = text(response, &CONTENT_RANGE)?.split_once([' ', '='])?;
    let (span, length) = rest.split_once('/')?;
    let (first, last) = span.split_once('-')?;
    let [first, last, length] =
        [first, last, length].map(|number| digits(number.trim().as_bytes()));
    let (first, last, length) = (first?, last?, length?);
    let valid =
        unit.eq_ignore_ascii_case("bytes") && first <= last && last < length && length < 1 << 62;
    valid.then(|| (first..last + 1, length))
}

/// Removes the checksums of one message's content, for when that is cut, or joined to more.
pub fn drop_digests(response: &mut HeaderMap) {
    response.remove("content-md5");
    response.remove("content-digest");
}

/// The value of Range for a span that is not empty.
pub fn request_value(span: &Range<u64>) -> HeaderValue {
    let last = if span.end == u64::MAX {
        String::new()
    } else {
        (span.end - 1).to_string()
    };
    ascii_value(format!("bytes={}-{last}", span.start))
}

/// The value of Content-Range; without a span, that of a 416.
pub fn response_value(span: Option<&Range<u64>>, length: u64) -> HeaderValue {
    let span = span.map_or("*".to_owned(), |span| {
        format!("{}-{}", span.start, span.end - 1)
    });
    ascii_value(format!("bytes {span}/{length}"))
}

fn ascii_value(text: String) -> HeaderValue {
    text.try_into()
        .expect("digits and punctuation make a valid field value")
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
}
