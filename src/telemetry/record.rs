//! What became of a request, and the guard that reports it.
//!
//! Each request is reported exactly once, when its guard is dropped, however it ends. Of a client
//! in `log.exclude`, only the metrics hear.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode};
use tracing::Span;

use super::access_log::{AccessLog, Line, Outcome, Shareable};
use super::events::{Ended, Event, EventQueue, Started};
use super::metrics::Metrics;
use super::profile::Profile;
use super::usage::{Count, Payer, Tally, Usage};
use crate::acl::{Principal, User};
use crate::base::clock::{self, LocalTime};
use crate::base::traffic::{Destination, Millis, Source};
use crate::config::sections::LogFormat;
use crate::semantics::links;
use crate::semantics::uncached::Uncached;
use crate::semantics::url::Url;

/// Everyone who hears of requests.
pub struct Telemetry {
    pub metrics: Arc<Metrics>,
    pub log: Arc<AccessLog>,
    pub events: Arc<EventQueue>,
    pub usage: Arc<Usage>,
}

/// Filled in as the request goes on.
pub struct AccessRecord {
    pub started: Millis,
    /// The same moment, whose day it counts for.
    pub started_locally: LocalTime,
    pub client: IpAddr,
    pub user: Option<User>,
    /// Where it is counted, once it has been admitted.
    pub tally: Option<Arc<Tally>>,
    pub method: Method,
    /// `None` for a request without a usable one.
    pub url: Option<Url>,
    pub destination: Destination,
    pub referrer: Option<Arc<str>>,
    /// A browser's own prefetch.
    pub is_prefetch: bool,
    pub served: Served,
    /// Zero if the client left before the response.
    pub status: u16,
    content_type: Option<HeaderValue>,
    /// An estimate, as hyper writes the head.
    head_bytes: u64,
    pub body_bytes: u64,
    /// Whether hyper has taken all of the response. If not, the log adds `_ABORTED`.
    pub is_complete: bool,
}

/// How a request was answered.
#[derive(Clone, Copy, Debug)]
pub struct Served {
    pub outcome: Outcome,
    /// Where this very request went.
    pub source: Option<Source>,
    pub shareable: Option<Shareable>,
    /// Why the origin's response was not stored, if it was not.
    pub uncached: Option<Uncached>,
}

impl Served {
    pub fn locally(outcome: Outcome) -> Self {
        Self {
            outcome,
            source: None,
            shareable: None,
            uncached: None,
        }
    }

    pub fn fetched_from(source: Source, outcome: Outcome) -> Self {
        Self {
            source: Some(source),
            ..Self::locally(outcome)
        }
    }
}

impl AccessRecord {
    pub fn new(client: IpAddr, method: Method) -> Self {
        let reading = clock::read();
        Self {
            started: reading.now,
            started_locally: LocalTime::at(reading),
            client,
            user: None,
            tally: None,
            method,
            url: None,
            destination: Destination::Other,
            referrer: None,
            is_prefetch: false,
            served: Served::locally(Outcome::Miss),
            status: 0,
            content_type: None,
            head_bytes: 0,
            body_bytes: 0,
            is_complete: false,
        }
    }

    /// What was asked for, without credentials.
    pub fn target(&self) -> Option<Cow<'_, str>> {
        let url = self.url.as_ref()?;
        Some(if self.method == Method::CONNECT {
            url.endpoint().into()
        } else {
            url.as_str().into()
        })
    }

    /// Our own page about a failed fetch is none, or it would count as saved.
    fn content_bytes(&self) -> u64 {
        match self.served {
            Served {
                outcome: Outcome::Miss,
                source: None,
                ..
            } => 0,
            _ => self.body_bytes,
        }
    }

    fn count(&self, metrics: &Metrics, ended: Millis) {
        let Served {
            outcome,
            shareable,
            uncached,
            ..
        } = self.served;
        metrics.requests[outcome as usize].inc();
        metrics.response_bytes[outcome as usize].inc_by(self.content_bytes());
        if let Some(reason) = uncached {
            metrics.uncached[reason as usize].inc();
        }
        if let Some(known) = shareable.filter(|_| outcome.is_hit()) {
            let took = ended.saturating_sub(self.started);
            metrics
                .saved_milliseconds
                .inc_by(u64::from(known.fetch_ms).saturating_sub(took));
        }
    }

    /// The proxy's own pages use nothing, and a decrypted tunnel counts by its requests.
    fn count_usage(&mut self, usage: &Usage) {
        let Some(url) = self
            .url
            .as_ref()
            .filter(|_| self.served.outcome != Outcome::Local)
        else {
            return;
        };
        let payer = Payer::Client(self.client, self.user);
        let unadmitted = || usage.tally(payer, url.host(), self.started_locally);
        let Some(tally) = self.tally.take().or_else(unadmitted) else {
            return;
        };
        if self.served.outcome == Outcome::Denied {
            tally.add(Count::Denied, 1);
            tally.add(Count::PasswordPrompts, (self.status == 407).into());
            return;
        }
        tally.add(Count::Requests, 1);
        tally.add(Count::Bytes, self.content_bytes());
        if self.status >= 500 {
            tally.add(Count::Failed, 1);
        }
    }

    fn write(&self, log: &AccessLog, format: LogFormat, ended: clock::Reading) {
        let media_type = self
            .content_type
            .as_ref()
            .and_then(|value| value.to_str().ok()?.split(';').next());
        let target = self.target();
        let line = Line {
            started: self.started.saturating_sub(ended.set_back),
            ended: ended.wall(),
            client: self.client,
            outcome: self.served.outcome,
            is_aborted: !self.is_complete,
            status: self.status,
            bytes: self.head_bytes + self.body_bytes,
            method: self.method.as_str(),
            // Squid's word, which log analysers know.
            url: target.as_deref().unwrap_or("error:invalid-request"),
            user: self.user.map(User::name),
            source: self.served.source,
            content_type: media_type.map(str::trim),
            shareable: self.served.shareable.filter(|known| !known.is_per_client),
            destination: self.destination,
            referrer: self.referrer.as_deref(),
            why: self.served.uncached,
            is_prefetch: self.is_prefetch,
        };
        log.add(&line, format);
    }
}

