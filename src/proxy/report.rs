//! What became of a request. When this is dropped, the log, the metrics and the learner are told.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method, Request, Response};
use hyper::body::Incoming;

use super::admit::Identity;
use super::client::Connection;
use super::setup::Setup;
use crate::base::clock;
use crate::base::traffic::{Destination, Millis, Source};
use crate::config::sections::LogOutput;
use crate::config::values::any_contains;
use crate::prefetch::{Ended, Event, Started};
use crate::semantics::storing::Uncached;
use crate::semantics::url::Url;
use crate::semantics::{fields, links};
use crate::telemetry::access_log::{Line, Outcome, Shareable};

pub const SEC_PURPOSE: HeaderName = HeaderName::from_static("sec-purpose");
const SEC_FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");

pub struct Report {
    pub client: Arc<Connection>,
    pub setup: Arc<Setup>,
    pub started: Millis,
    pub address: IpAddr,
    pub user: Option<Arc<str>>,
    pub method: Method,
    /// Until the request is passed on.
    pub head_text: Bytes,
    pub url: Option<Url>,
    pub destination: Destination,
    referrer: Option<Arc<str>>,
    /// A browser's own prefetch.
    pub is_prefetch: bool,
    was_announced: bool,
    pub served: Served,
    pub status: u16,
    content_type: Option<HeaderValue>,
    head_bytes: u64,
    pub body_bytes: u64,
    pub is_complete: bool,
    _counted: [crate::server::gauge::GaugeGuard; 2],
}

/// How the cache answered.
#[derive(Clone, Copy, Debug)]
pub struct Served {
    pub outcome: Outcome,
    pub source: Option<Source>,
    pub shareable: Option<Shareable>,
    pub why: Option<Uncached>,
}

impl Served {
    pub fn new(outcome: Outcome, source: Option<Source>) -> Self {
        Self {
            outcome,
            source,
            shareable: None,
            why: None,
        }
    }
}

impl Report {
    pub fn begin(
        client: Arc<Connection>,
        request: &Request<Incoming>,
        head_text: Bytes,
    ) -> Box<Self> {
        Box::new(Self {
            setup: client.proxy.setup.load_full(),
            started: clock::now(),
            address: client.address,
            user: None,
            method: request.method().clone(),
            head_text,
            url: None,
            destination: Destination::Other,
            referrer: None,
            is_prefetch: false,
            was_announced: false,
            served: Served::new(Outcome::Miss, None),
            status: 0,
            content_type: None,
            head_bytes: 0,
            body_bytes: 0,
            is_complete: false,
            _counted: [client.requests.raise(), client.proxy.unfinished.raise()],
            client,
        })
    }

    /// Notes what an admitted request is for, and tells the learner at once, so that a page's parts can be
    /// fetched while the page itself is on its way.
    pub fn announce(&mut self, url: Url, request: &HeaderMap) {
        let names_purpose = |name: &HeaderName| matches!(name.as_str(), "sec-purpose" | "purpose");
        self.is_prefetch = request
            .iter()
            .any(|(name, value)| names_purpose(name) && value.as_bytes().starts_with(b"prefetch"));
        self.destination = destination(&url, request);
        let referrer = fields::text(request, &header::REFERER).and_then(Url::parse);
        self.referrer = referrer.map(|referrer| {
            referrer
                .as_str()
                .split('?')
                .next()
                .unwrap_or_default()
                .into()
        });
        self.was_announced = self.method == Method::GET
            && !self.is_prefetch
            && !self.is_excluded()
            && self.client.proxy.learner.has_room();
        if self.was_announced {
            self.client.proxy.learner.post(Event::Started(Started {
                client: self.address,
                is_trusted: Identity::new(
                    &self.setup.config.access,
                    self.address,
                    self.client.peer,
                )
                .is_trusted,
                url: url.clone(),
                destination: self.destination,
                referrer: self.referrer.clone(),
                profile: self.client.profile(request),
                at: self.started,
            }));
        }
        self.url = Some(url);
    }

