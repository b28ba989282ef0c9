//! Gathers the lines of several logs into one trace.

use std::io::{self, ErrorKind, Read};
use std::net::IpAddr;

use foldhash::HashMap;

use super::entry::{Entry, clean_url};
use super::input::Lines;
use super::tally::{Skip, Tally};
use super::{Log, ReadError, common, json, squid};
use crate::base::traffic::{Id, Millis, split_url};
use crate::learn::trace::{Client, Request, Sharing, Trace, Url};

/// How many words of a syslog header may come before the line itself.
const LONGEST_PREFIX: usize = 12;

/// A request with where it was found, until all are in order.
struct Found {
    request: Request,
    line: u32,
    file: u16,
    has_size: bool,
}

struct File {
    name: String,
    /// The start times of its first and last request.
    span: Option<(Millis, Millis)>,
}

pub struct Collector<'a> {
    is_excluded: &'a dyn Fn(IpAddr) -> bool,
    trace: Trace,
    url_indexes: HashMap<Id, u32>,
    /// By name as logged, and by address. `None` is an excluded client.
    client_indexes: HashMap<Id, Option<u32>>,
    found: Vec<Found>,
    files: Vec<File>,
    tally: Tally,
    /// A running majority vote on the site in a web server's referrers, which will be its own.
    own_site: (Id, u32),
}

impl<'a> Collector<'a> {
    pub fn new(is_excluded: &'a dyn Fn(IpAddr) -> bool) -> Self {
        Self {
            is_excluded,
            trace: Trace::default(),
            url_indexes: HashMap::default(),
            client_indexes: HashMap::default(),
            found: Vec::new(),
            files: Vec::new(),
            tally: Tally::default(),
            own_site: Default::default(),
        }
    }

    /// Reads the lines of one log whose numbers are in `wanted`.
    pub fn add(
        &mut self,
        name: &str,
        source: impl Read,
        wanted: std::ops::RangeInclusive<u64>,
    ) -> Result<(), ReadError> {
        let failed = |source: io::Error| ReadError::Io {
            file: name.to_owned(),
            source,
        };
        if self.files.len() > u16::MAX.into() {
            return Err(failed(io::Error::other("too many logs at once")));
        }
        self.files.push(File {
            name: name.to_owned(),
            span: None,
        });
        let mut lines = Lines::open(source).map_err(failed)?;
        let (mut is_understood, mut states_sharing, mut first_unknown) = (false, false, None);
        for number in 1..=*wanted.end() {
            let line = match lines.next() {
                Ok(Some(_)) if number < *wanted.start() => continue,
                Ok(Some(line)) => line,
                Ok(None) => break,
                Err(error) if is_understood && error.kind() == ErrorKind::UnexpectedEof => {
                    self.tally
                        .warnings
                        .push(format!("{name} is cut short at line {number}"));
                    break;
                }
                Err(error) => return Err(failed(error)),
            };
            self.tally.lines += 1;
            // Zeros are what a log that was truncated under its writer begins with.
            let text = line.text.trim_matches(|c: char| {
                c.is_whitespace() || matches!(c, '\u{feff}' | '\0' | '\x1a')
            });
            if text.is_empty() || text.starts_with('#') {
                self.tally.skip(Skip::Blank, name, number);
                continue;
            }
            // A line of ours that is torn before `shareable=` would pass for somebody else's.
            let is_whole =
                |entry: &Entry| line.is_terminated || entry.shareable.is_some() || !states_sharing;
            match parse(text)
                .filter(|entry| !line.is_too_long && entry.is_plausible() && is_whole(entry))
            {
                Some(entry) => {
                    (is_understood, states_sharing) =
                        (true, states_sharing || entry.shareable.is_some());
                    self.keep(&entry, number)
                        .unwrap_or_else(|reason| self.tally.skip(reason, name, number));
                }
                None => {
                    first_unknown.get_or_insert_with(|| text.chars().take(200).collect());
                    self.tally.skip(Skip::Malformed, name, number);
                }
            }
        }
        match first_unknown.filter(|_| !is_understood) {
            Some(first_line) => Err(ReadError::UnknownFormat {
                file: name.to_owned(),
                first_line,
            }),
            None => Ok(()),
        }
    }

