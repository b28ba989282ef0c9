//! Finds the format of a line. Each line shows its own, so a log may mix them.
//!
//! A line that fits none exactly is not understood. Passing over words until the rest fits would
//! lose a client or a host that stands among them.

use std::iter::successors;
use std::sync::LazyLock;

use super::entry::Entry;
use super::fields::word;
use super::template::Template;
use super::{common, ecs, json, squid};

/// How many words of a syslog header may come before the line itself.
const LONGEST_HEADER: usize = 12;

/// The longer format that Elastic's integration gives Squid.
const EXTENSIVE: &str = r#"%ts.%03tu %6tr %>a %>p %Ss/%03>Hs %<st %<sh %>st %>sh %st %rm %ru %rv %un %Sh/%<a %<p %mt %err_code %err_detail "%{Referer}>h" "%{User-Agent}>h" "%{Host}>h" "%{X-Forwarded-For}>h" %dt %ssl::>sni"#;

/// With a template, no other format is tried.
pub fn parse<'a>(line: &'a str, template: Option<&Template>) -> Option<Entry<'a>> {
    let parse_bare = |text| match template {
        Some(template) => template.parse(text),
        None => parse_known(text),
    };
    let suffixes = successors(Some(line), |text| after_first_word(text));
    let follows_header = |rest: &&str| is_header(line[..line.len() - rest.len()].trim_end());
    suffixes
        .take(LONGEST_HEADER + 1)
        .filter(follows_header)
        .find_map(parse_bare)
}

fn after_first_word(text: &str) -> Option<&str> {
    let (_, rest) = word(text);
    (!rest.is_empty()).then_some(rest)
}

/// That of syslog, the journal or a container's runtime.
fn is_header(text: &str) -> bool {
    let (first, rest) = word(text);
    // RFC 5424: six words, and then structured data or a dash.
    let is_structured =
        first.starts_with('<') && text.split(' ').count() > 6 && text.ends_with([']', '-']);
    let is_stamp = || matches!(rest, "" | "stdout F") && first.parse::<jiff::Timestamp>().is_ok();
    text.is_empty()
        || text.ends_with([':', '|']) && !text.ends_with("::")
        || is_structured
        || is_stamp()
}

fn parse_known(text: &str) -> Option<Entry<'_>> {
    static LONGER: LazyLock<Template> =
        LazyLock::new(|| EXTENSIVE.parse().expect("a test reads a line with it"));
    if text.starts_with('{') {
        json::parse(text).or_else(|| ecs::parse(text))
    } else {
        squid::parse(text)
            .or_else(|| common::parse(text))
            .or_else(|| LONGER.parse(text))
    }
}
