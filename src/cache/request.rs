//! An admitted request, as the cache sees it, and sending it on.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Method;
use http::header::{self, HeaderMap, HeaderValue};

use super::settings::{Settings, user_agent};
use super::status::Forward;
use crate::acl::Principal;
use crate::base::traffic::{Destination, Id};
use crate::policy::Arrival;
use crate::semantics::connection_auth::Scope;
use crate::semantics::directives::Directives;
use crate::semantics::freshness::Freshness;
use crate::semantics::presets::IMMUTABLE_LIFETIME;
use crate::semantics::rules::{Subject, Treatment, merged_key};
use crate::semantics::url::Url;
use crate::semantics::{date, fields, presets, signature};
use crate::services::{Entry, Role};
use crate::store::{FillContext, Key, Object, Store};
use crate::upstream::{
    Account, ConnectOptions, Pin, Promotion, Upload, Upstream, UpstreamError, UpstreamRequest,
    UpstreamResponse,
};

pub struct RequestHead {
    pub method: Method,
    pub url: Url,
    /// As the origin will see them, so that a response is stored under the very fields that chose
    /// it.
    pub headers: HeaderMap,
    /// As the client sent it, for the letter case of its names. May be empty.
    pub raw: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Somebody is waiting for it.
    Request,
    /// A client's guess, marked by Sec-Purpose or Purpose. It is served, but is no request to the
    /// policies or the planner.
    BrowserPrefetch,
    /// Our own guess, which no client reads.
    Prefetch,
    /// The operator's order, or the night's. It is wanted, but nobody is waiting for it.
    Prefill,
}

/// What a URL is to the service that it belongs to.
pub(super) struct ServiceUrl {
    pub service: Arc<Entry>,
    pub role: Role,
}

#[derive(Clone)]
pub struct CacheRequest {
    pub(super) settings: Arc<Settings>,
    client: Principal,
    pub(super) method: Method,
    /// The client's, by which the access rules judge whatever is sent for it.
    asked_method: Method,
    /// What the origin is asked for.
    pub url: Url,
    /// The client's URL as the log and the learner may have it: without its secrets.
    pub logged_url: Url,
    /// What the response is stored under. A rule may give several URLs the same one.
    pub(super) key: Key,
    pub headers: HeaderMap,
    raw_head: Bytes,
    /// The request's own, as in its Cache-Control.
    pub(super) directives: Directives,
    /// By the operator's own rules. Presets are only consulted when a response is stored.
    pub(super) treatment: Treatment,
    /// `None` too where a rule of the operator's says how the URL is stored.
    pub(super) service_url: Option<Arc<ServiceUrl>>,
    pub(super) destination: Destination,
    pub(super) purpose: Purpose,
    pub(super) pin: Option<Pin>,
    account: Account,
    /// A transparent client's own choice for the host, which our DNS does not bear out.
    pub(super) address: Option<IpAddr>,
    /// Set for a prefetch or a prefill, whose bytes give way to all others.
    pub(super) promotion: Option<Arc<Promotion>>,
}

impl CacheRequest {
    pub fn new(head: RequestHead, client: Principal, settings: &Arc<Settings>) -> Self {
        let RequestHead {
            method,
            url,
            headers,
            raw,
        } = head;
        let mut treatment = Treatment::default();
        let mut merged = None;
        if !settings.rules.is_empty() {
            let subject = Subject::of(&url, user_agent(&headers));
            treatment = treatment.and(&settings.rules, subject);
            merged = merged_key(&settings.rules, url.as_str(), subject);
        }
        let classified = settings.services.classify(&url);
        let logged_url = match &merged {
            // A parameter that a rule ignores may be a signature too, whoever sent it.
            Some(key) => {
                let shortened = url.with_query_of(key);
                let classified = settings.services.classify(&shortened);
                without_secrets(&shortened, classified.as_ref().map(|(_, role)| role))
            }
            None => without_secrets(&url, classified.as_ref().map(|(_, role)| role)),
        };
        // Rules merge URLs only for requests without credentials, whose answers cannot be anyone's own.
        let merged = merged.filter(|_| {
            !headers.contains_key(header::AUTHORIZATION) && !headers.contains_key(header::COOKIE)
        });
        let service_url = classified
            .filter(|_| merged.is_none())
            .map(|(service, role)| {
                let service = service.clone();
                Arc::new(ServiceUrl { service, role })
            });
        Self {
            settings: settings.clone(),
            client,
            key: Key::new(merged.map_or_else(|| url.text().clone(), Arc::from)),
            service_url,
            directives: Directives::of_request(&headers),
            treatment,
            asked_method: method.clone(),
            method,
            url,
            logged_url,
            headers,
            raw_head: raw,
            destination: Destination::Other,
            purpose: Purpose::Request,
            pin: None,
            account: Account::default(),
            address: None,
            promotion: None,
        }
    }

    pub fn made_for(self, purpose: Purpose, destination: Destination) -> Self {
        Self {
            purpose,
            destination,
            promotion: matches!(purpose, Purpose::Prefetch | Purpose::Prefill).then(Arc::default),
            ..self
        }
    }

    pub fn charged_to(self, account: Account) -> Self {
        Self { account, ..self }
    }

    /// Its connections then serve no request for the name, and its answer is not stored.
    pub fn sent_to(self, address: Option<IpAddr>) -> Self {
        let pin = address.map(|_| Pin {
            owner: !self.client_id().0,
            scope: Scope::Connection,
        });
        Self {
            address,
            pin: self.pin.or(pin),
            ..self
        }
    }

    pub fn pinned(self, pin: Option<Pin>) -> Self {
        Self { pin, ..self }
    }

