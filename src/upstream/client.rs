//! Sends a request to the next hop, and again if `retry.rs` allows.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, StatusCode, header};
use hyper::body::Body;

use super::account::Accounts;
use super::body::OriginBody;
use super::connector::{Connector, Need};
use super::dialer::Dialer;
use super::error::UpstreamError;
use super::http2::{Sessions, UploadSize};
use super::listeners::Listeners;
use super::obstacles::Obstacles;
use super::pool::{IDLE_LIFETIME, Lease, Pool, Stake};
use super::request::UpstreamRequest;
use super::retry::{Attempt, Fate, Reuse, SendError};
use super::settings::ConnectOptions;
use super::tls::Offer;
use super::uplink::Uplink;
use super::upload::Upload;
use crate::base::bit_rate::LinkRate;
use crate::base::clock;
use crate::base::header_case::HeaderCase;
use crate::base::traffic::{Id, Source};
use crate::semantics::connection_auth::Scope;
use crate::semantics::fields;
use crate::semantics::freshness::Timing;
use crate::semantics::url::Url;
use crate::telemetry::metrics::Metrics;

pub struct Upstream {
    pub dialer: Dialer,
    pub uplink: Arc<Uplink>,
    pub obstacles: Obstacles,
    pub accounts: Accounts,
    pool: Arc<Pool>,
    sessions: Sessions,
    metrics: Arc<Metrics>,
}

pub struct UpstreamResponse {
    pub head: http::response::Parts,
    pub body: OriginBody,
    /// How the origin wrote its field names, where that was not Title-Case.
    pub header_case: Option<Arc<HeaderCase>>,
    pub source: Source,
    pub timing: Timing,
}

impl Upstream {
    pub fn new(
        listeners: Listeners,
        rate: LinkRate,
        metrics: Arc<Metrics>,
        accounts: Accounts,
    ) -> Self {
        let uplink = Uplink::start(rate, metrics.clone());
        if listeners.transparent.is_some() {
            uplink.own_sockets.get_or_init(Default::default);
        }
        Self {
            dialer: Dialer::new(listeners, uplink.clone(), metrics.clone()),
            uplink,
            obstacles: Obstacles::default(),
            accounts,
            pool: Arc::default(),
            sessions: Sessions::default(),
            metrics,
        }
    }

