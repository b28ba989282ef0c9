//! The way to origins: DNS, destination rules, dialling, pools, TLS and the parent proxy.

mod body;
mod connection;
pub mod destination;
mod dial;
mod dns;
mod failure;
mod pool;
mod route;
mod stream;
mod tidy;
mod tls;
mod upload;
mod warm;

use std::borrow::Cow;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use tokio::time::{timeout, timeout_at};

pub use self::body::OriginBody;
use self::connection::{Connection, SendError};
pub use self::failure::Failure;
use self::pool::{Lease, Pool};
pub use self::route::Pipe;
pub use self::stream::Duplex;
pub use self::tls::{Trust, crypto};
use self::upload::Progress;
pub use self::upload::Upload;
use crate::clock;
use crate::config::Config;
use crate::metrics::Metrics;
use crate::semantics::freshness::Timing;
use crate::semantics::url::Url;
use crate::spelling::Spelling;
use crate::traffic::Source;

/// A request that cannot be repeated only takes a connection that the origin is unlikely to be closing.
const IDLE_AT_MOST_WITHOUT_RETRY: Duration = Duration::from_secs(1);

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
pub struct Trip<'a> {
    pub config: &'a Config,
    pub trust: &'a Trust,
    pub trusted: bool,
    /// Keeps origin connections to one client connection, for schemes such as NTLM that authenticate a connection.
    pub pinned_to: Option<u64>,
}

pub struct Answer {
    pub head: http::response::Parts,
    pub body: OriginBody,
    pub spelling: Option<Arc<Spelling>>,
    pub source: Source,
    pub timing: Timing,
}

