//! One line of a published list of hosts: a plain name, Squid's, a hosts file's, dnsmasq's or an
//! Adblock rule.

use std::borrow::Cow;
use std::net::IpAddr;

use crate::base::address::{self, Host};
use crate::base::host_set::{Coverage, coverage_of};
use crate::config::values::Network;

/// Those with which every hosts file begins.
const OWN_NAMES: [&str; 5] = [
    "localhost",
    "localhost.localdomain",
    "local",
    "broadcasthost",
    "0.0.0.0",
];
/// With these options, an Adblock rule still blocks all of a domain.
const WHOLE_DOMAIN_OPTIONS: [&str; 4] = ["", "$important", "$all", "$document"];
/// A failed download may leave one of these words, which would pass for a top-level domain.
const ERROR_BODIES: [&str; 5] = ["Forbidden", "Unauthorized", "Gone", "Error", "error"];
const LONGEST_NAME: usize = 253;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Skip {
    #[error("not a host name")]
    NoName,
    #[error("a URL with a path")]
    Path,
    #[error("an Adblock rule for less than a whole domain")]
    PartialRule,
    #[error("an Adblock exception")]
    Exception,
    #[error("a name that dnsmasq forwards, and does not block")]
    Forwarded,
    #[error("a network, which belongs in access.deny_destinations or a rule's destinations")]
    Network,
    #[error("more than the bare name that Squid's dstdomain takes")]
    NotBare,
}

/// Like [`parse`], for a file of Squid's. A line that matches nothing there must open nothing here.
pub fn parse_bare(line: &str, add: impl FnMut(&str, Coverage)) -> Result<(), Skip> {
    let mut words = line
        .split(is_padding)
        .filter(|word| !word.is_empty())
        .take_while(|word| !word.starts_with('#'));
    let name = words.next().unwrap_or_default();
    let is_bare = name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(&byte));
    if !is_bare || words.next().is_some() {
        return Err(Skip::NotBare);
    }
    parse(name, add)
}

/// Like [`parse`], for a file that calls itself an Adblock list. A bare word there, such as `.zip`,
/// is text to be found in a URL, and no top-level domain.
pub fn parse_adblock(line: &str, mut add: impl FnMut(&str, Coverage)) -> Result<(), Skip> {
    let mut result = Ok(());
    parse(line, |name, coverage| {
        if name.contains('.') || line.starts_with("||") {
            add(name, coverage);
        } else {
            result = Err(Skip::PartialRule);
        }
    })?;
    result
}

/// Gives `add` each name, with the coverage that its leading dot or star states.
pub fn parse(line: &str, mut add: impl FnMut(&str, Coverage)) -> Result<(), Skip> {
    let line = line.trim_matches(is_padding);
    if line.starts_with("@@") {
        return Err(Skip::Exception);
    }
    if line.is_empty()
        || line.starts_with(['#', '!', ';'])
        || line.starts_with("//")
        || line.starts_with("[Adblock")
    {
        return Ok(());
    }
    if let Some(rule) = line.strip_prefix("||") {
        let (name, options) = rule.split_once('^').ok_or(Skip::PartialRule)?;
        let is_whole = WHOLE_DOMAIN_OPTIONS.contains(&options.trim_start_matches('|'));
        let name = normal(name)
            .ok()
            .filter(|_| is_whole)
            .ok_or(Skip::PartialRule)?;
        add(&name, Coverage::ItselfAndBelow);
        return Ok(());
    }
    if let Some((directive, rest)) = line.split_once("=/")
        && matches!(directive, "address" | "local" | "server")
    {
        let (names, target) = rest.rsplit_once('/').unwrap_or((rest, ""));
        let is_nowhere = |address: IpAddr| address.is_unspecified();
        if directive != "address" && !target.is_empty() && !target.parse().is_ok_and(is_nowhere) {
            return Err(Skip::Forwarded);
        }
        for name in names.split('/') {
            add(&normal(name)?, Coverage::ItselfAndBelow);
        }
        return Ok(());
    }

    let (content, comment) = line.split_once('#').unwrap_or((line, ""));
    // `example.com##.banner` hides a part of a page.
    if !content.ends_with(is_padding) && comment.starts_with(['#', '@', '?', '$', '%']) {
        return Err(Skip::PartialRule);
    }
    let mut words = content
        .split(is_padding)
        .filter(|word| !word.is_empty())
        .peekable();
    let first = words.next().ok_or(Skip::NoName)?;
    if words.peek().is_none() {
        if ERROR_BODIES.contains(&first) {
            return Err(Skip::NoName);
        }
        let (name, coverage) = coverage_of(host_in(first)?);
        add(&normal(name)?, coverage);
        return Ok(());
    }
    first
        .split('%')
        .next()
        .unwrap_or(first)
        .parse::<IpAddr>()
        .map_err(|_| Skip::NoName)?;
    let mut result = Ok(());
    for word in words.filter(|word| !OWN_NAMES.contains(word) && !word.starts_with("ip6-")) {
        result = result.and(normal(word).map(|name| add(&name, Coverage::Itself)));
    }
    result
}

