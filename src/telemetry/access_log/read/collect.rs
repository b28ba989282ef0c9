//! Gathers the entries of several logs into one trace, in order of start time.
//!
//! What a line leaves out is filled in from earlier requests alone, so that a simulation never
//! learns from the future.

use std::io;
use std::net::IpAddr;

use super::entry::Entry;
use super::interner::Interner;
use super::tally::{Skip, Tally};
use super::template::Template;
use crate::base::traffic::Millis;
use crate::learn::trace::{Request, Sharing, Trace};

/// A logged size may include the head, whose length differs from one answer to the next.
const HEAD_VARIATION: u64 = 128;

/// The usable requests of some logs, and an account of the other lines.
pub struct Log {
    pub trace: Trace,
    pub tally: Tally,
}

/// A request with where it was found, until all are in order. There is one for each line, so it is
/// kept small.
struct Found {
    request: Request,
    line: u32,
    /// An index into the collector's files.
    file: u16,
    has_size: bool,
    was_replaced: bool,
}

struct File {
    name: String,
    span: Option<Span>,
}

/// The start times of a file's first and last request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Span {
    first: Millis,
    last: Millis,
}

/// What the requests so far have shown of one URL.
#[derive(Clone, Copy, Default)]
struct Known {
    size: Option<u64>,
    fetch_ms: u32,
    version: u16,
}

impl Known {
    /// Learns from a request and fills its gaps. `None` while the object's size is unknown.
    fn complete(&mut self, found: &Found) -> Option<Request> {
        let has_other_size =
            |size: u64| found.has_size && size.abs_diff(found.request.size) > HEAD_VARIATION;
        if found.was_replaced || self.size.is_some_and(has_other_size) {
            self.version = self.version.wrapping_add(1);
        }
        if found.has_size {
            self.size = Some(found.request.size);
        }
        if found.request.fetch_ms > 0 {
            self.fetch_ms = found.request.fetch_ms;
        }
        Some(Request {
            size: self.size?,
            fetch_ms: self.fetch_ms,
            version: self.version,
            ..found.request
        })
    }
}

pub struct Collector<'a> {
    interner: Interner<'a>,
    found: Vec<Found>,
    /// The last is the one being read.
    files: Vec<File>,
    pub tally: Tally,
    /// The one format of all the logs, if it has been given.
    pub template: Option<&'a Template>,
}

impl<'a> Collector<'a> {
    pub fn new(is_excluded: &'a dyn Fn(IpAddr) -> bool) -> Self {
        Self {
            interner: Interner::new(is_excluded),
            found: Vec::new(),
            files: Vec::new(),
            tally: Tally::default(),
            template: None,
        }
    }

    pub fn start_file(&mut self, name: &str) -> io::Result<()> {
        if self.files.len() > u16::MAX.into() {
            return Err(io::Error::other("too many logs at once"));
        }
        self.files.push(File {
            name: name.to_owned(),
            span: None,
        });
        Ok(())
    }

    /// Takes an entry of the file that was started last, or says why it is of no use.
    pub fn keep(&mut self, entry: &Entry, line: u64) -> Result<(), Skip> {
        if entry.is_served()
            && !entry.is_connect_without_tunnel()
            && !self.interner.is_excluded(&entry.client)
        {
            self.tally
                .traffic
                .add(&entry.method, &entry.url, entry.bytes.unwrap_or(0));
        }
        if let Some(reason) = entry.skip_reason() {
            return Err(reason);
        }
        // The client comes first, so that nothing of an excluded one is stored.
        let client = self.interner.client(&entry.client);
        let client = client.ok_or(Skip::ExcludedClient)?;
        let url = self.interner.url(&entry.url);
        let referrer = entry.referrer.as_deref();
        let referrer = referrer.and_then(|text| self.interner.referrer(text, &entry.url));

        let sharing = entry.sharing();
        let mut size = entry.object_size();
        // What is never stored needs no size but that of the transfer.
        if size.is_none() && sharing == Sharing::Forbidden {
            size = Some(entry.bytes.unwrap_or(0));
        }
        let request = Request {
            at: entry.started(),
            size: size.unwrap_or(0),
            url,
            client,
            referrer,
            fetch_ms: entry.origin_ms(),
            lifetime_seconds: entry.lifetime_seconds,
            version: 0,
            destination: entry.likely_destination(),
            sharing,
        };

        let file = self.files.len() - 1;
        let span = &mut self.files[file].span;
        *span = Some(Span {
            first: span.map_or(request.at, |span| span.first),
            last: request.at,
        });
        self.found.push(Found {
            request,
            line: line as u32,
            file: file as u16,
            has_size: size.is_some(),
            was_replaced: entry.was_replaced(),
        });
        Ok(())
    }

    pub fn finish(mut self) -> Log {
        self.sort_by_start();
        let mut by_url = vec![Known::default(); self.interner.url_count()];
        let complete = |found: Found| {
            let request = by_url[found.request.url as usize].complete(&found);
            if request.is_none() {
                let name = &self.files[usize::from(found.file)].name;
                self.tally.skip(Skip::UnknownSize, name, found.line.into());
            }
            request
        };
        // Collecting from the vector's own iterator reuses its memory, so a long log is never held
        // twice.
        let mut requests: Vec<Request> = self.found.into_iter().filter_map(complete).collect();
        requests.shrink_to_fit();
        debug_assert!(requests.is_sorted_by_key(|request| request.at));

        self.tally.used = requests.len() as u64;
        debug_assert!(self.tally.accounts_for_every_line());
        Log {
            trace: self.interner.into_trace(requests),
            tally: self.tally,
        }
    }

    /// Ties go to the older file, so the order in which the files were named does not matter.
    fn sort_by_start(&mut self) {
        let tie_break = |found: &Found| {
            let span = self.files[usize::from(found.file)].span;
            (span, found.file, found.line)
        };
        self.found.sort_unstable_by(|a, b| {
            let by_start = a.request.at.cmp(&b.request.at);
            by_start.then_with(|| tie_break(a).cmp(&tie_break(b)))
        });
    }
}
