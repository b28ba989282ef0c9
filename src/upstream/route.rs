//! Opening a way to a host: directly or through the parent, under the client's access rules.

use std::net::SocketAddr;

use http::{HeaderMap, HeaderValue, Method};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::http1::Http1Connection;
use super::{
    ConnectOptions, Duplex, Upload, Upstream, UpstreamError, UpstreamRequest, destination, dial,
    dns,
};
use crate::base::pattern::any_matches;
use crate::config::values::Parent;
use crate::semantics::url::Url;

/// A byte stream to a host.
pub enum Pipe {
    Direct(TcpStream),
    /// Over a connection that began as HTTP.
    Layered(Box<dyn Duplex>),
}

impl Pipe {
    pub fn boxed(self) -> Box<dyn Duplex> {
        match self {
            Self::Direct(stream) => Box::new(stream),
            Self::Layered(stream) => stream,
        }
    }
}

impl<'a> ConnectOptions<'a> {
    pub fn parent_for(&self, url: &Url) -> Option<&'a Parent> {
        let upstream = &self.config.upstream;
        upstream
            .parent
            .as_ref()
            .filter(|_| !any_matches(&upstream.parent_bypass, url.host()))
    }

    pub(super) fn connect_deadline(&self) -> Instant {
        Instant::now() + self.config.upstream.connect_timeout.0
    }
}

impl Upstream {
    /// Opens a byte stream for a tunnel, on a warm socket if there is one.
    pub async fn tunnel(
        &self,
        url: &Url,
        trip: ConnectOptions<'_>,
        via: &HeaderValue,
    ) -> Result<(Pipe, SocketAddr), UpstreamError> {
        self.check_before_dialling(url, trip)?;
        let deadline = trip.connect_deadline();
        let endpoint = url.endpoint();
        let warm = self
            .warm
            .take(&endpoint, |peer| self.judge(peer, trip).is_ok());
        match timeout_at(deadline, warm).await {
            Ok(Some((stream, peer))) => Ok((Pipe::Direct(stream), peer)),
            _ => self.open_pipe(url, trip, via, deadline).await,
        }
    }

    /// Resolves and connects ahead of a tunnel. A parent does its own dialling, so there is nothing to warm then.
    pub async fn warm_up(&self, url: &Url, trip: ConnectOptions<'_>) {
        if trip.parent_for(url).is_none()
            && self.check_before_dialling(url, trip).is_ok()
            && let Some(slot) = self
                .warm
                .reserve(&url.endpoint(), trip.config.https.warm_sockets)
            && let Ok(dialled) = self.dial_origin(url, trip, trip.connect_deadline()).await
        {
            self.metrics.warm_opened.inc();
            self.metrics
                .warm_wasted
                .inc_by(slot.send(dialled).is_err().into());
        }
    }

    /// Refuses a host that this client may not reach, without dialling it.
    pub async fn check_destination(
        &self,
        url: &Url,
        trip: ConnectOptions<'_>,
    ) -> Result<(), UpstreamError> {
        self.check_before_dialling(url, trip)?;
        if trip.parent_for(url).is_none() {
            permitted(
                self.resolve(url.host(), url.port(), trip, trip.connect_deadline())
                    .await?,
                |address| self.judge(address, trip),
            )?;
        }
        Ok(())
    }

    /// Whether `url` names the proxy port itself.
    pub async fn is_proxy_listener(&self, url: &Url, trip: ConnectOptions<'_>) -> bool {
        let proxy = self.listeners[0];
        let is_ours =
            |address: &SocketAddr| destination::reaches(proxy, *address, destination::is_local);
        url.port() == proxy.port()
            && self
                .resolve(url.host(), url.port(), trip, trip.connect_deadline())
                .await
                .is_ok_and(|all| all.iter().any(is_ours))
    }

    pub(super) fn check_before_dialling(
        &self,
        url: &Url,
        trip: ConnectOptions,
    ) -> Result<(), UpstreamError> {
        if trip.config.cache.offline {
            Err(UpstreamError::Offline)
        } else {
            self.check_literal(url, trip)
        }
    }

    /// A parent resolves names itself, so behind one only the addresses that are known without DNS can be judged.
    pub fn check_literal(&self, url: &Url, trip: ConnectOptions) -> Result<(), UpstreamError> {
        let known = trip
            .parent_for(url)
            .and_then(|_| dns::known(url.host(), &trip.config.upstream.hosts));
        known
            .into_iter()
            .flatten()
            .try_for_each(|address| self.judge((address, url.port()).into(), trip))
    }

