//! The body of a response to a client.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use hyper::body::{Body, Frame, SizeHint};

use super::report::Report;
use crate::store::Broken;
use crate::upstream::OriginBody;

pub enum Payload {
    Whole(Bytes),
    Relayed(Box<OriginBody>),
    /// With the number of bytes still to come, where that is known.
    Pieces(BoxStream<'static, Result<Bytes, Broken>>, Option<u64>),
}

impl Payload {
    pub const EMPTY: Self = Self::Whole(Bytes::new());
}

impl Body for Payload {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        match self.get_mut() {
            Self::Whole(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Relayed(body) => Pin::new(body).poll_frame(cx).map_err(|_| Broken),
            Self::Pieces(pieces, left) => {
                Poll::Ready(match (ready!(pieces.as_mut().poll_next(cx)), left) {
                    (Some(Ok(piece)), left) => {
                        *left = left.map(|left| left.saturating_sub(piece.len() as u64));
                        Some(Ok(Frame::data(piece)))
                    }
                    (Some(Err(Broken)), _) | (None, Some(1..)) => Some(Err(Broken)),
                    (None, _) => None,
                })
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Relayed(body) => body.is_end_stream(),
            Self::Pieces(_, left) => *left == Some(0),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Relayed(body) => body.size_hint(),
            Self::Pieces(_, left) => left.map(SizeHint::with_exact).unwrap_or_default(),
        }
    }
}

/// A payload that reports its request once it has been sent or dropped.
pub struct ReplyBody {
    payload: Payload,
    /// A tunnel keeps its report until it closes.
    report: Option<Box<Report>>,
    has_broken: bool,
}

impl ReplyBody {
    pub fn new(payload: Payload, mut report: Option<Box<Report>>) -> Self {
        report
            .iter_mut()
            .for_each(|report| report.is_complete |= payload.is_end_stream());
        Self {
            payload,
            report,
            has_broken: false,
        }
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        let this = self.get_mut();
        if this.has_broken {
            return Poll::Ready(Some(Err(Broken)));
        }
        let frame = ready!(Pin::new(&mut this.payload).poll_frame(cx));
        if let Some(Err(_)) = frame {
            // hyper drops what it has buffered when a body fails, so it gets a turn to send that first.
            this.has_broken = true;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if let Some(report) = &mut this.report {
            let data = frame
                .as_ref()
                .and_then(|frame| frame.as_ref().ok()?.data_ref());
            report.body_bytes += data.map_or(0, |data| data.len() as u64);
            report.is_complete = data.is_none() || this.payload.is_end_stream();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        !self.has_broken && self.payload.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.payload.size_hint()
    }
}
