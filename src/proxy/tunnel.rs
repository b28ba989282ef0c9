//! Answers CONNECT, and decides whether its tunnel is carried as it is or decrypted.
//!
//! Decrypting must lose no site. Where the proxy cannot stand in for either side, the tunnel is
//! carried as it is, and the client judges the origin itself. Only an access rule that has to see
//! the requests inside makes it refuse instead.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, Response, header};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::error::ProxyError;
use super::state::Proxy;
use super::transaction::Transaction;
use crate::acl::{Denied, Label};
use crate::base::clock;
use crate::cache::Payload;
use crate::semantics::fields;
use crate::semantics::uncached::Uncached;
use crate::semantics::url::Url;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::record::Served;
use crate::upstream::{Obstacle, Pipe, UpstreamError};

/// Two handshakes over a satellite. After that the link is taken to be down.
const STORED_SITE_PROBE_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Handled {
    pub response: Response<Payload>,
    /// Set for an accepted CONNECT or a 101, after which the connection no longer carries HTTP.
    pub takeover: Option<Takeover>,
}

impl From<Response<Payload>> for Handled {
    fn from(response: Response<Payload>) -> Self {
        Self {
            response,
            takeover: None,
        }
    }
}

/// What a client's connection becomes once its response is sent.
pub enum Takeover {
    /// Carried unread to this origin, which is connected already.
    Tunnel(Pipe),
    /// To be decrypted if the client speaks HTTPS. The origin has not been dialled yet.
    Intercept(TunnelTarget),
}

pub struct TunnelTarget {
    pub site: Url,
    /// For a parent, which must see every hop to tell a loop.
    via: HeaderValue,
    /// The access rule that forbids carrying it unread.
    inspected_for: Option<Arc<Label>>,
}

impl Proxy {
    pub(super) async fn open_tunnel(
        &self,
        transaction: &mut Transaction,
        site: Url,
        request: &HeaderMap,
    ) -> Result<Handled, ProxyError> {
        let via = fields::extended(
            request,
            &header::VIA,
            &transaction.settings.cache.upstream.via,
        );
        let settings = &transaction.settings;
        let options = settings.cache.upstream.for_client(transaction.client);
        let is_intercepted = settings
            .intercept
            .intercepts(transaction.client.address, site.host());
        let inspected_for = if is_intercepted {
            let dialer = &self.upstream.dialer;
            dialer.rule_needing_plaintext(&site, options).await
        } else {
            None
        };
        let target = TunnelTarget {
            site,
            via,
            inspected_for,
        };
        let is_listed = is_intercepted && transaction.address.is_none();
        let obstacle = is_listed
            .then(|| self.known_obstacle(transaction, &target))
            .flatten();
        tracing::debug!(is_listed, "choosing whether to decrypt the tunnel");
        let takeover = if is_listed && obstacle.is_none() {
            // With something stored, a dead DNS must not hold the client up. Each request inside
            // is judged in any case.
            if !self.cache.store.holds_site(target.site.site()) {
                self.upstream
                    .dialer
                    .check_destination(&target.site, options)
                    .await?;
            }
            transaction.record.served = Served::locally(Outcome::Local);
            Takeover::Intercept(target)
        } else {
            Takeover::Tunnel(self.dial(transaction, &target, obstacle).await?)
        };
        let mut response = Response::new(Payload::EMPTY);
        let cache_status = transaction.settings.cache.status.with("fwd=method");
        response
            .headers_mut()
            .insert(header::CACHE_STATUS, cache_status);
        Ok(Handled {
            response,
            takeover: Some(takeover),
        })
    }

    fn known_obstacle(&self, transaction: &Transaction, target: &TunnelTarget) -> Option<Obstacle> {
        let site = &target.site;
        if !transaction.settings.intercept.is_in_date(clock::wall()) {
            return Some(Obstacle::new(
                Uncached::CaOutOfDate,
                "The CA is out of date, or the clock is wrong.",
            ));
        }
        let has_refused = self.intercept_bypass.contains(
            transaction.client.address,
            site.host(),
            transaction.record.started,
        );
        // Where it cannot be tunnelled, the client may as well be offered our certificate again.
        if has_refused && target.inspected_for.is_none() {
            return Some(Obstacle::new(
                Uncached::CertificateRefused,
                "A client has refused our certificate.",
            ));
        }
        // A doubtful one is looked into anew for each tunnel.
        self.obstacle_at_origin(transaction, site)
            .filter(|obstacle| !obstacle.is_doubtful)
    }

    fn obstacle_at_origin(&self, transaction: &Transaction, site: &Url) -> Option<Obstacle> {
        let period = transaction.settings.tunnel_after_refusal.0;
        self.upstream.obstacles.met_within(site, period)
    }

