//! Opens a way to a host: directly or through the parent, under the client's access rules.
//!
//! The addresses that are judged are the very ones that are dialled, so a name that changes its
//! answer between the two gains nothing.

use std::net::SocketAddr;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::account::Allowances;
use super::dns::{self, Resolver, Stage};
use super::error::UpstreamError;
use super::happy_eyeballs;
use super::http1::Http1Connection;
use super::listeners::Listeners;
use super::request::{HopField, UpstreamRequest};
use super::settings::ConnectOptions;
use super::stream::Pipe;
use super::uplink::{Flow, Hop, OriginSocket, Uplink};
use super::upload::Upload;
use super::warm::WarmSockets;
use crate::acl::Denied;
use crate::base::traffic::Source;
use crate::config::values::Parent;
use crate::semantics::url::Url;
use crate::telemetry::metrics::Metrics;

/// The other end of a new connection.
pub struct Peer {
    pub address: SocketAddr,
    pub flow: Arc<Flow>,
}

pub struct Dialer {
    uplink: Arc<Uplink>,
    pub(super) resolver: Arc<Resolver>,
    warm: WarmSockets,
    listeners: Listeners,
    metrics: Arc<Metrics>,
}

impl Dialer {
    pub(super) fn new(listeners: Listeners, uplink: Arc<Uplink>, metrics: Arc<Metrics>) -> Self {
        let warm = WarmSockets::new(metrics.warm_used.clone(), metrics.warm_wasted.clone());
        Self {
            uplink,
            resolver: Arc::default(),
            warm,
            listeners,
            metrics,
        }
    }

    /// Opens a byte stream for a tunnel, on a warm socket if there is one.
    pub async fn open_tunnel(
        &self,
        site: &Url,
        options: ConnectOptions<'_>,
        via: &HeaderValue,
    ) -> Result<(Pipe, Source), UpstreamError> {
        self.check_before_dialling(site, options)?;
        let deadline = options.connect_deadline();
        let endpoint = site.endpoint();
        let warm = self
            .warm
            .take(&endpoint, |peer| self.may_reuse(peer, options));
        let (pipe, peer) = match timeout_at(deadline, warm).await {
            Ok(Some((stream, address))) => {
                tracing::debug!(%address, "using a warm socket");
                self.origin_pipe(stream, address, site, options)
            }
            _ => self.open_pipe(site, options, via, deadline).await?,
        };
        peer.flow.mark_as_tunnel();
        Ok((pipe, options.source(site, peer.address)))
    }

    /// Resolves and connects ahead of a tunnel. A parent does its own dialling, so there is nothing
    /// to warm then.
    pub async fn warm_up(&self, site: &Url, options: ConnectOptions<'_>) {
        if options.parent_for(site).is_none()
            && self.check_before_dialling(site, options).is_ok()
            && let Some(slot) = self
                .warm
                .reserve(&site.endpoint(), options.settings.warm_sockets)
            && let Ok(dialled) = self
                .dial_origin(site, options, options.connect_deadline())
                .await
        {
            self.metrics.warm_opened.inc();
            if slot.send(dialled).is_err() {
                self.metrics.warm_wasted.inc();
            }
        }
    }

    pub(super) async fn check_meaning(
        &self,
        url: &Url,
        options: ConnectOptions<'_>,
        stage: Stage,
        deadline: impl FnOnce() -> Instant,
    ) -> Result<(), UpstreamError> {
        let (hosts, host_rules) = (&options.settings.hosts, &options.settings.access.hosts);
        let host = url.host();
        if !self.resolver.may_mean_denied(host, host_rules, stage) {
            return Ok(());
        }
        let check = self.resolver.check_meaning(host, hosts, host_rules, stage);
        let checked = Box::pin(timeout_at(deadline(), check)).await;
        checked.map_err(|_| UpstreamError::DnsTimeout(host.to_owned()))?
    }

    /// Admission does not wait for DNS, and behind a parent there is no dialling to make up for
    /// that.
    pub(super) async fn check_before_forwarding(
        &self,
        url: &Url,
        options: ConnectOptions<'_>,
    ) -> Result<(), UpstreamError> {
        debug_assert!(options.parent_for(url).is_some());
        self.check_meaning(url, options, Stage::Forwarding, || {
            options.connect_deadline()
        })
        .await
    }