    /// Sorts by start time, and fills in sizes and fetch times from earlier lines alone.
    pub fn finish(mut self) -> Log {
        let files = &self.files;
        // Ties go to the older file, so the order in which the files were named does not matter.
        self.found.sort_unstable_by(|a, b| {
            let place =
                |found: &Found| (files[usize::from(found.file)].span, found.file, found.line);
            a.request
                .at
                .cmp(&b.request.at)
                .then_with(|| place(a).cmp(&place(b)))
        });
        let mut known: Vec<(Option<u64>, u32)> = vec![(None, 0); self.trace.urls.len()];
        let complete = |Found {
                            request,
                            line,
                            file,
                            has_size,
                        }| {
            let (size, fetch_ms) = &mut known[request.url as usize];
            *size = Some(request.size).filter(|_| has_size).or(*size);
            *fetch_ms = if request.fetch_ms > 0 {
                request.fetch_ms
            } else {
                *fetch_ms
            };
            if size.is_none() {
                self.tally.skip(
                    Skip::UnknownSize,
                    &files[usize::from(file)].name,
                    line.into(),
                );
            }
            Some(Request {
                size: (*size)?,
                fetch_ms: *fetch_ms,
                ..request
            })
        };
        self.trace.requests = self.found.into_iter().filter_map(complete).collect();
        self.trace.requests.shrink_to_fit();
        self.tally.used = self.trace.requests.len() as u64;
        Log {
            trace: self.trace,
            tally: self.tally,
        }
    }

    fn keep(&mut self, entry: &Entry, line: u64) -> Result<(), Skip> {
        entry.flaw().map_or(Ok(()), Err)?;
        let sharing = entry.sharing();
        // What is never stored needs no size but that of the transfer.
        let size = entry
            .object_size()
            .or((sharing == Sharing::Forbidden).then(|| entry.bytes.unwrap_or(0)));
        let request = Request {
            client: self
                .client_index(&entry.client)
                .ok_or(Skip::ExcludedClient)?,
            at: entry.started(),
            size: size.unwrap_or(0),
            url: self.url_index(&entry.url),
            referrer: entry
                .referrer
                .as_deref()
                .and_then(|referrer| self.referrer_index(referrer, &entry.url)),
            fetch_ms: entry.origin_ms(),
            lifetime_seconds: entry.lifetime_seconds,
            destination: entry.kind(),
            sharing,
        };
        let file = self.files.len() - 1;
        let span = &mut self.files[file].span;
        *span = Some((span.map_or(request.at, |(first, _)| first), request.at));
        self.found.push(Found {
            request,
            line: line as u32,
            file: file as u16,
            has_size: size.is_some(),
        });
        Ok(())
    }

    fn url_index(&mut self, url: &str) -> u32 {
        let (url, urls) = (clean_url(url), &mut self.trace.urls);
        *self.url_indexes.entry(Id::of(&url)).or_insert_with(|| {
            urls.push(Url::new(url.into()));
            urls.len() as u32 - 1
        })
    }

    fn referrer_index(&mut self, referrer: &str, url: &str) -> Option<u32> {
        let (site, path) = split_url(referrer);
        if !url.starts_with('/') {
            return Some(self.url_index(&referrer[..site.len() + path.len()]));
        }
        self.own_site = match self.own_site {
            (leader, lead) if leader == Id::of(site) || lead == 0 => {
                (Id::of(site), lead.saturating_add(1))
            }
            (leader, lead) => (leader, lead - 1),
        };
        (self.own_site.0 == Id::of(site)).then(|| self.url_index(path))
    }

    fn client_index(&mut self, name: &str) -> Option<u32> {
        if let Some(&index) = self.client_indexes.get(&Id::of(name)) {
            return index;
        }
        let (client, clients) = (Client::new(&clean_url(name)), &mut self.trace.clients);
        let index = *self.client_indexes.entry(client.id).or_insert_with(|| {
            (!(self.is_excluded)(client.address)).then(|| {
                clients.push(client);
                clients.len() as u32 - 1
            })
        });
        self.client_indexes.insert(Id::of(name), index);
        index
    }
}

/// Each line shows its own format. One that fits none is tried again from each later word, past any syslog header.
fn parse(line: &str) -> Option<Entry<'_>> {
    let suffixes = std::iter::successors(Some(line), |rest| {
        Some(common::word(rest).1).filter(|rest| !rest.is_empty())
    });
    suffixes
        .take(LONGEST_PREFIX + 1)
        .find_map(|text| match text.starts_with('{') {
            true => json::parse(text),
            false => squid::parse(text).or_else(|| common::parse(text)),
        })
}