    /// Whether its connection to the origin may say who it is from, although its fields do not.
    pub(super) fn is_signed_in_by_connection(&self) -> bool {
        self.pin
            .is_some_and(|pin| pin.scope == Scope::Connection || !self.has_credentials())
    }

    /// Sends this request to the next hop, with `headers` in the place of its own.
    pub fn send(
        &self,
        upstream: &Upstream,
        headers: &HeaderMap,
        body: Upload,
    ) -> impl Future<Output = Result<UpstreamResponse, UpstreamError>> {
        self.send_accepting(upstream, headers, None, body)
    }

    /// The same, with an Accept-Encoding of ours if there is one.
    pub(super) async fn send_accepting(
        &self,
        upstream: &Upstream,
        headers: &HeaderMap,
        accept_encoding: Option<&HeaderValue>,
        body: Upload,
    ) -> Result<UpstreamResponse, UpstreamError> {
        let request = UpstreamRequest {
            method: &self.method,
            url: &self.url,
            headers,
            accept_encoding,
            hop: self.settings.upstream.hop_field(&self.url),
            raw_head: &self.raw_head,
        };
        upstream.send(&request, body, self.connect_options()).await
    }

    /// What Cache-Status calls a forwarding of this request for which the store was not asked.
    pub fn bypass_kind(&self) -> Forward {
        match self.method {
            Method::GET | Method::HEAD => Forward::UriMiss,
            _ => Forward::Method,
        }
    }

    pub(super) fn connect_options(&self) -> ConnectOptions<'_> {
        ConnectOptions {
            pin: self.pin,
            promotion: self.promotion.as_deref(),
            asked: Some((&self.asked_method, &self.url)),
            account: Some(&self.account),
            address: self.address,
            ..self.settings.upstream.for_client(self.client)
        }
    }

    /// How long a broken transfer is tried again.
    pub(super) fn resume_timeout(&self) -> Duration {
        match self.purpose {
            Purpose::Prefetch => Duration::ZERO,
            Purpose::Request | Purpose::BrowserPrefetch | Purpose::Prefill => {
                self.settings.body_timeout
            }
        }
    }

    /// As in a browser's reload.
    pub(super) fn insists_on_check(&self) -> bool {
        self.directives.no_cache || self.directives.max_age == Some(0)
    }

    pub(super) fn has_credentials(&self) -> bool {
        self.headers.contains_key(header::AUTHORIZATION)
    }

    pub(super) fn client_id(&self) -> Id {
        Id::of_client(self.client.address)
    }

    /// Of a stored response, within what the rules now allow. They may have been shortened since.
    pub(super) fn freshness_of(&self, object: &Object) -> Freshness {
        object
            .head
            .freshness
            .at_most(self.treatment.longest_lifetime_ms())
    }

    /// To be called before the request is sent: see [`Store::begin_fetch`].
    pub(super) fn begin_fetch(&self, store: &Store) -> FillContext {
        let arrival = match self.purpose {
            Purpose::Request | Purpose::Prefill => Arrival::Requested,
            Purpose::BrowserPrefetch | Purpose::Prefetch => Arrival::Prefetched,
        };
        store.begin_fetch(self.client_id(), arrival)
    }

    pub(super) fn role(&self) -> Option<&Role> {
        Some(&self.service_url.as_ref()?.role)
    }

    /// A guess that somebody may want a response is no reason to keep it longer.
    pub(super) fn is_wanted(&self) -> bool {
        matches!(self.purpose, Purpose::Request | Purpose::Prefill)
    }

    pub(super) fn treatment_with_presets(&self) -> Treatment {
        let settings = &self.settings;
        let subject = Subject::of(&self.url, user_agent(&self.headers));
        let mut treatment = self.treatment;
        if presets::may_match(subject) {
            treatment = treatment.and(&settings.presets, subject);
            treatment.outlasts_outages = settings
                .stale_presets
                .iter()
                .any(|rule| rule.matches(subject));
        }
        if let Some(Role::Mirror { .. }) = self.role() {
            treatment.min_lifetime.get_or_insert(IMMUTABLE_LIFETIME);
        }
        treatment.outlasts_outages |=
            matches!(self.role(), Some(Role::File { .. } | Role::Mirror { .. }));
        treatment
    }

    /// A GET for the whole response, whatever the client has of it.
    pub(super) fn unconditional(&self) -> Self {
        let mut request = self.clone();
        request.method = Method::GET;
        for name in [
            header::RANGE,
            header::IF_RANGE,
            header::IF_NONE_MATCH,
            header::IF_MODIFIED_SINCE,
        ] {
            request.headers.remove(name);
        }
        request
    }
}

fn without_secrets(url: &Url, role: Option<&Role>) -> Url {
    if signature::is_signed(url.query()) || matches!(role, Some(Role::Signed { .. })) {
        url.with_query_of("?")
    } else {
        url.clone()
    }
}

/// Makes the fields of what [`CacheRequest::send`] gave fit to store or to pass on.
pub fn clean(response: &mut UpstreamResponse) {
    let headers = &mut response.head.headers;
    // Several lengths are known to agree by now. The next hop gets one (RFC 9110 §8.6).
    let mut lines = headers.get_all(header::CONTENT_LENGTH).iter();
    let is_list = lines
        .next()
        .is_some_and(|first| first.as_bytes().contains(&b',') || lines.next().is_some());
    if is_list && let Some(length) = fields::content_length(headers) {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
    fields::strip_hop_by_hop(headers);
    // RFC 9110 §6.6.1
    if !headers.contains_key(header::DATE)
        && let Some(received) = date::format(response.timing.arrival())
    {
        headers.insert(header::DATE, received);
    }
}
