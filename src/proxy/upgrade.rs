//! Requests that turn their connection into another protocol, such as WebSocket.

use http::header::{self, HeaderValue};
use http::{Response, StatusCode, Version};
use hyper_util::rt::TokioIo;

use super::body::Payload;
use super::cache::{self, Ask};
use super::refusal::Refusal;
use super::report::Served;
use super::tunnel::Takeover;
use crate::access_log::Outcome;
use crate::semantics::fields::has_member;
use crate::semantics::storing::Uncached;
use crate::upstream::{Failure, Pipe, Upload};

/// The protocol that the request asks for. An offer of HTTP/2 is declined, which keeps the request cacheable.
pub fn wanted(request: &http::request::Parts) -> Option<HeaderValue> {
    let protocol = request.headers.get(header::UPGRADE)?;
    let is_asked = request.version == Version::HTTP_11 && has_member(&request.headers, &header::CONNECTION, "upgrade");
    (is_asked && !has_member(&request.headers, &header::UPGRADE, "h2c")).then(|| protocol.clone())
}

pub async fn forward(
    ask: Ask,
    upload: Upload,
    protocol: HeaderValue,
) -> Result<(Response<Payload>, Served, Option<Takeover>), Refusal> {
    let hop = |protocol| [(header::CONNECTION, HeaderValue::from_static("Upgrade")), (header::UPGRADE, protocol)];
    let mut answer = ask.send(upload, |request| request.extend(hop(protocol.clone()))).await?;
    let chosen = answer.head.headers.get(header::UPGRADE).cloned().unwrap_or(protocol);
    let switch = answer.head.extensions.remove::<hyper::upgrade::OnUpgrade>();
    cache::clean(&mut answer);
    let (mut response, served) = cache::relay(&ask, answer, Uncached::Method);
    let Some(switch) = switch.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS) else {
        return Ok((response, served, None));
    };
    let origin = TokioIo::new(switch.await.map_err(|_| Failure::Closed)?);
    response.headers_mut().extend(hop(chosen));
    Ok((response, Served::new(Outcome::Tunnel, served.source), Some(Takeover::Tunnel(Pipe::Layered(Box::new(origin))))))
}