    /// Sends a request and waits for the head of the response.
    pub async fn send(
        &self,
        request: &UpstreamRequest<'_>,
        mut body: Upload,
        options: ConnectOptions<'_>,
    ) -> Result<UpstreamResponse, UpstreamError> {
        let url = request.url;
        self.dialer.check_before_dialling(url, options)?;
        let parent = options.forwarding_parent(url);
        if parent.is_some() {
            Box::pin(self.dialer.check_before_forwarding(url, options)).await?;
        }
        let upload = body.progress();
        let is_repeatable = request.method.is_idempotent() && upload.is_none();
        let mut need = self.need(request, &body, is_repeatable, options);
        let mut attempt = Attempt::first(need.offer, is_repeatable);

        let (head, mut connection, sent) = loop {
            let mut connection = match self.connector().take_open(&need) {
                Some(connection) => connection,
                None => {
                    let via =
                        fields::extended(request.headers, &header::VIA, &options.settings.via);
                    Box::pin(self.connector().connect(&need, &via)).await?
                }
            };
            connection.assign(options.owner());
            let is_reused = connection.was_used;
            tracing::debug!(peer = %connection.peer, is_reused, "sending the request");
            let sent = clock::now();
            let limit = options.settings.response_timeout;
            let SendError {
                cause,
                fate,
                body: rewound,
            } = match connection.send(request, parent, body, limit).await {
                Ok(head) => break (head, connection, sent),
                Err(error) => error,
            };
            tracing::debug!(?fate, "there is no response: {cause}");
            // An upload that broke off is the cause of whatever the origin did next.
            if let Some(cause) = upload.as_ref().and_then(|upload| upload.failure()) {
                return Err(cause);
            }
            if fate == Fate::NeedsHttp1 {
                self.sessions.note_http1_required(&need.session_key());
            }
            (attempt, body) = attempt.next(fate, is_reused).zip(rewound).ok_or(cause)?;
            need.offer = attempt.offer;
            need.reuse = attempt.reuse;
        };

        tracing::debug!(status = head.status.as_u16(), "the response has begun");
        // The client could not answer the parent's challenge, and would take it for ours.
        if parent.is_some() && head.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            return Err(UpstreamError::Parent(head.status));
        }
        connection.announce_length();
        let header_case = connection.header_case();
        let source = options.source(url, connection.peer);
        let lease = Lease {
            pool: self.pool.clone(),
            connection,
            upload,
        };
        let counter = self.metrics.origin_bytes.clone();
        let body = OriginBody::new(
            lease,
            head.status,
            options.settings.body_timeout,
            counter,
            options.account.cloned().unwrap_or_default(),
        );
        let received = clock::read();
        let timing = Timing {
            sent,
            received: received.now,
            set_back: received.set_back,
        };
        Ok(UpstreamResponse {
            head,
            body,
            header_case,
            source,
            timing,
        })
    }

    fn need<'a>(
        &self,
        request: &UpstreamRequest<'a>,
        body: &Upload,
        is_repeatable: bool,
        options: ConnectOptions<'a>,
    ) -> Need<'a> {
        let has_credentials = request.headers.contains_key(header::AUTHORIZATION);
        let owner = match options.pin {
            Some(pin) => Some(pin.owner),
            None => has_credentials.then(|| Id::of_client(options.client.address).0),
        };
        let mut need = Need {
            url: request.url,
            options,
            owner,
            offer: Offer::Either,
            reuse: Reuse::Any,
            // A pinned request needs the very connection that has signed in, however long it was
            // idle.
            stake: if is_repeatable || options.pin.is_some() {
                Stake::Low
            } else {
                Stake::High
            },
            upload: UploadSize::of(body.size_hint().exact()),
        };
        if request.url.is_secure() && self.needs_http1(request, &need) {
            need.offer = Offer::Http1Only;
        }
        need
    }

    fn needs_http1(&self, request: &UpstreamRequest, need: &Need) -> bool {
        let media_type = fields::text(request.headers, &header::CONTENT_TYPE);
        let is_grpc = media_type.is_some_and(|text| text.starts_with("application/grpc"));
        // HTTP/2 can neither sign in a connection nor switch it to another protocol.
        need.options
            .pin
            .is_some_and(|pin| pin.scope == Scope::Connection)
            || request.headers.contains_key(header::UPGRADE)
            || !is_grpc && self.sessions.is_http1_required(&need.session_key())
    }

    /// Makes sure that an HTTPS origin can be reached and is who it claims to be. The connection is
    /// kept for the request that will follow.
    pub async fn verify(
        &self,
        url: &Url,
        options: ConnectOptions<'_>,
        via: &HeaderValue,
    ) -> Result<(), UpstreamError> {
        debug_assert!(url.is_secure());
        self.dialer.check_before_dialling(url, options)?;
        let is_http1_required = self.sessions.is_http1_required(url.site());
        let need = Need {
            url,
            options,
            owner: None,
            offer: if is_http1_required {
                Offer::Http1Only
            } else {
                Offer::Either
            },
            reuse: Reuse::Any,
            stake: Stake::Low,
            upload: UploadSize::NONE,
        };
        let connection = match self.connector().take_open(&need) {
            Some(connection) => connection,
            None => self.connector().connect(&need, via).await?,
        };
        // No request will follow then, and a small device may take one connection at a time.
        if !self.obstacles.has_asked_for_certificate(url) {
            self.pool.put(connection);
        }
        Ok(())
    }

    /// Closes idle connections and warm sockets whose time is up.
    pub fn sweep(&self) {
        self.pool.sweep(IDLE_LIFETIME);
        self.sessions.sweep(IDLE_LIFETIME);
        self.dialer.sweep();
    }

    /// For when the settings that they were made under have changed, or descriptors have run out.
    pub fn close_idle(&self) {
        self.pool.sweep(Duration::ZERO);
        self.sessions.sweep(Duration::ZERO);
    }

    fn connector(&self) -> Connector<'_> {
        Connector {
            dialer: &self.dialer,
            uplink: &self.uplink,
            pool: &self.pool,
            sessions: &self.sessions,
            obstacles: &self.obstacles,
        }
    }
}
