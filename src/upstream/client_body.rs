//! A request's body as hyper gives it, and what becomes of a rest that nobody wants.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use tokio::runtime::Handle;
use tokio::time::timeout;

/// Long enough for a client to have read its response.
const LINGERING_TIME: Duration = Duration::from_secs(5);

pub struct ClientBody {
    /// `None` only while it is dropped.
    body: Option<Incoming>,
    lingers: bool,
}

impl ClientBody {
    pub fn new(body: Incoming) -> Self {
        Self {
            body: Some(body),
            lingers: false,
        }
    }

    /// Has an unwanted rest read for a while. Dropping an HTTP/2 body resets its stream, and curl
    /// then loses an early response, although RFC 9113 §8.1 forbids that.
    pub fn linger(&mut self) {
        self.lingers = true;
    }

    pub fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    pub fn poll_frame(&mut self, cx: &mut Context) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match &mut self.body {
            Some(body) => Pin::new(body).poll_frame(cx),
            None => Poll::Ready(None),
        }
    }
}

impl Drop for ClientBody {
    fn drop(&mut self) {
        if self.lingers
            && !self.is_end_stream()
            && let Some(mut body) = self.body.take()
            && let Ok(runtime) = Handle::try_current()
        {
            let draining = async move { while let Some(Ok(_)) = body.frame().await {} };
            runtime.spawn(async move { timeout(LINGERING_TIME, draining).await });
        }
    }
}