    pub(super) async fn open_pipe(
        &self,
        url: &Url,
        trip: ConnectOptions<'_>,
        via: &HeaderValue,
        deadline: Instant,
    ) -> Result<(Pipe, SocketAddr), UpstreamError> {
        let Some(parent) = trip.parent_for(url) else {
            return self
                .dial_origin(url, trip, deadline)
                .await
                .map(|(stream, peer)| (Pipe::Direct(stream), peer));
        };
        let (stream, peer) = self.dial_parent(parent, trip, deadline).await?;
        let mut wire = Http1Connection::new(Box::new(stream), &trip.config.limits);
        let request = UpstreamRequest {
            method: &Method::CONNECT,
            url,
            fields: &HeaderMap::new(),
            via,
            head_text: &[],
        };
        let ask = async move {
            match wire
                .send(&request, Some(parent), Upload::default())
                .await?
                .status
            {
                status if status.is_success() => wire.into_stream().await,
                status => Err(UpstreamError::Parent(status)),
            }
        };
        let stream = timeout_at(deadline, ask)
            .await
            .map_err(|_| UpstreamError::ConnectTimeout)??;
        Ok((Pipe::Layered(stream), peer))
    }

    async fn dial_origin(
        &self,
        url: &Url,
        trip: ConnectOptions<'_>,
        deadline: Instant,
    ) -> Result<(TcpStream, SocketAddr), UpstreamError> {
        let addresses = self.resolve(url.host(), url.port(), trip, deadline).await?;
        connect(
            &permitted(addresses, |address| self.judge(address, trip))?,
            deadline,
        )
        .await
    }

    /// The operator chose the parent, so the client's rules do not apply to it.
    pub(super) async fn dial_parent(
        &self,
        parent: &Parent,
        trip: ConnectOptions<'_>,
        deadline: Instant,
    ) -> Result<(TcpStream, SocketAddr), UpstreamError> {
        let addresses = self
            .resolve(&parent.host, parent.port, trip, deadline)
            .await?;
        connect(
            &permitted(addresses, |address| self.refuse_own(address))?,
            deadline,
        )
        .await
    }

    async fn resolve(
        &self,
        host: &str,
        port: u16,
        trip: ConnectOptions<'_>,
        deadline: Instant,
    ) -> Result<Vec<SocketAddr>, UpstreamError> {
        let lookup = timeout_at(
            deadline,
            self.resolver.resolve(host, &trip.config.upstream.hosts),
        );
        let addresses = lookup
            .await
            .map_err(|_| UpstreamError::DnsTimeout(host.to_owned()))??;
        Ok(addresses
            .into_iter()
            .map(|address| (address.to_canonical(), port).into())
            .collect())
    }

    pub(super) fn judge(
        &self,
        address: SocketAddr,
        trip: ConnectOptions,
    ) -> Result<(), UpstreamError> {
        self.refuse_own(address)?;
        destination::check_destination(&trip.config.access, trip.trusted, address.ip())
    }

    fn refuse_own(&self, address: SocketAddr) -> Result<(), UpstreamError> {
        match self
            .listeners
            .iter()
            .any(|&own| destination::reaches(own, address, destination::is_local))
        {
            true => Err(UpstreamError::OWN_LISTENER),
            false => Ok(()),
        }
    }
}

/// The addresses that pass. None do if the name also leads to the proxy itself.
fn permitted(
    mut addresses: Vec<SocketAddr>,
    judge: impl Fn(SocketAddr) -> Result<(), UpstreamError>,
) -> Result<Vec<SocketAddr>, UpstreamError> {
    let mut refusal = None;
    addresses.retain(|&address| {
        judge(address)
            .map_err(|failure| refusal.get_or_insert(failure))
            .is_ok()
    });
    refusal
        .filter(|refusal| addresses.is_empty() || *refusal == UpstreamError::OWN_LISTENER)
        .map_or(Ok(addresses), Err)
}

async fn connect(
    addresses: &[SocketAddr],
    deadline: Instant,
) -> Result<(TcpStream, SocketAddr), UpstreamError> {
    let raced = timeout_at(deadline, dial::race(addresses, TcpStream::connect)).await;
    let (stream, peer) = raced
        .map_err(|_| UpstreamError::ConnectTimeout)?
        .map_err(|error| UpstreamError::connecting(&error))?;
    stream
        .set_nodelay(true)
        .map_err(|error| UpstreamError::connecting(&error))?;
    Ok((stream, peer))
}
