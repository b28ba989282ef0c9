//! Answers CONNECT, and decides whether its tunnel is carried as it is or decrypted.

use std::io;

use http::{HeaderMap, HeaderValue, Response, header};

use super::error::ProxyError;
use super::state::Proxy;
use super::transaction::Transaction;
use crate::base::clock;
use crate::cache::Payload;
use crate::semantics::fields;
use crate::semantics::url::Url;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::record::Served;
use crate::upstream::{Pipe, UpstreamError};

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
        let target = TunnelTarget { site, via };
        let takeover = if self.intercepts(transaction, &target.site) {
            // With something stored, a dead DNS must not hold the client up. Each request inside
            // is judged in any case.
            if !self.cache.store.holds_site(target.site.site()) {
                let options = transaction
                    .settings
                    .cache
                    .upstream
                    .for_client(transaction.client);
                self.upstream
                    .dialer
                    .check_destination(&target.site, options)
                    .await?;
            }
            transaction.record.served = Served::locally(Outcome::Local);
            Takeover::Intercept(target)
        } else {
            Takeover::Tunnel(self.dial(transaction, &target).await?)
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

    fn intercepts(&self, transaction: &Transaction, site: &Url) -> bool {
        let client = transaction.client.address;
        let is_listed = transaction
            .settings
            .intercept
            .intercepts(client, site.host());
        let has_refused = is_listed
            && self
                .intercept_bypass
                .contains(client, site.host(), transaction.record.started);
        tracing::debug!(
            is_listed,
            has_refused,
            "choosing whether to decrypt the tunnel"
        );
        is_listed && !has_refused
    }

    /// Opens the origin's side of a tunnel that is carried as it is.
    pub async fn dial(
        &self,
        transaction: &mut Transaction,
        target: &TunnelTarget,
    ) -> Result<Pipe, UpstreamError> {
        let Transaction {
            settings,
            client,
            record,
        } = transaction;
        record.announce_tunnel(*client, &target.site);
        let options = settings.cache.upstream.for_client(*client);
        let (pipe, source) = self
            .upstream
            .dialer
            .open_tunnel(&target.site, options, &target.via)
            .await?;
        record.served = Served::from(source, Outcome::Tunnel);
        Ok(pipe)
    }

    /// Whether there is any use in decrypting a tunnel. With nothing stored and no trusted origin,
    /// a failed handshake lets a browser show its own error, or fall back to HTTP.
    pub async fn check_can_serve(
        &self,
        transaction: &Transaction,
        target: &TunnelTarget,
    ) -> Result<(), UpstreamError> {
        if self.cache.store.holds_site(target.site.site()) {
            return Ok(());
        }
        let options = transaction
            .settings
            .cache
            .upstream
            .for_client(transaction.client);
        self.upstream
            .verify(&target.site, options, &target.via)
            .await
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
        if !transaction.record.is_excluded() {
            tracing::warn!(
                "{client} refused our certificate for {host}, and is tunnelled to it for {period}: {error}"
            );
        }
    }
}
