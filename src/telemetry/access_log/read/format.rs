//! Finds the format of a line. Each line shows its own, so a log may mix them.

use std::iter::successors;

use super::entry::Entry;
use super::fields::word;
use super::{common, json, squid};

/// How many words of a syslog header may come before the line itself.
const LONGEST_PREFIX: usize = 12;

/// A line that fits no format is tried again from each later word, to get past any syslog header.
pub fn parse(line: &str) -> Option<Entry<'_>> {
    let suffixes = successors(Some(line), |text| after_first_word(text));
    suffixes.take(LONGEST_PREFIX + 1).find_map(parse_bare)
}

fn after_first_word(text: &str) -> Option<&str> {
    let (_, rest) = word(text);
    (!rest.is_empty()).then_some(rest)
}

fn parse_bare(text: &str) -> Option<Entry<'_>> {
    if text.starts_with('{') {
        json::parse(text)
    } else {
        squid::parse(text).or_else(|| common::parse(text))
    }
}