    /// Opens the origin's side of a tunnel that is carried as it is. `obstacle` is why it is not
    /// decrypted, if it was to be.
    pub async fn dial(
        &self,
        transaction: &mut Transaction,
        target: &TunnelTarget,
        obstacle: Option<Obstacle>,
    ) -> Result<Pipe, UpstreamError> {
        let record = &transaction.record;
        if let Some(rule) = &target.inspected_for {
            if !record.is_excluded() {
                self.warn_of_unreadable(&target.site, rule, obstacle.as_ref());
            }
            return Err(Denied::Unreadable(rule.clone()).into());
        }
        record.announce_tunnel(transaction.client, &target.site);
        if let Some(Obstacle { reason, cause, .. }) = &obstacle
            && !record.is_excluded()
        {
            let host = target.site.authority();
            tracing::debug!(reason = %reason.name(), "not decrypting the tunnel");
            if self.tunnelled_hosts.note(host, *reason) {
                tracing::warn!("{host} is tunnelled, and so not cached: {cause}");
            }
        }
        let options = transaction.tunnel_options(&target.site);
        let (pipe, source) = self
            .upstream
            .dialer
            .open_tunnel(&target.site, options, &target.via)
            .await?;
        transaction.record.served = Served {
            uncached: obstacle.map(|obstacle| obstacle.reason),
            ..Served::fetched_from(source, Outcome::Tunnel)
        };
        Ok(pipe)
    }

    fn warn_of_unreadable(&self, site: &Url, rule: &Label, obstacle: Option<&Obstacle>) {
        let host = site.authority();
        let reason = obstacle.map_or(Uncached::ClientTls, |it| it.reason);
        if self.unreadable_hosts.note(host, reason) {
            tracing::warn!(
                "{host} is refused, as {} has to see its requests; https.exclude would let it pass unread. {}",
                rule.key(),
                obstacle.map_or("A client sent no HTTPS for that name.", |it| &it.cause)
            );
        }
    }

    /// Finds out what would keep us from standing in for the client at this origin. An error means
    /// that the origin is down and nothing of it is stored. A failed handshake then lets a browser
    /// show its own error, or fall back to HTTP.
    pub async fn probe_origin(
        &self,
        transaction: &Transaction,
        target: &TunnelTarget,
        hello: &[u8],
    ) -> Result<Option<Obstacle>, UpstreamError> {
        let site = &target.site;
        if !self.cache.store.holds_site(site.site()) {
            return self.verify(transaction, target).await;
        }
        // What is stored must be served at once, also while the link is down.
        if !self.upstream.obstacles.is_suspect(site) {
            return Ok(None);
        }
        let probe = async {
            let obstacle = self.verify(transaction, target).await.ok()??;
            let is_outage =
                obstacle.is_doubtful && !self.answers_hello(transaction, target, hello).await;
            (!is_outage).then_some(obstacle)
        };
        Ok(timeout(STORED_SITE_PROBE_TIMEOUT, probe)
            .await
            .unwrap_or(None))
    }

    async fn verify(
        &self,
        transaction: &Transaction,
        target: &TunnelTarget,
    ) -> Result<Option<Obstacle>, UpstreamError> {
        let site = &target.site;
        let options = transaction
            .settings
            .cache
            .upstream
            .for_client(transaction.client);
        match self.upstream.verify(site, options, &target.via).await {
            // The handshake may have gone well and still have shown one, such as a wish for a certificate.
            Ok(()) => Ok(self
                .obstacle_at_origin(transaction, site)
                .filter(|obstacle| !obstacle.is_doubtful)),
            Err(failure) => {
                let obstacle = Obstacle::of(&failure).ok_or(failure)?;
                self.upstream.obstacles.note(site, obstacle.clone());
                Ok(Some(obstacle))
            }
        }
    }

    /// Whether an origin that hangs up on our ClientHello has anything to say to the client's.
    async fn answers_hello(
        &self,
        transaction: &Transaction,
        target: &TunnelTarget,
        hello: &[u8],
    ) -> bool {
        let options = transaction
            .settings
            .cache
            .upstream
            .for_client(transaction.client);
        let opened = self
            .upstream
            .dialer
            .open_tunnel(&target.site, options, &target.via);
        let Ok((pipe, _)) = opened.await else {
            return false;
        };
        let mut origin = pipe.boxed();
        origin.write_all(hello).await.is_ok() && origin.read_u8().await.is_ok()
    }

    /// Whether a request inside a decrypted tunnel has met an obstacle that the probe did not. The
    /// connection must then close, so that the client's next try is tunnelled.
    pub(super) fn must_stop_decrypting(
        &self,
        transaction: &Transaction,
        site: &Url,
        error: Option<&ProxyError>,
    ) -> bool {
        if let Some(obstacle) = error.and_then(ProxyError::upstream).and_then(Obstacle::of) {
            // The alert that follows a request for a certificate says less than the request did.
            if self.obstacle_at_origin(transaction, site).is_none() {
                self.upstream.obstacles.note(site, obstacle);
            }
        }
        let has_asked_origin = error.is_some() || transaction.record.served.source.is_some();
        let is_sure = |obstacle: Obstacle| error.is_some() || !obstacle.is_doubtful;
        has_asked_origin
            && self
                .obstacle_at_origin(transaction, site)
                .is_some_and(is_sure)
    }

    /// The client has broken off our handshake with `error`.
    pub fn note_refused_certificate(
        &self,
        transaction: &Transaction,
        target: &TunnelTarget,
        error: &io::Error,
    ) {
        let client = transaction.client.address;
        let host = target.site.host();
        let period = transaction.settings.tunnel_after_refusal;
        self.intercept_bypass
            .insert(client, host, clock::now() + period.millis());
        self.telemetry.metrics.handshakes_refused.inc();
        if transaction.record.is_excluded() {
            return;
        }
        let outcome = match &target.inspected_for {
            Some(rule) => format!("whose requests {} has to see", rule.key()),
            None => format!("and is tunnelled to it for {period}"),
        };
        tracing::warn!("{client} refused our certificate for {host}, {outcome}: {error}");
    }
}