    /// Refuses a host that this client may not reach, without dialling it.
    pub async fn check_destination(
        &self,
        url: &Url,
        options: ConnectOptions<'_>,
    ) -> Result<(), UpstreamError> {
        self.check_before_dialling(url, options)?;
        if options.parent_for(url).is_none() {
            self.permitted_addresses(url, options, options.connect_deadline())
                .await?;
        }
        Ok(())
    }

    /// Whether this client could itself have fetched what `source` once sent for `url`.
    pub fn may_reach(&self, url: &Url, source: Source, options: ConnectOptions) -> bool {
        match source {
            Source::Origin(address) => options.check_destination(address).is_ok(),
            // Even if the parent has left the settings since.
            Source::Parent(_) => self.check_known(url, options).is_ok(),
        }
    }

    /// Whether `url` names the proxy port itself.
    pub async fn is_proxy_listener(&self, url: &Url, options: ConnectOptions<'_>) -> bool {
        if url.port() != self.listeners.proxy.port() {
            return false;
        }
        let resolved = self
            .resolve(url.host(), url.port(), options, options.connect_deadline())
            .await;
        resolved.is_ok_and(|addresses| {
            addresses
                .into_iter()
                .any(|address| self.listeners.is_proxy(address))
        })
    }

    pub(super) fn sweep(&self) {
        self.warm.sweep();
    }

    /// The refusals that need no DNS. They apply to a pooled or warm connection too.
    pub(super) fn check_before_dialling(
        &self,
        url: &Url,
        options: ConnectOptions,
    ) -> Result<(), UpstreamError> {
        if options.settings.is_offline {
            return Err(UpstreamError::Offline);
        }
        let allowances = options
            .account
            .and_then(|account| account.allowances.as_ref());
        allowances.map_or(Ok(()), Allowances::check_quotas)?;
        Ok(self.check_behind_parent(url, options)?)
    }

    /// For an open connection, which another client may have made.
    pub(super) fn may_reuse(&self, peer: SocketAddr, options: ConnectOptions) -> bool {
        options.address.is_none_or(|chosen| chosen == peer.ip())
            && self.check_address(peer, options).is_ok()
    }

    pub fn check_address(
        &self,
        address: SocketAddr,
        options: ConnectOptions,
    ) -> Result<(), Denied> {
        self.listeners.refuse_own(address)?;
        options.check_destination(address.ip())
    }

    /// A parent resolves names itself, so only the addresses that need no DNS can be judged.
    fn check_behind_parent(&self, url: &Url, options: ConnectOptions) -> Result<(), Denied> {
        match options.parent_for(url) {
            Some(_) => self.check_known(url, options),
            None => Ok(()),
        }
    }

    fn check_known(&self, url: &Url, options: ConnectOptions) -> Result<(), Denied> {
        for address in dns::known(url.host(), &options.settings.hosts).unwrap_or_default() {
            self.check_address((address.to_canonical(), url.port()).into(), options)?;
        }
        Ok(())
    }

    /// A new byte stream to the host of `url`: its own socket, or a CONNECT through the parent.
    pub(super) async fn open_pipe(
        &self,
        url: &Url,
        options: ConnectOptions<'_>,
        via: &HeaderValue,
        deadline: Instant,
    ) -> Result<(Pipe, Peer), UpstreamError> {
        let Some(parent) = options.parent_for(url) else {
            let (stream, address) = self.dial_origin(url, options, deadline).await?;
            return Ok(self.origin_pipe(stream, address, url, options));
        };
        self.check_before_forwarding(url, options).await?;
        let (stream, peer) = self.dial_parent(parent, options, deadline).await?;
        let mut connection = Http1Connection::new(Box::new(stream), options.settings.head_limits);
        let request = UpstreamRequest {
            method: &Method::CONNECT,
            url,
            headers: &HeaderMap::new(),
            accept_encoding: None,
            hop: HopField::Via(via),
            raw_head: &[],
        };
        let open = async move {
            let response = connection
                .send(&request, Some(parent), Upload::default())
                .await?;
            if !response.status.is_success() {
                return Err(UpstreamError::Parent(response.status));
            }
            connection.into_stream().await
        };
        let opened = timeout_at(deadline, open).await;
        let stream = opened.map_err(|_| UpstreamError::ConnectTimeout)??;
        Ok((Pipe::Layered(stream), peer))
    }

