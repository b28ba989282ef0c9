//! One request and its response.
//!
//! Only END_STREAM ends a body. A reset does not, even with NO_ERROR.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream};
use http::response::Parts;
use http::{Method, Request, Response, StatusCode, Version, header};
use hyper::body::{Body, Frame};
use tokio_util::task::AbortOnDropHandle;

use super::session::Slot;
use super::upload::Uploader;
use crate::semantics::fields;
use crate::upstream::error::UpstreamError;
use crate::upstream::request::UpstreamRequest;
use crate::upstream::retry::{Fate, SendError};
use crate::upstream::upload::Upload;

/// A response that is given up with more than this to come costs more than a new handshake.
const DOWNLOAD_BYTES: u64 = 128 << 10;

pub struct Http2Stream {
    slot: Arc<Slot>,
    /// How long the origin may take nothing of an upload that outlasts the response's head.
    upload_timeout: Duration,
    upload: Option<AbortOnDropHandle<()>>,
    /// `None` before the response, and after its end.
    body: Option<RecvStream>,
    remaining: Option<u64>,
    received: u64,
}

/// Why there is no response.
enum Failure {
    Origin(h2::Error),
    Client(UpstreamError),
    CrowdedOut,
}

impl Http2Stream {
    pub fn new(slot: Slot, upload_timeout: Duration) -> Self {
        Self {
            slot: Arc::new(slot),
            upload_timeout,
            upload: None,
            body: None,
            remaining: None,
            received: 0,
        }
    }

    /// Sends a request, and waits for the head of its final response.
    pub async fn send(
        &mut self,
        request: &UpstreamRequest<'_>,
        mut body: Upload,
    ) -> Result<Parts, SendError> {
        let head = request_head(request, &body).map_err(|error| SendError {
            cause: UpstreamError::Unreachable(error.to_string()),
            fate: Fate::Failed,
            body: None,
        })?;
        let is_repeatable = request.method.is_idempotent() && body.is_end_stream();
        let (mut response, stream) =
            match self.slot.sender().send_request(head, body.is_end_stream()) {
                Ok(opened) => opened,
                Err(error) => {
                    self.slot.retire_session();
                    let cause = UpstreamError::over_http2(&error);
                    return Err(SendError {
                        cause,
                        fate: Fate::Unprocessed,
                        body: Some(body),
                    });
                }
            };

        // Until the response begins the upload stays here, from where it can be sent again.
        body.keep_for_replay();
        let mut uploader = Uploader::new(body, stream, self.slot.clone());
        let answered = tokio::select! {
            biased;
            answered = poll_fn(|cx| poll_head(&mut response, &mut uploader, cx)) => answered,
            // It may have been sent all the same, so only a harmless one is given up.
            () = self.slot.crowded_out(), if is_repeatable => Err(Failure::CrowdedOut),
        };
        match answered {
            Ok(response) => Ok(self.begin_response(request.method, response, uploader)),
            Err(failure) => Err(self.explain(failure, uploader.body)),
        }
    }

    fn begin_response(
        &mut self,
        method: &Method,
        response: Response<RecvStream>,
        mut uploader: Uploader,
    ) -> Parts {
        self.slot.note_head();
        if uploader.has_ended {
            self.slot.note_upload_done();
        } else {
            uploader.body.forgo_replay();
            let task = tokio::spawn(uploader.finish(self.upload_timeout));
            self.upload = Some(AbortOnDropHandle::new(task));
        }
        let (head, body) = response.into_parts();
        let has_no_body = method == Method::HEAD || matches!(head.status.as_u16(), 204 | 304);
        // h2 holds the body to this length.
        self.remaining = fields::content_length(&head.headers);
        if has_no_body || body.is_end_stream() {
            self.end();
        } else {
            self.body = Some(body);
        }
        head
    }

    fn explain(&self, failure: Failure, body: Upload) -> SendError {
        let (cause, fate) = match failure {
            Failure::Origin(error) => {
                // The origin has only given up this one request, and the connection is as good as
                // before.
                if !matches!(
                    error.reason(),
                    Some(Reason::CANCEL | Reason::INTERNAL_ERROR)
                ) {
                    self.slot.retire_session();
                }
                (UpstreamError::over_http2(&error), fate(&error))
            }
            Failure::Client(cause) => (cause, Fate::Failed),
            Failure::CrowdedOut => (UpstreamError::Closed, Fate::Unprocessed),
        };
        SendError {
            cause,
            fate,
            body: body.rewound(),
        }
    }