/// Who may hear of a request, apart from the metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// The client is in `log.exclude`.
    Nobody,
    /// `log.output` is `none`.
    Learner,
    LearnerAndLog(LogFormat),
}

pub struct RecordGuard {
    record: AccessRecord,
    /// Whatever is done for this request runs in it, in any task.
    pub span: Span,
    audience: Audience,
    /// Whether the learner has heard of its start, and so expects its end.
    was_announced: bool,
    telemetry: Arc<Telemetry>,
}

impl RecordGuard {
    pub fn new(record: AccessRecord, audience: Audience, telemetry: Arc<Telemetry>) -> Self {
        let span = match audience {
            Audience::Nobody => Span::none(),
            _ => tracing::debug_span!(parent: None, "request", id = super::diagnostics::next_id()),
        };
        Self {
            record,
            span,
            audience,
            was_announced: false,
            telemetry,
        }
    }

    pub fn is_excluded(&self) -> bool {
        self.audience == Audience::Nobody
    }

    /// Tells the learner of an admitted request at once, so that a page's parts can be fetched
    /// while the page itself is on its way.
    pub fn announce(&mut self, client: Principal, request: &HeaderMap) {
        debug_assert!(!self.was_announced);
        let events = &self.telemetry.events;
        if let Some(url) = &self.record.url
            && self.method == Method::GET
            && !self.is_prefetch
            && !self.is_excluded()
            && events.has_room()
        {
            events.post(Event::Started(Started {
                client,
                url: url.clone(),
                destination: self.destination,
                referrer: self.referrer.clone(),
                profile: Arc::new(Profile::of(request)),
                at: self.started,
            }));
            self.was_announced = true;
        }
    }

    pub fn announce_tunnel(&self, client: Principal, site: &Url) {
        if !self.is_excluded() {
            self.telemetry.events.post(Event::Tunnel {
                client,
                site: site.clone(),
                at: self.started,
            });
        }
    }

    /// To be called with the response as it is handed to hyper.
    pub fn note_response<B>(&mut self, response: &Response<B>) {
        const STATUS_LINE_AND_FRAMING: usize = 40;
        let fields = response.headers();
        let lines = fields
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4);
        self.head_bytes = (STATUS_LINE_AND_FRAMING + lines.sum::<usize>()) as u64;
        self.status = response.status().as_u16();
        self.content_type = fields.get(header::CONTENT_TYPE).cloned();
        // hyper never asks for the body of a response to HEAD.
        self.is_complete = self.method == Method::HEAD;
        if self.was_announced && self.destination.is_page() && response.status() == StatusCode::OK {
            self.announce_preloads(fields);
        }
    }

    fn announce_preloads(&self, response: &HeaderMap) {
        let Some(page) = &self.url else { return };
        let parts = links::preloads(page, response);
        if !parts.is_empty() {
            self.telemetry.events.post(Event::Preloads {
                client: self.client,
                page: page.clone(),
                parts,
                at: clock::now(),
            });
        }
    }

    fn announce_end(&mut self, at: Millis) {
        let events = &self.telemetry.events;
        if let Some(url) = self.record.url.take()
            && (self.was_announced || events.has_room())
        {
            events.post(Event::Ended(Ended {
                client: self.client,
                url,
                destination: self.destination,
                was_started: self.was_announced,
                outcome: self.served.outcome,
                status: self.status,
                shareable: self.served.shareable,
                bytes: self.content_bytes(),
                at,
            }));
        }
    }
}

impl Drop for RecordGuard {
    fn drop(&mut self) {
        let reading = clock::read();
        let ended = reading.now;
        let record = &mut self.record;
        // A body of unstated length has only now shown its size.
        if let Some(known) = record
            .served
            .shareable
            .as_mut()
            .filter(|known| known.size == 0)
        {
            known.size = record.body_bytes;
        }
        self.span.in_scope(|| {
            tracing::debug!(
                result = %record.served.outcome.name(),
                status = record.status,
                body_bytes = record.body_bytes,
                is_complete = record.is_complete,
                elapsed_ms = ended.saturating_sub(record.started),
                "ended"
            );
        });
        record.count(&self.telemetry.metrics, ended);
        record.count_usage(&self.telemetry.usage);
        if let Audience::LearnerAndLog(format) = self.audience {
            record.write(&self.telemetry.log, format, reading);
        }
        if !self.is_excluded() {
            self.announce_end(ended);
        }
    }
}

impl Deref for RecordGuard {
    type Target = AccessRecord;

    fn deref(&self) -> &AccessRecord {
        &self.record
    }
}

impl DerefMut for RecordGuard {
    fn deref_mut(&mut self) -> &mut AccessRecord {
        &mut self.record
    }
}
