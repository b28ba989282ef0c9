//! Sends requests to the next hop, on pooled connections where it can.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, StatusCode, header};
use tokio::time::timeout_at;

use super::body::OriginBody;
use super::connection::{Connection, SendError};
use super::dialer::Dialer;
use super::error::UpstreamError;
use super::listeners::Listeners;
use super::pool::{IDLE_LIFETIME, Lease, Pool};
use super::request::UpstreamRequest;
use super::settings::ConnectOptions;
use super::tls::{Negotiated, Offer};
use super::upload::Upload;
use crate::base::clock;
use crate::base::header_case::HeaderCase;
use crate::base::traffic::Source;
use crate::semantics::fields;
use crate::semantics::freshness::Timing;
use crate::semantics::url::Url;
use crate::telemetry::metrics::Metrics;

/// A request that cannot be repeated only takes a connection that the origin is unlikely to be
/// closing.
const IDLE_AT_MOST_WITHOUT_RETRY: Duration = Duration::from_secs(1);

pub struct Upstream {
    pub dialer: Dialer,
    pool: Arc<Pool>,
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
    pub fn new(listeners: Listeners, metrics: Arc<Metrics>) -> Self {
        Self {
            dialer: Dialer::new(listeners, metrics.clone()),
            pool: Arc::default(),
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
        let upload = body.progress();
        let is_repeatable = request.method.is_idempotent() && upload.is_none();
        let is_pinned = options.pinned_to.is_some();
        // HTTP/2 can neither sign in a connection nor switch it to another protocol.
        let is_upgrade = url.is_secure() && request.headers.contains_key(header::UPGRADE);
        let offer = if is_pinned || is_upgrade {
            Offer::Http1Only
        } else {
            Offer::Either
        };
        // A pinned request needs the very connection that has signed in, however long it was idle.
        let idle_at_most = if is_repeatable || is_pinned {
            IDLE_LIFETIME
        } else {
            IDLE_AT_MOST_WITHOUT_RETRY
        };
        let mut pooled = self.take_pooled(url, options, idle_at_most, offer);

        // Only a used connection earns another try, and that is on a new one: so one at most.
        loop {
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => {
                    let via = fields::extended(request.headers, &header::VIA, request.via);
                    Box::pin(self.connect(url, options, offer, &via)).await?
                }
            };
            let is_reused = connection.was_used;
            tracing::debug!(peer = %connection.peer, is_reused, "sending the request");
            let sent = clock::now();
            match connection
                .send(request, parent, body, options.settings.response_timeout)
                .await
            {
                // The client could not answer the parent's challenge, and would take it for ours.
                Ok(head)
                    if parent.is_some()
                        && head.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED =>
                {
                    return Err(UpstreamError::Parent(head.status));
                }
                Ok(head) => {
                    tracing::debug!(status = head.status.as_u16(), "the response has begun");
                    let header_case = connection.header_case();
                    let source = options.source(url, connection.peer);
                    let lease = Lease {
                        pool: self.pool.clone(),
                        connection,
                        upload,
                    };
                    let counter = self.metrics.origin_bytes.clone();
                    let body =
                        OriginBody::new(lease, head.status, options.settings.body_timeout, counter);
                    let timing = Timing {
                        sent,
                        received: clock::now(),
                    };
                    return Ok(UpstreamResponse {
                        head,
                        body,
                        header_case,
                        source,
                        timing,
                    });
                }
                // The origin has seen nothing of it, so any method may go again.
                Err(SendError::Unsent { body: unsent, .. }) if connection.was_used => body = unsent,
                // RFC 9112 §9.3.1
                Err(SendError::Unanswered(_)) if connection.was_used && is_repeatable => {
                    body = Upload::default()
                }
                Err(error) => {
                    // An upload that broke off is the cause of whatever the origin did next.
                    let cause = upload.and_then(|upload| upload.take_failure());
                    return Err(cause.unwrap_or(error.into_cause()));
                }
            }
            tracing::debug!("the origin had closed the idle connection");
        }
    }

    /// Makes sure that an HTTPS origin can be reached and is who it claims to be.
    pub async fn verify(
        &self,
        url: &Url,
        options: ConnectOptions<'_>,
        via: &HeaderValue,
    ) -> Result<(), UpstreamError> {
        debug_assert!(url.is_secure());
        self.dialer.check_before_dialling(url, options)?;
        let mut connection = match self.take_pooled(url, options, IDLE_LIFETIME, Offer::Either) {
            Some(connection) => connection,
            None => self.connect(url, options, Offer::Either, via).await?,
        };
        if connection.end_exchange() {
            self.pool.put(connection);
        }
        Ok(())
    }

    /// Closes idle connections and warm sockets whose time is up.
    pub fn sweep(&self) {
        self.pool.sweep(IDLE_LIFETIME);
        self.dialer.sweep();
    }

    /// For when the settings that they were made under have changed, or descriptors have run out.
    pub fn close_idle(&self) {
        self.pool.sweep(Duration::ZERO);
    }

    fn take_pooled(
        &self,
        url: &Url,
        options: ConnectOptions,
        idle_at_most: Duration,
        offer: Offer,
    ) -> Option<Box<Connection>> {
        // Another client may have opened it, under other rules.
        let is_permitted = |peer| {
            options.parent_for(url).is_some() || self.dialer.check_address(peer, options).is_ok()
        };
        self.pool
            .take(&pool_key(url, options), idle_at_most, |idle| {
                (offer == Offer::Either || !idle.is_shared()) && is_permitted(idle.peer)
            })
    }

    async fn connect(
        &self,
        url: &Url,
        options: ConnectOptions<'_>,
        offer: Offer,
        via: &HeaderValue,
    ) -> Result<Box<Connection>, UpstreamError> {
        let key = pool_key(url, options);
        let limits = options.settings.head_limits;
        let deadline = options.connect_deadline();
        if let Some(parent) = options.forwarding_parent(url) {
            let (stream, peer) = self.dialer.dial_parent(parent, options, deadline).await?;
            return Ok(Connection::http1(Box::new(stream), &key, peer, limits));
        }
        let (pipe, peer) = self.dialer.open_pipe(url, options, via, deadline).await?;
        if !url.is_secure() {
            return Ok(Connection::http1(pipe.boxed(), &key, peer, limits));
        }
        let handshake = options
            .settings
            .trust
            .connect(pipe.boxed(), url.host(), offer);
        let handshake = timeout_at(deadline, handshake).await;
        match handshake.map_err(|_| UpstreamError::ConnectTimeout)?? {
            Negotiated::Http1(stream) => Ok(Connection::http1(stream, &key, peer, limits)),
            Negotiated::Http2(stream) => {
                let connection = Connection::http2(stream, &key, peer, limits).await?;
                // Other requests need not wait for this one to end.
                if let Some(shared) = connection.share() {
                    self.pool.put(shared);
                }
                Ok(connection)
            }
        }
    }
}

/// Requests with the same key may follow each other on a connection.
fn pool_key<'a>(url: &'a Url, options: ConnectOptions) -> Cow<'a, str> {
    match options.pinned_to {
        Some(connection) => format!("{} {connection}", url.site()).into(),
        // The parent is sent whole URLs, so its connections serve every site.
        None if options.forwarding_parent(url).is_some() => "parent".into(),
        None => url.site().into(),
    }
}
