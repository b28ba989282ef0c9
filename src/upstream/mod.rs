//! The way to origins: DNS, destination rules, dialling, pools, TLS and the parent proxy.

mod body;
mod connection;
pub mod destination;
mod dial;
mod dns;
mod failure;
mod http1;
mod pool;
mod route;
mod stall;
mod tls;
mod upload;
mod warm;

use std::borrow::Cow;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout_at;

pub use self::body::OriginBody;
use self::connection::{Connection, SendError};
pub use self::failure::UpstreamError;
use self::pool::{Lease, Pool};
pub use self::route::Pipe;
pub use self::tls::{Trust, crypto};
pub use self::upload::Upload;
use crate::base::clock;
use crate::base::header_case::HeaderCase;
use crate::base::traffic::Source;
use crate::config::Config;
use crate::semantics::fields;
use crate::semantics::freshness::Timing;
use crate::semantics::url::Url;
use crate::telemetry::metrics::Metrics;

/// A request that cannot be repeated only takes a connection that the origin is unlikely to be closing.
const IDLE_AT_MOST_WITHOUT_RETRY: Duration = Duration::from_secs(1);

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Duplex for T {}

pub struct Upstream {
    resolver: dns::Resolver,
    pool: Arc<Pool>,
    warm: warm::WarmSockets,
    /// The proxy port, then the admin port.
    listeners: [SocketAddr; 2],
    metrics: Arc<Metrics>,
}

/// On whose behalf, and under which settings, an origin is contacted.
#[derive(Clone, Copy)]
pub struct ConnectOptions<'a> {
    pub config: &'a Config,
    pub trust: &'a Trust,
    pub trusted: bool,
    /// Keeps origin connections to one client connection, for schemes such as NTLM that authenticate a connection.
    pub pinned_to: Option<u64>,
}

/// A request without its body.
#[derive(Clone, Copy)]
pub struct UpstreamRequest<'a> {
    pub method: &'a Method,
    pub url: &'a Url,
    /// Without the hop-by-hop ones that the client sent.
    pub fields: &'a HeaderMap,
    /// This hop, which follows any in `fields`.
    pub via: &'a HeaderValue,
    /// The head as the client sent it, for the letter case of its names. May be empty.
    pub head_text: &'a [u8],
}

pub struct UpstreamResponse {
    pub head: http::response::Parts,
    pub body: OriginBody,
    pub spelling: Option<Arc<HeaderCase>>,
    pub source: Source,
    pub timing: Timing,
}

impl ConnectOptions<'_> {
    pub fn source(&self, url: &Url, peer: SocketAddr) -> Source {
        if self.parent_for(url).is_some() {
            Source::Parent(peer.ip())
        } else {
            Source::Origin(peer.ip())
        }
    }

    fn pool_key<'u>(&self, url: &'u Url) -> Cow<'u, str> {
        match self.pinned_to {
            Some(connection) => format!("{} {connection}", url.site()).into(),
            None if !url.is_secure() && self.parent_for(url).is_some() => "parent".into(),
            None => url.site().into(),
        }
    }
}

impl Upstream {
    pub fn new(listeners: [SocketAddr; 2], metrics: Arc<Metrics>) -> Self {
        let warm = warm::WarmSockets::new(metrics.warm_used.clone(), metrics.warm_wasted.clone());
        Self {
            resolver: dns::Resolver::default(),
            pool: Arc::default(),
            warm,
            listeners,
            metrics,
        }
    }

