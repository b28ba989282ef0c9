//! The ways in which a fetch fails, in words for the person who sees the error page.
//!
//! Each says whose fault it is, which decides whether a stale copy may stand in.

use std::io;

use http::StatusCode;

use crate::acl::Denied;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UpstreamError {
    #[error("The name {0} could not be found in DNS.")]
    Dns(String),
    #[error("Looking up {0} in DNS timed out.")]
    DnsTimeout(String),
    #[error("The server refused the connection.")]
    Refused,
    #[error("The server could not be reached: {0}.")]
    Unreachable(String),
    #[error("Connecting to the server timed out.")]
    ConnectTimeout,
    #[error("The server's certificate is not trusted: {0}.")]
    Certificate(String),
    #[error("The TLS handshake with the server failed: {0}.")]
    Tls(String),
    /// A balancer with nothing behind it does so, and so does an old server that shares no cipher with
    /// us.
    #[error("The server hung up during the TLS handshake.")]
    HandshakeCut,
    #[error("The server did not answer in time: the request timed out.")]
    ResponseTimeout,
    #[error("The server closed the connection before it had answered in full.")]
    Closed,
    /// A body that only the close would end has ended without TLS's close_notify. Browsers take it
    /// as whole, but anyone on the path could have cut it short (RFC 9112 §9.8).
    #[error("The server closed the connection without marking the end of its answer.")]
    UnmarkedEnd,
    #[error("The server broke off the request: {0}.")]
    Reset(String),
    #[error("The server's answer was not valid HTTP: {0}.")]
    BadResponse(String),
    /// It refused a CONNECT, or our credentials. Its other answers are passed on as responses.
    #[error("The parent proxy answered {0}.")]
    Parent(StatusCode),
    #[error("The proxy is offline, and has no usable copy.")]
    Offline,
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error("The request's body was broken or cut short.")]
    ClientBody,
    #[error("The request's body stopped arriving: it timed out.")]
    ClientTimeout,
    /// A task of ours panicked.
    #[error("The proxy met a fault of its own. Its messages have the details.")]
    Internal,
}

impl UpstreamError {
    /// Whether a stale copy may stand in: the trouble is on the way to the origin, or at it.
    pub fn is_outage(&self) -> bool {
        !matches!(
            self,
            Self::Denied(_) | Self::ClientBody | Self::ClientTimeout | Self::Internal
        )
    }

    /// Whether the origin was reached, and may have objected to the request itself.
    pub fn is_rebuff(&self) -> bool {
        matches!(self, Self::Closed | Self::Reset(_) | Self::BadResponse(_))
    }

    pub(super) fn malformed(why: &str) -> Self {
        Self::BadResponse(why.to_owned())
    }

    pub(super) fn connecting(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionRefused => Self::Refused,
            io::ErrorKind::TimedOut => Self::ConnectTimeout,
            _ => Self::Unreachable(error.to_string()),
        }
    }

    pub(super) fn handshaking(error: &io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(problem)) => {
                Self::Certificate(problem.to_string())
            }
            Some(_) => Self::Tls(error.to_string()),
            None => Self::HandshakeCut,
        }
    }

    /// After the handshake, an alert is mostly about a client certificate that we did not give.
    pub(super) fn reading(error: &io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(alert @ rustls::Error::AlertReceived(_)) => Self::Tls(alert.to_string()),
            _ => Self::Closed,
        }
    }

    pub(super) fn over_http2(error: &h2::Error) -> Self {
        // The error's own text may hold the origin's words, which have no bound.
        match error.reason() {
            None | Some(h2::Reason::NO_ERROR) => Self::Closed,
            Some(reason) if error.is_remote() => Self::Reset(format!("{reason:?}")),
            Some(reason) => Self::BadResponse(reason.to_string()),
        }
    }
}