    fn origin_pipe(
        &self,
        stream: TcpStream,
        address: SocketAddr,
        url: &Url,
        options: ConnectOptions,
    ) -> (Pipe, Peer) {
        let hop = Hop {
            host: url.host(),
            address: address.ip(),
            is_parent: false,
        };
        let socket = OriginSocket::new(stream, &self.uplink, hop, options.owner());
        let flow = socket.flow().clone();
        (Pipe::Direct(socket), Peer { address, flow })
    }

    /// The operator chose the parent, so the client's rules do not apply to it.
    pub(super) async fn dial_parent(
        &self,
        parent: &Parent,
        options: ConnectOptions<'_>,
        deadline: Instant,
    ) -> Result<(OriginSocket, Peer), UpstreamError> {
        let addresses = self
            .resolve(&parent.host, parent.port, options, deadline)
            .await?;
        let addresses = permitted(addresses, |address| self.listeners.refuse_own(address))?;
        let (stream, address) = connect(&addresses, deadline).await?;
        let hop = Hop {
            host: &parent.host,
            address: address.ip(),
            is_parent: true,
        };
        let socket = OriginSocket::new(stream, &self.uplink, hop, options.owner());
        let flow = socket.flow().clone();
        Ok((socket, Peer { address, flow }))
    }

    async fn dial_origin(
        &self,
        url: &Url,
        options: ConnectOptions<'_>,
        deadline: Instant,
    ) -> Result<(TcpStream, SocketAddr), UpstreamError> {
        let addresses = self.permitted_addresses(url, options, deadline).await?;
        connect(&addresses, deadline).await
    }

    async fn permitted_addresses(
        &self,
        url: &Url,
        options: ConnectOptions<'_>,
        deadline: Instant,
    ) -> Result<Vec<SocketAddr>, UpstreamError> {
        let addresses = match options.address {
            Some(chosen) => vec![(chosen, url.port()).into()],
            None => {
                self.resolve(url.host(), url.port(), options, deadline)
                    .await?
            }
        };
        self.check_meaning(url, options, Stage::Dialling, || deadline)
            .await?;
        Ok(permitted(addresses, |address| {
            self.check_address(address, options)
        })?)
    }

    pub(super) async fn resolve(
        &self,
        host: &str,
        port: u16,
        options: ConnectOptions<'_>,
        deadline: Instant,
    ) -> Result<Vec<SocketAddr>, UpstreamError> {
        let lookup = self.resolver.resolve(host, &options.settings.hosts);
        let resolved = timeout_at(deadline, lookup).await;
        let addresses = resolved.map_err(|_| UpstreamError::DnsTimeout(host.to_owned()))??;
        Ok(addresses
            .into_iter()
            // An IPv4 address in IPv6 form must meet the rules for IPv4.
            .map(|address| (address.to_canonical(), port).into())
            .collect())
    }
}

/// The addresses that pass. None do if the first that fails is the proxy's own.
fn permitted(
    mut addresses: Vec<SocketAddr>,
    check: impl Fn(SocketAddr) -> Result<(), Denied>,
) -> Result<Vec<SocketAddr>, Denied> {
    let mut first_denial = None;
    addresses.retain(|&address| {
        let denial = check(address).err();
        let passes = denial.is_none();
        first_denial = first_denial.take().or(denial);
        passes
    });
    match first_denial {
        Some(denial) if addresses.is_empty() || denial == Denied::OwnListener => Err(denial),
        _ => Ok(addresses),
    }
}

async fn connect(
    addresses: &[SocketAddr],
    deadline: Instant,
) -> Result<(TcpStream, SocketAddr), UpstreamError> {
    debug_assert!(!addresses.is_empty());
    tracing::debug!(?addresses, "dialling");
    let raced = timeout_at(
        deadline,
        happy_eyeballs::race(addresses, TcpStream::connect),
    )
    .await;
    let connected = raced.map_err(|_| UpstreamError::ConnectTimeout)?;
    let (stream, peer) = connected.map_err(UpstreamError::connecting)?;
    stream
        .set_nodelay(true)
        .map_err(UpstreamError::connecting)?;
    Ok((stream, peer))
}