/// Without what a spreadsheet or a browser's address bar has put around it.
fn host_in(word: &str) -> Result<&str, Skip> {
    let word = word
        .trim_end_matches([',', ';'])
        .trim_matches(['"', '\'', '“', '”']);
    let is_web = |scheme: &str| ["http", "https"].contains(&&*scheme.to_ascii_lowercase());
    let word = match word.split_once("://") {
        Some((scheme, rest)) if is_web(scheme) => rest,
        _ => word,
    };
    match word.split_once('/') {
        None => Ok(word),
        Some((host, "")) => Ok(host),
        Some(_) if word.parse::<Network>().is_ok() => Err(Skip::Network),
        Some((host, _)) if normal(host).is_ok() => Err(Skip::Path),
        Some(_) => Err(Skip::NoName),
    }
}

/// As a request's host is written.
fn normal(name: &str) -> Result<Cow<'_, str>, Skip> {
    let name = name.trim_end_matches('.');
    let name: Cow<str> = if !name.is_ascii() {
        idna::domain_to_ascii(name)
            .map_err(|_| Skip::NoName)?
            .into()
    } else if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    };
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    match address::classify(&name) {
        // A stray number is no address to those who write lists.
        Host::Address(address) if name.contains(['.', ':']) => Ok(address.to_string().into()),
        Host::Name if name.len() <= LONGEST_NAME && name.split('.').all(is_label) => Ok(name),
        _ => Err(Skip::NoName),
    }
}

fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\x1a')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;
    use crate::semantics::url::Url;

    fn names(line: &str) -> Result<String, Skip> {
        let mut found = Vec::new();
        parse(line, |name, _| found.push(name.to_owned()))?;
        Ok(found.join(" "))
    }

    #[test]
    fn each_published_form_gives_its_names() {
        for (line, expected) in [
            ("\u{feff}Games.Test.\u{a0}", "games.test"),
            (".a.test  # banners", "a.test"),
            ("*.a.test#note", "a.test"),
            ("0.0.0.0\ta.test b.test # two", "a.test b.test"),
            ("fe80::1%lo0 localhost", ""),
            ("||a.test^", "a.test"),
            ("||a.test^$important", "a.test"),
            ("address=/a.test/b.test/0.0.0.0", "a.test b.test"),
            ("\"https://a.test/\",", "a.test"),
            ("Bücher.test", "xn--bcher-kva.test"),
            ("bu\u{308}cher.test", "xn--bcher-kva.test"),
            ("HTTP://a.test/", "a.test"),
            ("server=/a.test/", "a.test"),
            ("192.0.2.1", "192.0.2.1"),
            ("! Title: none", ""),
        ] {
            assert_eq!(names(line).as_deref(), Ok(expected), "{line}");
        }
    }

    #[test]
    fn what_names_less_than_a_host_is_skipped_with_its_reason() {
        for (line, expected) in [
            ("||a.test^$third-party", Skip::PartialRule),
            ("||a.test/ads^", Skip::PartialRule),
            ("a.test##.banner", Skip::PartialRule),
            ("@@||a.test^", Skip::Exception),
            ("a.test/ads", Skip::Path),
            ("192.0.2.0/24", Skip::Network),
            ("two words", Skip::NoName),
            ("a..test", Skip::NoName),
            ("404", Skip::NoName),
            ("Forbidden", Skip::NoName),
            ("server=/a.test/10.0.0.2", Skip::Forwarded),
            ("server=/a.test/#", Skip::Forwarded),
        ] {
            assert_eq!(names(line), Err(expected), "{line}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn every_name_is_a_host_as_requests_write_it(line in r"(\|\||\.|0\.0\.0\.0 )?[aZ1ü._^#/* -]{0,9}") {
            _ = parse(&line, |name, _| {
                assert_eq!(Url::from_parts("http", name, "/").unwrap().host(), name);
            });
        }
    }

    #[test]
    fn fuzzed_lists_name_only_hosts_as_requests_write_them() {
        let list = "0.0.0.0 a.test b.test # c\n||d.test^$all\n.e.test\n*.bücher.test\naddress=/f.test/g.test/::\n\
                    https://192.0.2.1/\n2001:db8::1\n";
        crate::base::fuzz::fuzz(&[list.as_bytes()], |input| {
            for line in String::from_utf8_lossy(input).lines() {
                let check = |name: &str, _| {
                    let authority = if name.contains(':') {
                        format!("[{name}]")
                    } else {
                        name.to_owned()
                    };
                    let url = Url::from_parts("http", &authority, "/").unwrap();
                    assert_eq!(url.host().trim_matches(['[', ']']), name);
                };
                _ = parse(line, check);
                _ = parse_bare(line, check);
            }
        });
    }
}