impl Trip<'_> {
    pub fn source(&self, url: &Url, peer: SocketAddr) -> Source {
        if self.parent_for(url).is_some() { Source::Parent(peer.ip()) } else { Source::Origin(peer.ip()) }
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
        Self { resolver: dns::Resolver::default(), pool: Arc::default(), warm, listeners, metrics }
    }

    /// Sends a request and waits for the head of the response. `make` gives the request, with its fields ready for
    /// the next hop and without its body. It is called again if the request has to be repeated.
    pub async fn send(
        &self,
        url: &Url,
        make: impl Fn() -> Request<()>,
        body: Upload,
        trip: Trip<'_>,
    ) -> Result<Answer, Failure> {
        self.check_before_dialling(url, trip)?;
        let parent = trip.parent_for(url).filter(|_| !url.is_secure());
        let make = |body| {
            let mut request = make().map(|()| body);
            parent.into_iter().for_each(|parent| route::add_credentials(request.headers_mut(), parent));
            request
        };
        let mut request = make(body);
        let upload = request.body().progress();
        if let Some(upload) = upload.clone().filter(|_| request.headers().contains_key(header::EXPECT)) {
            hyper::ext::on_informational(&mut request, move |interim| {
                if interim.status() == StatusCode::CONTINUE {
                    upload.let_continue();
                }
            });
        }
        let is_repeatable = request.method().is_idempotent() && upload.is_none();
        let needs_http1 = trip.pinned_to.is_some() || request.headers().contains_key(header::UPGRADE);
        let idle_at_most =
            if is_repeatable || trip.pinned_to.is_some() { pool::IDLE_LIFETIME } else { IDLE_AT_MOST_WITHOUT_RETRY };
        let mut pooled = self.pooled(url, trip, idle_at_most, needs_http1);

        loop {
            let mut connection = match pooled.take() {
                Some(connection) => connection,
                None => Box::pin(self.connect(url, trip, needs_http1, request.headers().get(header::VIA))).await?,
            };
            connection.address(&mut request, url, parent.is_some()).map_err(|e| Failure::Unreachable(e.to_string()))?;
            let sent = clock::now();
            match await_head(&mut connection, request, upload.as_deref(), trip).await {
                Ok(response) if parent.is_some() && response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                    return Err(Failure::Parent(response.status()));
                }
                Ok(response) if is_compressed_in_transit(response.headers()) => {
                    return Err(Failure::BadResponse("it has a transfer coding that was not asked for".to_owned()));
                }
                Ok(response) => {
                    let lease = Lease { pool: self.pool.clone(), connection, upload };
                    return Ok(self.answer(response, lease, url, trip, Timing { sent, received: clock::now() }));
                }
                // A new connection has not been used, so this repeats once at most.
                Err(SendError { unsent: Some(unsent), .. }) if connection.was_used => request = *unsent,
                Err(SendError { was_silent: true, .. }) if connection.was_used && is_repeatable => {
                    request = make(Upload::default())
                }
                Err(SendError { failure, .. }) => {
                    return Err(upload.and_then(|upload| upload.failure.lock().take()).unwrap_or(failure));
                }
            }
        }
    }

    /// Makes sure that an HTTPS origin can be reached and is who it claims to be.
    pub async fn verify(&self, url: &Url, trip: Trip<'_>, via: &HeaderValue) -> Result<(), Failure> {
        self.check_before_dialling(url, trip)?;
        let mut connection = match self.pooled(url, trip, pool::IDLE_LIFETIME, false) {
            Some(connection) => connection,
            None => self.connect(url, trip, false, Some(via)).await?,
        };
        if !connection.is_shared() {
            connection.was_used = true;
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

    fn pooled(&self, url: &Url, trip: Trip, idle_at_most: Duration, needs_http1: bool) -> Option<Connection> {
        // Another client may have opened it, under other rules.
        let is_permitted = |peer| trip.parent_for(url).is_some() || self.judge(peer, trip).is_ok();
        self.pool.take(&trip.pool_key(url), idle_at_most, |idle| {
            !(needs_http1 && idle.is_shared()) && is_permitted(idle.peer)
        })
    }

    async fn connect(
        &self,
        url: &Url,
        trip: Trip<'_>,
        needs_http1: bool,
        via: Option<&HeaderValue>,
    ) -> Result<Connection, Failure> {
        let (key, limits, deadline) = (trip.pool_key(url), &trip.config.limits, trip.connect_deadline());
        if let Some(parent) = trip.parent_for(url).filter(|_| !url.is_secure()) {
            let (stream, peer) = self.dial_parent(parent, trip, deadline).await?;
            return Connection::http1(Box::new(stream), &key, peer, limits).await;
        }
        let (pipe, peer) = self.open_pipe(url, trip, via.cloned(), deadline).await?;
        if !url.is_secure() {
            return Connection::http1(pipe.boxed(), &key, peer, limits).await;
        }
        let handshake = timeout_at(deadline, trip.trust.connect(pipe.boxed(), url.host(), !needs_http1));
        match handshake.await.map_err(|_| Failure::ConnectTimeout)?? {
            (stream, false) => Connection::http1(stream, &key, peer, limits).await,
            (stream, true) => {
                let connection = Connection::http2(stream, &key, peer, limits).await?;
                connection.share().into_iter().for_each(|shared| self.pool.put(shared));
                Ok(connection)
            }
        }
    }

    fn answer(&self, response: Response<Incoming>, lease: Lease, url: &Url, trip: Trip, timing: Timing) -> Answer {
        let (head, body) = response.into_parts();
        let (spelling, source) = (lease.connection.spelling(), trip.source(url, lease.peer()));
        let body = OriginBody::new(body, lease, trip.config.limits.body_timeout.0, self.metrics.origin_bytes.clone());
        Answer { head, body, spelling, source, timing }
    }
}

/// The coding's name ends at this hop, so a client would take the coded bytes for the content.
fn is_compressed_in_transit(response: &http::HeaderMap) -> bool {
    let is_compression = |coding: &[u8]| {
        ["gzip", "x-gzip", "deflate", "compress"].iter().any(|name| coding.eq_ignore_ascii_case(name.as_bytes()))
    };
    crate::semantics::fields::members(response, &header::TRANSFER_ENCODING).any(is_compression)
}

/// The time limit starts anew for as long as an upload makes progress.
async fn await_head(
    connection: &mut Connection,
    request: Request<Upload>,
    upload: Option<&Progress>,
    trip: Trip<'_>,
) -> Result<Response<Incoming>, SendError> {
    let frames = || upload.map_or(0, |upload| upload.frames.load(Relaxed));
    let mut response = pin!(connection.send(request));
    loop {
        let frames_before = frames();
        match timeout(trip.config.upstream.response_timeout.0, &mut response).await {
            Ok(result) => return result,
            Err(_) if frames() > frames_before => {}
            Err(_) => return Err(SendError { failure: Failure::ResponseTimeout, unsent: None, was_silent: false }),
        }
    }
}
