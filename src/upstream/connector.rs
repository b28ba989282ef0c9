//! Finds a request a connection: an open one if one suits it, or else a new one.
//!
//! An origin may remember who has signed in on a connection. So an HTTP/1 connection that has
//! carried credentials serves only that client from then on.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderValue;
use tokio::time::{Instant, timeout_at};

use super::connection::Connection;
use super::dialer::Dialer;
use super::error::UpstreamError;
use super::http2::{Applicant, Session, Sessions, Turn, UploadSize};
use super::obstacles::{Obstacle, Obstacles};
use super::pool::{IDLE_LIFETIME, Pool, Stake};
use super::retry::Reuse;
use super::settings::ConnectOptions;
use super::tls::{Offer, Resume};
use super::uplink::Uplink;
use crate::semantics::url::Url;

/// Handshakes of others that a request waits for. Each gives room for a connection's worth of them.
const MAX_HANDSHAKES_AWAITED: usize = 3;

/// What a request needs of its connection.
#[derive(Clone, Copy)]
pub struct Need<'a> {
    pub url: &'a Url,
    pub options: ConnectOptions<'a>,
    /// Set if it has credentials, or is pinned.
    pub owner: Option<u64>,
    pub offer: Offer,
    pub reuse: Reuse,
    pub stake: Stake,
    pub upload: UploadSize,
}

impl<'a> Need<'a> {
    /// Of the HTTP/1 connections that nobody has signed in on.
    fn shared_key(&self) -> &'a str {
        match self.options.forwarding_parent(self.url) {
            // The parent is sent whole URLs, so its connections serve every site.
            Some(_) => "parent",
            None => self.url.site(),
        }
    }

    /// Where its HTTP/1 connection goes afterwards.
    fn pool_key(&self) -> Cow<'a, str> {
        match self.owner {
            Some(owner) => format!("{} {owner}", self.url.site()).into(),
            None => self.shared_key().into(),
        }
    }

    /// No known scheme signs in an HTTP/2 connection, so only a pinned request has one to itself.
    pub fn session_key(&self) -> Cow<'a, str> {
        match self.options.pin {
            Some(_) => self.pool_key(),
            None => self.url.site().into(),
        }
    }

    fn may_multiplex(&self) -> bool {
        self.url.is_secure() && self.offer == Offer::Either && self.reuse == Reuse::Any
    }
}

/// The parts that a connection comes from.
pub struct Connector<'a> {
    pub dialer: &'a Dialer,
    pub uplink: &'a Uplink,
    pub pool: &'a Arc<Pool>,
    pub sessions: &'a Sessions,
    pub obstacles: &'a Obstacles,
}

impl Connector<'_> {
    pub fn take_open(&self, need: &Need) -> Option<Box<Connection>> {
        if need.reuse == Reuse::None {
            return None;
        }
        let Need { url, options, .. } = *need;
        // Another client may have opened it, under other rules.
        let is_permitted =
            |peer| options.parent_for(url).is_some() || self.dialer.may_reuse(peer, options);
        if need.may_multiplex()
            && let Some(slot) = self.sessions.admit(
                &need.session_key(),
                self.applicant(need),
                IDLE_LIFETIME,
                is_permitted,
            )
        {
            let mut stream = Connection::http2(slot, options.settings.body_timeout);
            stream.was_used = true;
            return Some(stream);
        }

        let key = need.pool_key();
        let own = self.pool.take(&key, need.stake, is_permitted);
        if own.is_some() || need.owner.is_none() {
            return own;
        }
        let mut clean = self
            .pool
            .take(need.shared_key(), need.stake, is_permitted)?;
        clean.set_key(&key);
        Some(clean)
    }

    fn applicant<'a>(&self, need: &Need<'a>) -> Applicant<'a> {
        Applicant {
            upload: need.upload,
            owner: need.options.owner(),
            is_link_narrow: self.uplink.is_narrow(),
        }
    }

    /// One deadline covers the wait for others' handshakes, and its own.
    pub async fn connect(
        &self,
        need: &Need<'_>,
        via: &HeaderValue,
    ) -> Result<Box<Connection>, UpstreamError> {
        let deadline = need.options.connect_deadline();
        // A large upload could hardly share what it had waited for.
        let may_wait = need.may_multiplex() && !need.upload.is_large();
        for _ in (0..MAX_HANDSHAKES_AWAITED).filter(|_| may_wait) {
            match self
                .sessions
                .turn(&need.session_key(), self.applicant(need))
            {
                Turn::Wait(ended) => {
                    tracing::debug!("waiting for another request's handshake");
                    let waited = timeout_at(deadline, ended.cancelled()).await;
                    waited.map_err(|_| UpstreamError::ConnectTimeout)?;
                    if let Some(connection) = self.take_open(need) {
                        return Ok(connection);
                    }
                }
                // The last handshake may have ended since the first look.
                Turn::Connect(_handshake) => match self.take_open(need) {
                    Some(connection) => return Ok(connection),
                    None => return self.open(need, via, deadline).await,
                },
            }
        }
        self.open(need, via, deadline).await
    }

    async fn open(
        &self,
        need: &Need<'_>,
        via: &HeaderValue,
        deadline: Instant,
    ) -> Result<Box<Connection>, UpstreamError> {
        let Need { url, options, .. } = *need;
        let settings = options.settings;
        let http1 =
            |stream, peer| Connection::http1(stream, &need.pool_key(), peer, settings.head_limits);
        if let Some(parent) = options.forwarding_parent(url) {
            let (stream, peer) = self.dialer.dial_parent(parent, options, deadline).await?;
            return Ok(http1(Box::new(stream), peer));
        }
        let (pipe, peer) = self.dialer.open_pipe(url, options, via, deadline).await?;
        if !url.is_secure() {
            return Ok(http1(pipe.boxed(), peer));
        }

        // An origin does not ask for a certificate again in a session that is resumed.
        let resume = if self.obstacles.has_asked_for_certificate(url) {
            Resume::Never
        } else {
            Resume::IfPossible
        };
        let handshake = settings
            .trust
            .connect(pipe.boxed(), url.host(), need.offer, resume);
        let handshake = timeout_at(deadline, handshake).await;
        let secured = handshake.map_err(|_| UpstreamError::ConnectTimeout)??;
        if secured.was_asked_for_certificate {
            self.obstacles.note(url, Obstacle::client_certificate());
        } else {
            self.obstacles.note_handshake(url);
        }
        if !secured.is_http2 {
            if need.offer == Offer::Either {
                self.sessions.note_http1_chosen(&need.session_key());
            }
            return Ok(http1(secured.stream, peer));
        }
        let session = Session::start(
            secured.stream,
            peer,
            settings.head_limits.bytes,
            secured.took,
        )
        .await?;
        let slot = session.admit_first(self.applicant(need));
        if need.reuse == Reuse::Any && !secured.was_asked_for_certificate {
            self.sessions.add(&need.session_key(), session);
        }
        Ok(Connection::http2(slot, settings.body_timeout))
    }
}