    pub fn note_head<B>(&mut self, response: &Response<B>) {
        const STATUS_LINE_AND_FRAMING: usize = 40;
        let lines = response
            .headers()
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4);
        self.head_bytes = (STATUS_LINE_AND_FRAMING + lines.sum::<usize>()) as u64;
        self.status = response.status().as_u16();
        self.content_type = response.headers().get(header::CONTENT_TYPE).cloned();
        self.is_complete = self.method == Method::HEAD;
        if let Some(page) = self
            .url
            .as_ref()
            .filter(|_| self.was_announced && self.destination.is_page() && self.status == 200)
        {
            let parts = links::preloads(page, response.headers());
            if !parts.is_empty() {
                let (client, page) = (self.address, page.clone());
                self.client.proxy.learner.post(Event::Preloads {
                    client,
                    page,
                    parts,
                    at: clock::now(),
                });
            }
        }
    }

    pub fn is_excluded(&self) -> bool {
        any_contains(&self.setup.config.log.exclude, self.address)
    }

    /// What was asked for, without credentials.
    pub fn target(&self) -> std::borrow::Cow<'_, str> {
        match &self.url {
            Some(url) if self.method == Method::CONNECT => url.endpoint().into(),
            Some(url) => url.as_str().into(),
            None => "error:invalid-request".into(),
        }
    }

    fn write_line(&self, shareable: Option<Shareable>, ended: Millis) {
        let content_type = self
            .content_type
            .as_ref()
            .and_then(|value| value.to_str().ok()?.split(';').next());
        let line = Line {
            started: self.started,
            ended,
            client: self.address,
            outcome: self.served.outcome,
            is_aborted: !self.is_complete,
            status: self.status,
            bytes: self.head_bytes + self.body_bytes,
            method: self.method.as_str(),
            url: &self.target(),
            user: self.user.as_deref(),
            source: self.served.source,
            content_type: content_type.map(str::trim),
            shareable,
            destination: self.destination,
            referrer: self.referrer.as_deref(),
            why: self.served.why,
            is_prefetch: self.is_prefetch,
        };
        self.client
            .proxy
            .log
            .add(&line, self.setup.config.log.format);
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        let (proxy, ended) = (&self.client.proxy, clock::now());
        let Served {
            outcome,
            shareable,
            why,
            ..
        } = self.served;
        let shareable = shareable.map(|known| match known.size {
            0 => Shareable {
                size: self.body_bytes,
                ..known
            },
            _ => known,
        });
        proxy.metrics.requests[outcome as usize].inc();
        proxy.metrics.response_bytes[outcome as usize].inc_by(self.body_bytes);
        if let Some(why) = why {
            proxy.metrics.uncached[why as usize].inc();
        }
        if let Some(known) = shareable.filter(|_| outcome.is_hit()) {
            proxy.metrics.saved_milliseconds.inc_by(
                u64::from(known.fetch_ms).saturating_sub(ended.saturating_sub(self.started)),
            );
        }
        if !self.is_excluded() {
            if self.setup.config.log.output != LogOutput::None {
                self.write_line(shareable, ended);
            }
            if let Some(url) = self
                .url
                .take()
                .filter(|_| self.was_announced || proxy.learner.has_room())
            {
                proxy.learner.post(Event::Ended(Ended {
                    client: self.address,
                    url,
                    destination: self.destination,
                    was_started: self.was_announced,
                    outcome,
                    status: self.status,
                    shareable,
                    bytes: self.body_bytes,
                    at: ended,
                }));
            }
        }
    }
}

/// Browsers send Sec-Fetch-Dest to secure origins only, so Accept and then the URL stand in for it.
fn destination(url: &Url, request: &HeaderMap) -> Destination {
    let stated = fields::text(request, &SEC_FETCH_DEST).and_then(Destination::from_name);
    stated.unwrap_or_else(|| {
        match request
            .get(header::ACCEPT)
            .map_or(&[][..], HeaderValue::as_bytes)
        {
            accept if accept.starts_with(b"text/html") => Destination::Document,
            accept if accept.starts_with(b"text/css") => Destination::Style,
            accept if accept.starts_with(b"image/") => Destination::Image,
            // A browser that wanted a page would have said so above.
            b"*/*"
                if request.contains_key(header::REFERER)
                    && request.contains_key(header::ACCEPT_LANGUAGE) =>
            {
                Some(Destination::from_url(url.as_str()))
                    .filter(|guess| !guess.is_page())
                    .unwrap_or_default()
            }
            _ => Destination::from_url(url.as_str()),
        }
    })
}
