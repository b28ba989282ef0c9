//! CONNECT, and carrying bytes both ways.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, header};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::admit::Identity;
use super::body::Payload;
use super::refusal::ProxyError;
use super::report::{Report, Served};
use super::request::Answered;
use super::splice;
use crate::prefetch::Event;
use crate::semantics::fields;
use crate::semantics::url::Url;
use crate::telemetry::access_log::Outcome;
use crate::upstream::{Duplex, Pipe, UpstreamError};

const HALF_CLOSED_TIMEOUT: Duration = Duration::from_secs(60);

/// What a client's connection becomes once its response is sent.
pub enum Takeover {
    Tunnel(Pipe),
    Intercept(Target),
}

pub struct Target {
    pub site: Url,
    pub who: Identity,
    pub via: HeaderValue,
}

pub async fn open(
    report: &mut Report,
    site: Url,
    who: Identity,
    request: &HeaderMap,
) -> Result<Answered, ProxyError> {
    let (proxy, setup) = (report.client.proxy.clone(), report.setup.clone());
    let target = Target {
        site,
        who,
        via: fields::extended(request, &header::VIA, &setup.via),
    };

    let takeover = if setup.intercepts(who.address, &target.site)
        && !proxy.refused.contains(&target, report.started)
    {
        // With something stored, a dead DNS must not hold the client up. Each request is judged in any case.
        if !proxy.store.holds_site(target.site.site()) {
            proxy
                .upstream
                .check_destination(&target.site, setup.trip(who, None))
                .await?;
        }
        report.served.outcome = Outcome::Local;
        Takeover::Intercept(target)
    } else {
        Takeover::Tunnel(dial(report, &target).await?)
    };
    let mut response = Response::new(Payload::EMPTY);
    response.headers_mut().insert(
        header::CACHE_STATUS,
        setup.status_value(format_args!("fwd=method")),
    );
    Ok((response, Some(takeover)))
}

pub async fn dial(report: &mut Report, target: &Target) -> Result<Pipe, UpstreamError> {
    let (proxy, trip) = (&report.client.proxy, report.setup.trip(target.who, None));
    if !report.is_excluded() {
        proxy.learner.post(Event::Tunnel {
            who: target.who,
            site: target.site.clone(),
            at: report.started,
        });
    }
    let (pipe, peer) = proxy
        .upstream
        .tunnel(&target.site, trip, &target.via)
        .await?;
    report.served = Served::new(Outcome::Tunnel, Some(trip.source(&target.site, peer)));
    Ok(pipe)
}

/// One direction of a tunnel.
#[derive(Default)]
pub struct Flow {
    pub bytes: AtomicU64,
    is_closed: AtomicBool,
}

/// Counts a tunnel into its report however it ends, a stop of the proxy included.
struct Meter {
    report: Box<Report>,
    up: Flow,
    down: Flow,
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.report.body_bytes = self.down.bytes.load(Relaxed);
        self.report.is_complete = true;
    }
}

/// `early` is what the client sent before it had its answer.
pub async fn carry_plain(client: TcpStream, early: Bytes, origin: Pipe, report: Box<Report>) {
    let Pipe::Direct(mut origin) = origin else {
        return carry(client, early, origin.boxed(), report).await;
    };
    let meter = Meter {
        report,
        up: Flow::default(),
        down: Flow::default(),
    };
    let both_ways = async {
        origin.write_all(&early).await?;
        let (up, down) = (
            splice::pump(&client, &origin, &meter.up),
            splice::pump(&origin, &client, &meter.down),
        );
        meter.run(up, down).await
    };
    meter.unless_idle(both_ways).await;
}

pub async fn carry(
    client: impl Duplex,
    early: Bytes,
    origin: Box<dyn Duplex>,
    report: Box<Report>,
) {
    let meter = Meter {
        report,
        up: Flow::default(),
        down: Flow::default(),
    };
    let ((from_client, to_client), (from_origin, to_origin)) =
        (tokio::io::split(client), tokio::io::split(origin));
    let up = copy(early.as_ref().chain(from_client), to_origin, &meter.up);
    meter
        .unless_idle(meter.run(up, copy(from_origin, to_client, &meter.down)))
        .await;
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    flow: &Flow,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(16 << 10);
    // Many TLS peers close without saying so first. That too is passed on as an end.
    while let Ok(1..) = from.read_buf(&mut buffer).await {
        to.write_all(&buffer).await?;
        to.flush().await?;
        flow.bytes.fetch_add(buffer.len() as u64, Relaxed);
        buffer.clear();
    }
    to.shutdown().await
}

impl Meter {
    /// A failure to write to the origin leaves its answer still to be carried; one to the client ends the tunnel.
    async fn run(
        &self,
        up: impl Future<Output = io::Result<()>>,
        down: impl Future<Output = io::Result<()>>,
    ) -> io::Result<()> {
        let up = async {
            drop(up.await);
            self.up.is_closed.store(true, Relaxed);
            Ok(())
        };
        let down = async {
            down.await
                .map(|()| self.down.is_closed.store(true, Relaxed))
        };
        tokio::try_join!(up, down).map(drop)
    }

    async fn unless_idle(&self, work: impl Future) {
        let limit = self.report.setup.config.limits.tunnel_timeout.0;
        let half_closed_limit = limit.min(HALF_CLOSED_TIMEOUT);
        let idle = async {
            let (mut seen, mut silent_for) = (0, Duration::ZERO);
            let is_half_closed =
                || self.up.is_closed.load(Relaxed) || self.down.is_closed.load(Relaxed);
            while silent_for
                < if is_half_closed() {
                    half_closed_limit
                } else {
                    limit
                }
            {
                tokio::time::sleep(half_closed_limit / 4).await;
                let moved = self.up.bytes.load(Relaxed) + self.down.bytes.load(Relaxed);
                silent_for = if moved == seen {
                    silent_for + half_closed_limit / 4
                } else {
                    Duration::ZERO
                };
                seen = moved;
            }
        };
        tokio::select! {
            biased;
            _ = work => {}
            () = idle => {}
        }
    }
}
