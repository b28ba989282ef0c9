//! Takes each request from hyper to the proxy, and its response back.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::BoxFuture;
use http::{HeaderValue, Request, Response, Version, header};
use hyper::body::{Body, Incoming};
use tracing::Instrument;

use super::body::ResponseBody;
use super::burst::{self, Step};
use super::connection::{Connection, Handover, InProgress};
use super::gauge::is_crowded;
use crate::proxy::{ClientRequest, Handled};
use crate::upstream::{Progress, Upload};

pub struct Service(pub Arc<Connection>);

impl hyper::service::Service<Request<Incoming>> for Service {
    type Response = Response<ResponseBody>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let connection = self.0.clone();
        let (mut head, body) = request.into_parts();
        // Not in the future below: the gate must know of the body before hyper reads again.
        let raw_head = match &connection.gate {
            Some(gate) => gate.begin_request(&body),
            None => Default::default(),
        };
        connection
            .is_http10
            .store(head.version == Version::HTTP_10, Relaxed);
        let transaction = connection.server.proxy.begin(&connection.info, &mut head);

        let is_chunked = body.size_hint().exact().is_none();
        let mut upload = Upload::new(body, &head.headers, transaction.settings.upload_timeout);
        if head.version == Version::HTTP_2 {
            upload.measure_if_here();
            upload.linger();
        }
        let chunked_upload = upload.progress().filter(|_| is_chunked);
        let mut request = ClientRequest {
            head,
            raw_head,
            upload,
        };
        let mut in_progress = connection.track(transaction);
        Box::pin(async move {
            if !is_crowded(&connection.server.connections) {
                burst::yield_before(Step::HandleRequest).await;
            }
            let transaction = &mut in_progress.transaction;
            let span = transaction.record.span.clone();
            let proxy = &connection.server.proxy;
            // Pinned first, or the span would take a copy of it.
            let handled = pin!(proxy.handle(transaction, &connection.info, &mut request))
                .instrument(span)
                .await;
            Ok(finish(
                &connection,
                in_progress,
                handled,
                chunked_upload.as_deref(),
            ))
        })
    }
}

/// Gives the request to whatever will end it: the response's body, or the connection's handover.
fn finish(
    connection: &Connection,
    mut request: Box<InProgress>,
    handled: Handled,
    chunked_upload: Option<&Progress>,
) -> Response<ResponseBody> {
    let Handled {
        mut response,
        takeover,
    } = handled;
    let mut must_close = connection.server.is_stopping();
    if let (Some(gate), Some(upload)) = (&connection.gate, chunked_upload) {
        if upload.is_finished() {
            gate.end_chunked_body();
        } else {
            // The gate would never learn where the next request begins.
            must_close = true;
        }
    }
    if must_close && takeover.is_none() {
        response
            .headers_mut()
            .insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    // HTTP/2 has no such field, and says it with a GOAWAY.
    if connection.gate.is_none() && response.headers_mut().remove(header::CONNECTION).is_some() {
        connection.closing.notify_one();
    }
    request.transaction.record.note_response(&response);

    let Some(takeover) = takeover else {
        return response.map(|payload| ResponseBody::new(payload, Some(request)));
    };
    let earlier = connection
        .handover
        .lock()
        .replace(Handover { takeover, request });
    debug_assert!(earlier.is_none(), "hyper reads no request after a takeover");
    response.map(|payload| ResponseBody::new(payload, None))
}