    /// Sends a request and waits for the head of the response.
    pub async fn send(
        &self,
        request: &UpstreamRequest<'_>,
        mut body: Upload,
        trip: ConnectOptions<'_>,
    ) -> Result<UpstreamResponse, UpstreamError> {
        let url = request.url;
        self.check_before_dialling(url, trip)?;
        let (parent, upload) = (
            trip.parent_for(url).filter(|_| !url.is_secure()),
            body.progress(),
        );
        let is_repeatable = request.method.is_idempotent() && upload.is_none();
        let needs_http1 = trip.pinned_to.is_some()
            || url.is_secure() && request.fields.contains_key(header::UPGRADE);
        let idle_at_most = if is_repeatable || trip.pinned_to.is_some() {
            pool::IDLE_LIFETIME
        } else {
            IDLE_AT_MOST_WITHOUT_RETRY
        };
        let mut pooled = self.pooled(url, trip, idle_at_most, needs_http1);

        loop {
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => {
                    let hops = fields::extended(request.fields, &header::VIA, request.via);
                    Box::pin(self.connect(url, trip, needs_http1, &hops)).await?
                }
            };
            let sent = clock::now();
            match connection
                .send(
                    request,
                    parent,
                    body,
                    trip.config.upstream.response_timeout.0,
                )
                .await
            {
                Ok(head)
                    if parent.is_some()
                        && head.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED =>
                {
                    return Err(UpstreamError::Parent(head.status));
                }
                Ok(head) => {
                    let (spelling, source) =
                        (connection.spelling(), trip.source(url, connection.peer));
                    let body = self.body(
                        Lease {
                            pool: self.pool.clone(),
                            connection,
                            upload,
                        },
                        head.status,
                        trip,
                    );
                    return Ok(UpstreamResponse {
                        head,
                        body,
                        spelling,
                        source,
                        timing: Timing {
                            sent,
                            received: clock::now(),
                        },
                    });
                }
                // A new connection has not been used, so this repeats once at most.
                Err(SendError {
                    unsent: Some(unsent),
                    ..
                }) if connection.was_used => body = unsent,
                Err(SendError {
                    was_silent: true, ..
                }) if connection.was_used && is_repeatable => body = Upload::default(),
                Err(SendError { failure, .. }) => {
                    return Err(upload
                        .and_then(|upload| upload.failure.lock().take())
                        .unwrap_or(failure));
                }
            }
        }
    }

    /// Makes sure that an HTTPS origin can be reached and is who it claims to be.
    pub async fn verify(
        &self,
        url: &Url,
        trip: ConnectOptions<'_>,
        via: &HeaderValue,
    ) -> Result<(), UpstreamError> {
        self.check_before_dialling(url, trip)?;
        let mut connection = match self.pooled(url, trip, pool::IDLE_LIFETIME, false) {
            Some(connection) => connection,
            None => self.connect(url, trip, false, via).await?,
        };
        if connection.rest() {
            self.pool.put(connection);
        }
        Ok(())
    }

    /// Closes idle connections and warm sockets whose time is up.
    pub fn sweep(&self) {
        self.pool.sweep(pool::IDLE_LIFETIME);
        self.warm.sweep();
    }

    /// For when the settings that they were made under have changed, or descriptors have run out.
    pub fn close_idle(&self) {
        self.pool.sweep(Duration::ZERO);
    }

    fn pooled(
        &self,
        url: &Url,
        trip: ConnectOptions,
        idle_at_most: Duration,
        needs_http1: bool,
    ) -> Option<Box<Connection>> {
        // Another client may have opened it, under other rules.
        let is_permitted = |peer| trip.parent_for(url).is_some() || self.judge(peer, trip).is_ok();
        self.pool.take(&trip.pool_key(url), idle_at_most, |idle| {
            !(needs_http1 && idle.is_shared()) && is_permitted(idle.peer)
        })
    }

    async fn connect(
        &self,
        url: &Url,
        trip: ConnectOptions<'_>,
        needs_http1: bool,
        via: &HeaderValue,
    ) -> Result<Box<Connection>, UpstreamError> {
        let (key, limits, deadline) = (
            trip.pool_key(url),
            &trip.config.limits,
            trip.connect_deadline(),
        );
        if let Some(parent) = trip.parent_for(url).filter(|_| !url.is_secure()) {
            let (stream, peer) = self.dial_parent(parent, trip, deadline).await?;
            return Ok(Connection::http1(Box::new(stream), &key, peer, limits));
        }
        let (pipe, peer) = self.open_pipe(url, trip, via, deadline).await?;
        if !url.is_secure() {
            return Ok(Connection::http1(pipe.boxed(), &key, peer, limits));
        }
        let handshake = timeout_at(
            deadline,
            trip.trust.connect(pipe.boxed(), url.host(), !needs_http1),
        );
        match handshake
            .await
            .map_err(|_| UpstreamError::ConnectTimeout)??
        {
            (stream, false) => Ok(Connection::http1(stream, &key, peer, limits)),
            (stream, true) => {
                let connection = Connection::http2(stream, &key, peer, limits).await?;
                connection
                    .share()
                    .into_iter()
                    .for_each(|shared| self.pool.put(shared));
                Ok(connection)
            }
        }
    }

    fn body(&self, lease: Lease, status: StatusCode, trip: ConnectOptions) -> OriginBody {
        let has_switched = status == StatusCode::SWITCHING_PROTOCOLS;
        OriginBody::new(
            lease,
            has_switched,
            trip.config.limits.body_timeout.0,
            self.metrics.origin_bytes.clone(),
        )
    }
}
