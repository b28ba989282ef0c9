//! How a response was come by, in the words of Cache-Status (RFC 9211).

use std::fmt;

use http::header::InvalidHeaderValue;
use http::{HeaderValue, StatusCode};

use crate::semantics::uncached::Uncached;
use crate::store::Tier;
use crate::telemetry::access_log::Outcome;

/// Why a request went to the origin (§2.2 there).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    UriMiss,
    Stale,
    /// There was a fresh response, but the request insisted on a check.
    Request,
    Method,
}

impl Forward {
    fn name(self) -> &'static str {
        match self {
            Self::UriMiss => "uri-miss",
            Self::Stale => "stale",
            Self::Request => "request",
            Self::Method => "method",
        }
    }
}

/// Why a stored response is served without asking its origin, or in spite of what that said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HitReason {
    Fresh,
    /// Fresh, after waiting for another request's fetch.
    Collapsed,
    /// By `max-stale` or `stale-while-revalidate`.
    AllowedStale,
    Offline,
    Outage,
    /// By `stale-if-error`.
    OriginError(StatusCode),
}

impl HitReason {
    /// What the access log and the metrics call it.
    pub fn outcome(self, tier: Tier) -> Outcome {
        match (self, tier) {
            (Self::Fresh, Tier::Memory | Tier::Filling) => Outcome::MemoryHit,
            (Self::Fresh, Tier::Disk) => Outcome::DiskHit,
            (Self::Fresh, Tier::Shared) => Outcome::SharedHit,
            (Self::Collapsed, _) => Outcome::Collapsed,
            (Self::AllowedStale, _) => Outcome::StaleHit,
            (Self::Offline, _) => Outcome::OfflineHit,
            (Self::Outage | Self::OriginError(_), _) => Outcome::OutageHit,
        }
    }
}

/// Makes this proxy's members of Cache-Status and Proxy-Status. The commonest are made beforehand.
pub struct StatusValues {
    pub name: String,
    memory_hit: HeaderValue,
    disk_hit: HeaderValue,
    stored_miss: HeaderValue,
    /// By `Uncached`.
    uncached_miss: Vec<HeaderValue>,
}

impl StatusValues {
    pub(super) fn new(name: &str) -> Result<Self, InvalidHeaderValue> {
        let uncached = |reason: &Uncached| {
            format!("{name}; fwd=uri-miss; detail={}", reason.name()).try_into()
        };
        Ok(Self {
            name: name.to_owned(),
            memory_hit: format!("{name}; hit").try_into()?,
            disk_hit: format!("{name}; hit; detail=disk").try_into()?,
            stored_miss: format!("{name}; fwd=uri-miss; stored").try_into()?,
            uncached_miss: Uncached::ALL
                .iter()
                .map(uncached)
                .collect::<Result<_, _>>()?,
        })
    }

    /// `parameters` are our own ASCII words.
    pub fn with(&self, parameters: impl fmt::Display) -> HeaderValue {
        let value = format!("{}; {parameters}", self.name);
        value
            .try_into()
            .expect("the name was checked, and the rest is ours")
    }

    /// `ttl` is the freshness that is left, in seconds.
    pub(super) fn hit(&self, reason: HitReason, tier: Tier, ttl: i64) -> HeaderValue {
        match (reason, tier) {
            (HitReason::Fresh, Tier::Memory | Tier::Filling) => self.memory_hit.clone(),
            (HitReason::Fresh, Tier::Disk) => self.disk_hit.clone(),
            (HitReason::Fresh, Tier::Shared) => self.with("hit; detail=shared"),
            (HitReason::Collapsed, _) => self.with("fwd=uri-miss; collapsed"),
            (HitReason::AllowedStale, _) => self.with(format!("hit; ttl={ttl}; detail=stale")),
            (HitReason::Offline, _) => self.with(format!("hit; ttl={ttl}; detail=offline")),
            (HitReason::Outage, _) => {
                self.with(format!("fwd=stale; ttl={ttl}; detail=origin-unreachable"))
            }
            (HitReason::OriginError(status), _) => {
                let status = status.as_u16();
                self.with(format!(
                    "fwd=stale; fwd-status={status}; ttl={ttl}; detail=stale-if-error"
                ))
            }
        }
    }

    /// For a response that the origin sent or confirmed, and that is read from the store.
    pub(super) fn fetched(&self, forward: Forward, origin_status: StatusCode) -> HeaderValue {
        if forward == Forward::UriMiss {
            return self.stored_miss.clone();
        }
        let stored = if origin_status == StatusCode::NOT_MODIFIED {
            ""
        } else {
            "; stored"
        };
        self.with(format_args!(
            "fwd={}; fwd-status={}{stored}",
            forward.name(),
            origin_status.as_u16()
        ))
    }

    /// For a download that is served from the store once its origin has accepted the request.
    pub(super) fn admitted(&self, origin_status: StatusCode) -> HeaderValue {
        let status = origin_status.as_u16();
        self.with(format_args!(
            "fwd=stale; fwd-status={status}; detail=admitted"
        ))
    }

    /// For a response that is passed on and not stored.
    pub(super) fn relayed(
        &self,
        forward: Forward,
        origin_status: StatusCode,
        reason: Uncached,
    ) -> HeaderValue {
        let detail = reason.name();
        match (forward, reason) {
            (Forward::Method, _) => self.with("fwd=method"),
            (Forward::Stale | Forward::Request, _) => {
                let status = origin_status.as_u16();
                self.with(format!("fwd=stale; fwd-status={status}; detail={detail}"))
            }
            (Forward::UriMiss, Uncached::Rule | Uncached::RequestNoStore) => {
                self.with(format!("fwd=bypass; detail={detail}"))
            }
            (Forward::UriMiss, _) => self.uncached_miss[reason as usize].clone(),
        }
    }
}
