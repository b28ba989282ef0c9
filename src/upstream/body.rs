//! An origin's response body, which gives its connection back to the pool when it ends.
//!
//! One that is dropped before its end closes the connection instead.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use hyper::body::{Body, Frame, SizeHint};
use prometheus_client::metrics::counter::Counter;

use super::account::Account;
use super::error::UpstreamError;
use super::pool::Lease;
use super::stream::Duplex;

pub struct OriginBody {
    /// `None` once the body has ended.
    lease: Option<Lease>,
    timeout: Duration,
    received: Counter,
    account: Account,
}

impl OriginBody {
    /// `received` and `account` count the body's bytes.
    pub(super) fn new(
        lease: Lease,
        status: StatusCode,
        timeout: Duration,
        received: Counter,
        account: Account,
    ) -> Self {
        let mut this = Self {
            lease: Some(lease),
            timeout,
            received,
            account,
        };
        // A connection that has switched to another protocol is kept for `take_stream`.
        if this.is_end_stream() && status != StatusCode::SWITCHING_PROTOCOLS {
            this.release();
        }
        this
    }

    /// The connection of a 101 response.
    pub async fn take_stream(&mut self) -> Result<Box<dyn Duplex>, UpstreamError> {
        let lease = self.lease.take().ok_or(UpstreamError::Closed)?;
        lease.connection.into_stream().await
    }

    fn release(&mut self) {
        if let Some(lease) = self.lease.take() {
            lease.give_back();
        }
    }
}

impl Body for OriginBody {
    type Data = Bytes;
    type Error = UpstreamError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, UpstreamError>>> {
        let this = self.get_mut();
        let Some(lease) = &mut this.lease else {
            return Poll::Ready(None);
        };
        let frame = ready!(lease.connection.poll_frame(cx, this.timeout))?;
        if let Some(data) = frame.as_ref().and_then(Frame::data_ref) {
            this.received.inc_by(data.len() as u64);
            this.account.charge(data.len());
        }
        if frame.is_none() || this.is_end_stream() {
            this.release();
        }
        Poll::Ready(frame.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.lease
            .as_ref()
            .is_none_or(|lease| lease.connection.has_body_ended())
    }

    fn size_hint(&self) -> SizeHint {
        match &self.lease {
            Some(lease) => lease.connection.size_hint(),
            None => SizeHint::with_exact(0),
        }
    }
}