    pub fn poll_frame(
        &mut self,
        cx: &mut Context,
    ) -> Poll<Result<Option<Frame<Bytes>>, UpstreamError>> {
        let Some(body) = &mut self.body else {
            return Poll::Ready(Ok(None));
        };
        let failed = |error| UpstreamError::over_http2(&error);
        let Poll::Ready(data) = body.poll_data(cx).map_err(failed)? else {
            self.slot.note_starved();
            return Poll::Pending;
        };
        let Some(data) = data else {
            let trailers = ready!(body.poll_trailers(cx)).map_err(failed)?;
            self.end();
            return Poll::Ready(Ok(trailers.map(Frame::trailers)));
        };
        // It fails only for more than has arrived.
        _ = body.flow_control().release_capacity(data.len());
        self.slot.note_read(data.len());
        self.received += data.len() as u64;
        self.remaining = self
            .remaining
            .map(|left| left.saturating_sub(data.len() as u64));
        if body.is_end_stream() {
            self.end();
        }
        Poll::Ready(Ok(Some(Frame::data(data))))
    }

    pub fn has_ended(&self) -> bool {
        self.body.is_none()
    }

    /// The bytes of the body that are still to come, where that is known.
    pub fn remaining(&self) -> Option<u64> {
        self.remaining
    }

    fn end(&mut self) {
        self.body = None;
        self.remaining = Some(0);
        // An origin that has answered early may still want the rest, or else resets the stream.
        if let Some(upload) = self.upload.take() {
            upload.detach();
        }
    }
}

impl Drop for Http2Stream {
    fn drop(&mut self) {
        // Where no length is stated, what has come so far is the best guess at the rest.
        if self.body.is_some() && self.remaining.unwrap_or(self.received) > DOWNLOAD_BYTES {
            self.slot.close_session_if_alone();
        }
    }
}

fn request_head(request: &UpstreamRequest, body: &Upload) -> http::Result<Request<()>> {
    let mut head = Request::builder()
        .method(request.method)
        .uri(request.url.as_str())
        .version(Version::HTTP_2)
        .body(())?;
    let headers = head.headers_mut();
    *headers = request.headers.clone();
    // `:authority` takes its place (§8.3.1).
    headers.remove(header::HOST);
    if let Some(codings) = request.accept_encoding {
        headers.insert(header::ACCEPT_ENCODING, codings.clone());
    }
    if request.hop.hides_via() {
        headers.remove(header::VIA);
    }
    let (name, value) = request.hop.field();
    headers.append(name, value.clone());
    // As over HTTP/1, a length of zero is stated only if the client stated it.
    let was_stated = headers.remove(header::CONTENT_LENGTH).is_some();
    if let Some(length) = body
        .size_hint()
        .exact()
        .filter(|&length| length > 0 || was_stated)
    {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
    Ok(head)
}

fn poll_head(
    response: &mut ResponseFuture,
    uploader: &mut Uploader,
    cx: &mut Context,
) -> Poll<Result<Response<RecvStream>, Failure>> {
    while let Poll::Ready(Some(Ok(interim))) = response.poll_informational(cx) {
        if interim.status() == StatusCode::CONTINUE
            && let Some(upload) = uploader.body.progress()
        {
            upload.let_continue();
        }
    }
    if let Poll::Ready(answered) = Pin::new(response).poll(cx) {
        return Poll::Ready(answered.map_err(Failure::Origin));
    }
    while !uploader.has_ended {
        ready!(uploader.poll_step(cx)).map_err(Failure::Client)?;
    }
    Poll::Pending
}

/// §7, §8.7
fn fate(error: &h2::Error) -> Fate {
    // h2 gives a GOAWAY only to the streams that it names as not processed.
    let is_past_goaway = error.is_remote() && error.is_go_away();
    match error.reason() {
        Some(Reason::HTTP_1_1_REQUIRED) if error.is_remote() => Fate::NeedsHttp1,
        Some(Reason::INADEQUATE_SECURITY) if is_past_goaway => Fate::NeedsHttp1,
        _ if is_past_goaway => Fate::Unprocessed,
        Some(Reason::REFUSED_STREAM) if error.is_remote() => Fate::Unprocessed,
        None | Some(Reason::NO_ERROR | Reason::CANCEL | Reason::INTERNAL_ERROR) => Fate::StreamLost,
        Some(_) => Fate::Misunderstood,
    }
}
