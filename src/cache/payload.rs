//! A response to a client, and its body.
//!
//! A body that cannot be given in full ends in an error, and never just early.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http::Response;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::{Body, Frame, SizeHint};

use crate::store::BodyError;
use crate::telemetry::record::Served;
use crate::upstream::{OriginBody, UpstreamError};

pub struct Reply {
    pub response: Response<Payload>,
    /// For the access log, the metrics and the learner.
    pub served: Served,
}

pub enum Payload {
    Whole(Bytes),
    /// Straight from the origin's connection, with any trailers.
    Relayed(Box<OriginBody>),
    /// Extents from the store, the parts of a multipart body, or what is decoded or may be resumed.
    Pieces {
        pieces: BoxStream<'static, Result<Bytes, BodyError>>,
        /// The bytes still to come, where that is known.
        left: Option<u64>,
    },
    /// Another payload, held to a client's rate and quota.
    Limited(UnsyncBoxBody<Bytes, BodyError>),
}

impl Payload {
    pub const EMPTY: Self = Self::Whole(Bytes::new());
}

impl Body for Payload {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Relayed(body) => Poll::Ready(match ready!(Pin::new(body).poll_frame(cx)) {
                // The client would have taken it for the end.
                Some(Err(UpstreamError::UnmarkedEnd)) => None,
                frame => frame.map(|frame| frame.map_err(BodyError::Upstream)),
            }),
            Self::Limited(body) => Pin::new(body).poll_frame(cx),
            Self::Pieces { pieces, left } => {
                let Some(piece) = ready!(pieces.as_mut().poll_next(cx)?) else {
                    let is_cut_short = left.is_some_and(|left| left > 0);
                    return Poll::Ready(is_cut_short.then(|| Err(UpstreamError::Closed.into())));
                };
                *left = left.map(|left| left.saturating_sub(piece.len() as u64));
                Poll::Ready(Some(Ok(Frame::data(piece))))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Relayed(body) => body.is_end_stream(),
            Self::Limited(body) => body.is_end_stream(),
            Self::Pieces { left, .. } => *left == Some(0),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Relayed(body) => body.size_hint(),
            Self::Limited(body) => body.size_hint(),
            Self::Pieces { left, .. } => left.map(SizeHint::with_exact).unwrap_or_default(),
        }
    }
}
