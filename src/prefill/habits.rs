//! The tags and package indexes that a site's log shows it will want again.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::base::traffic::Millis;
use crate::learn::trace::{Sharing, Trace};
use crate::semantics::presets;
use crate::semantics::url::Url;
use crate::services::{Digest, Endpoint, Image, Item, Platforms, Reference, Wanted};

const HOUR: Millis = 3_600_000;
const REMEMBERED: Millis = 14 * 24 * HOUR;
/// One client's requests within an hour are one occasion, as a retry shows no habit.
const LEAST_OCCASIONS: usize = 2;
const MAX_HABITS: usize = 256;

/// A public tag that is held.
pub struct Tag {
    pub image: Image,
    /// All that it has stood for or lists.
    pub manifests: BTreeSet<Digest>,
    /// Those that have been pulled.
    pub platforms: Vec<Platforms>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Habit {
    pub wanted: Wanted,
    /// The last to have asked, whose access rules apply.
    pub client: IpAddr,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    /// An index into the tags.
    Tag(usize),
    /// An index into the trace's URLs.
    Index(usize),
}

/// The most often wanted come first. `now` is by the wall clock.
pub fn habits(trace: &Trace, tags: &[Tag], now: Millis) -> Vec<Habit> {
    let subjects: Vec<_> = (trace.urls.iter().enumerate())
        .map(|(index, url)| subject(index, &url.text, tags))
        .collect();
    let mut occasions = BTreeMap::<_, (BTreeSet<_>, IpAddr)>::new();
    for request in trace
        .requests
        .iter()
        .filter(|request| request.at + REMEMBERED > now)
    {
        let subject = match subjects[request.url as usize] {
            Some(Subject::Index(_)) if request.sharing != Sharing::Shown => continue,
            Some(subject) => subject,
            None => continue,
        };
        let client = trace.client(request).address;
        let (seen, last) = occasions
            .entry(subject)
            .or_insert((BTreeSet::new(), client));
        seen.insert((request.client, request.at / HOUR));
        *last = client;
    }

    let mut ranked: Vec<_> = occasions
        .into_iter()
        .filter(|(_, (seen, _))| seen.len() >= LEAST_OCCASIONS)
        .collect();
    ranked.sort_by_key(|(_, (seen, _))| Reverse(seen.len()));
    let habit = |(subject, (_, client))| {
        let (item, platforms) = match subject {
            Subject::Tag(index) => (
                Item::Image(tags[index].image.clone()),
                tags[index].platforms.clone(),
            ),
            Subject::Index(index) => (Item::Url(Url::parse(&trace.urls[index].text)?), Vec::new()),
        };
        let wanted = Wanted { item, platforms };
        Some(Habit { wanted, client })
    };
    ranked
        .into_iter()
        .take(MAX_HABITS)
        .filter_map(habit)
        .collect()
}

fn subject(index: usize, url: &str, tags: &[Tag]) -> Option<Subject> {
    if !url.contains("/v2/") {
        return presets::is_index(url).then_some(Subject::Index(index));
    }
    let Endpoint::Manifest(repository, reference) = Endpoint::of(&Url::parse(url)?)? else {
        return None;
    };
    // containerd resolves a tag by a HEAD, and GETs only digests.
    let is_meant = |tag: &Tag| match &reference {
        Reference::Tag(_) => tag.image.reference.as_ref() == Some(&reference),
        Reference::Digest(digest) => tag.manifests.contains(digest),
    };
    let position = tags
        .iter()
        .position(|tag| tag.image.repository == repository && is_meant(tag));
    position.map(Subject::Tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The URLs that are wanted, after requests at these hours.
    fn wanted(requests: &[(&str, Millis)], now: Millis) -> Vec<String> {
        let mut trace = Trace::of(requests.iter().map(|(url, _)| url));
        for (request, (_, hour)) in trace.requests.iter_mut().zip(requests) {
            request.at = hour * HOUR;
        }
        let tag = Tag {
            image: "r.test/app:1".parse().unwrap(),
            manifests: [Digest::of(b"m")].into(),
            platforms: vec!["linux/arm64".parse().unwrap()],
        };
        let found = habits(&trace, &[tag], now * HOUR);
        found.iter().map(|habit| habit.wanted.to_string()).collect()
    }

    #[test]
    fn a_habit_takes_two_recent_occasions_and_the_commonest_goes_first() {
        let index = "http://m.test/dists/a/InRelease";
        let by_digest = format!("https://r.test/v2/app/manifests/{}", Digest::of(b"m"));
        let requests = [
            ("https://r.test/v2/app/manifests/1", 1),
            (&by_digest, 2),
            (index, 1),
            (index, 2),
            (index, 3),
            ("http://m.test/dists/b/InRelease", 3),
            ("http://m.test/dists/b/InRelease", 3),
            ("http://m.test/page", 1),
            ("http://m.test/page", 2),
            ("https://r.test/v2/private/manifests/1", 1),
            ("https://r.test/v2/private/manifests/1", 2),
        ];

        assert_eq!(wanted(&requests, 4), [index, "r.test/app:1 linux/arm64"]);
        assert_eq!(wanted(&requests, 14 * 24 + 1), [index]);
    }
}
