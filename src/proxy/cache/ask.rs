//! An admitted request, as the cache sees it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{self, HeaderMap};
use http::{Method, Response};
use http_body_util::BodyExt;

use super::fetch::clean;
use crate::base::traffic::{Destination, Id};
use crate::policy::Arrival;
use crate::proxy::admit::Identity;
use crate::proxy::{Proxy, Setup};
use crate::semantics::directives::Directives;
use crate::semantics::rules::{Treatment, merged_key};
use crate::semantics::storing::{Exchange, is_shareable};
use crate::semantics::url::Url;
use crate::semantics::{fields, range, vary};
use crate::store::{FillBody, FillContext, Head, Key, RangeFetcher};
use crate::upstream::{
    ConnectOptions, OriginBody, Upload, UpstreamError, UpstreamRequest, UpstreamResponse,
};

#[derive(Clone)]
pub struct CacheRequest {
    pub proxy: Arc<Proxy>,
    pub setup: Arc<Setup>,
    pub who: Identity,
    pub url: Url,
    pub key: Key,
    pub method: Method,
    pub fields: HeaderMap,
    /// As the client sent it, for the letter case of its names.
    pub head_text: Bytes,
    pub directives: Directives,
    /// By the operator's own rules. Presets are only consulted when a response is stored.
    pub treatment: Treatment,
    pub destination: Destination,
    pub purpose: Purpose,
    pub pinned_to: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Request,
    BrowserPrefetch,
    Prefetch,
}

/// Rules merge URLs only for requests without credentials, whose answers cannot be anyone's own.
fn key_for(url: &Url, request: &HeaderMap, setup: &Setup) -> Key {
    let rules = &setup.config.rules;
    let may_merge = !rules.is_empty()
        && !request.contains_key(header::AUTHORIZATION)
        && !request.contains_key(header::COOKIE);
    let merged = may_merge
        .then(|| merged_key(rules, url.as_str(), agent(request)))
        .flatten();
    Key::new(merged.map_or_else(|| url.text().clone(), Arc::from))
}

/// A parameter that a rule ignores may be a signature, which is not for the log, whoever sent it.
pub fn without_ignored_query(url: &Url, request: &HeaderMap, setup: &Setup) -> Url {
    let rules = &setup.config.rules;
    let merged = (!rules.is_empty())
        .then(|| merged_key(rules, url.as_str(), agent(request)))
        .flatten();
    merged.map_or_else(|| url.clone(), |key| url.with_query_of(&key))
}

fn agent(request: &HeaderMap) -> &str {
    fields::text(request, &header::USER_AGENT).unwrap_or_default()
}

pub fn feed(body: OriginBody) -> FillBody {
    body.map_err(drop).boxed_unsync()
}

impl CacheRequest {
    pub fn new(
        proxy: Arc<Proxy>,
        setup: Arc<Setup>,
        who: Identity,
        (method, url, fields): (Method, Url, HeaderMap),
        destination: Destination,
        purpose: Purpose,
    ) -> Self {
        let (key, directives) = (
            key_for(&url, &fields, &setup),
            Directives::of_request(&fields),
        );
        let treatment = match setup.config.rules.as_slice() {
            [] => Treatment::default(),
            rules => Treatment::default().and(rules, url.as_str(), agent(&fields)),
        };
        Self {
            proxy,
            setup,
            who,
            url,
            key,
            method,
            fields,
            head_text: Bytes::new(),
            directives,
            treatment,
            destination,
            purpose,
            pinned_to: None,
        }
    }

    pub fn trip(&self) -> ConnectOptions<'_> {
        self.setup.trip(self.who, self.pinned_to)
    }

    /// As in a browser's reload.
    pub fn insists_on_check(&self) -> bool {
        self.directives.no_cache || self.directives.max_age == Some(0)
    }

    pub fn client_id(&self) -> Id {
        Id::of_client(self.who.address)
    }

    pub fn visit(&self) -> FillContext {
        let arrival = if self.purpose == Purpose::Request {
            Arrival::Requested
        } else {
            Arrival::Prefetched
        };
        self.proxy.store.visit(self.client_id(), arrival)
    }

    pub fn treatment_with_presets(&self) -> Treatment {
        self.treatment
            .and(&self.setup.presets, self.url.as_str(), agent(&self.fields))
    }

    /// Sends this request to the next hop, with these fields in the place of its own.
    pub async fn send(
        &self,
        fields: &HeaderMap,
        body: Upload,
    ) -> Result<UpstreamResponse, UpstreamError> {
        let Self {
            method,
            url,
            head_text,
            ..
        } = self;
        self.proxy
            .upstream
            .send(
                &UpstreamRequest {
                    method,
                    url,
                    fields,
                    via: &self.setup.via,
                    head_text,
                },
                body,
                self.trip(),
            )
            .await
    }

    /// The same as a GET for the whole response, whatever the client has of it.
    pub fn unconditional(&self) -> Self {
        let mut ask = Self {
            method: Method::GET,
            ..self.clone()
        };
        for name in [
            header::RANGE,
            header::IF_RANGE,
            header::IF_NONE_MATCH,
            header::IF_MODIFIED_SINCE,
        ] {
            ask.fields.remove(name);
        }
        ask
    }

    /// Fetches missing slices on this client's behalf.
    pub fn supplier(&self, stored: &Head) -> RangeFetcher {
        let varied: Arc<[_]> = stored.varies_on().collect();
        let ask = Arc::new(self.unconditional());
        Box::new(move |span, validator| {
            let (ask, span, validator) =
                (ask.clone(), range::request_value(span), validator.cloned());
            let varied = varied.clone();
            let fetch = async move {
                let mut request = ask.fields.clone();
                request.insert(header::RANGE, span);
                request.extend(validator.map(|validator| (header::IF_RANGE, validator)));
                let mut answer = (!ask.directives.only_if_cached)
                    .then(|| ask.send(&request, Upload::default()))?
                    .await
                    .ok()?;
                clean(&mut answer);
                // These slices will be everyone's, and this client may have been sent bytes of its own.
                let (status, response, timing) =
                    (answer.head.status, &answer.head.headers, answer.timing);
                let is_shareable = is_shareable(Exchange {
                    method: &ask.method,
                    request: &ask.fields,
                    status,
                    response,
                    timing,
                });
                let varies_alike = vary::names(response).all(|name| varied.contains(&name));
                (is_shareable && varies_alike)
                    .then(|| Response::from_parts(answer.head, feed(answer.body)))
            };
            fetch.boxed()
        })
    }
}
