//! The pages that the proxy port itself serves: the auto-config script and the CA's certificate.

use std::net::SocketAddr;

use bytes::Bytes;
use http::Response;
use http::header::{self, HeaderValue};
use http::request::Parts;

use super::error::ProxyError;
use super::settings::Settings;
use super::transaction::Transaction;
use crate::cache::Payload;
use crate::semantics::url::Url;
use crate::telemetry::access_log::Outcome;
use crate::telemetry::record::Served;

const NO_CA: &str = "There is no CA, because https.intercept names no host.";
const NO_WEB_SITE: &str =
    "this is a proxy, not a web site; set it as your browser's proxy, or use its /proxy.pac";

pub fn is_page(path: &str) -> bool {
    matches!(path, "/proxy.pac" | "/wpad.dat" | "/ca.pem")
}

/// These need no password, as a browser wants them before it can use the proxy at all. `local` is
/// the address that the client connected to.
pub fn answer(
    transaction: &mut Transaction,
    request: &Parts,
    local: SocketAddr,
) -> Result<Response<Payload>, ProxyError> {
    let Transaction {
        settings, record, ..
    } = transaction;
    let path = request.uri.path();
    record.served = Served::locally(Outcome::Local);
    // Asked as of a web server, the request has only a path, and the log wants a URL.
    if record.url.is_none() {
        record.url = Url::from_parts("http", &local.to_string(), path);
    }
    match path {
        "/proxy.pac" | "/wpad.dat" => {
            let script = settings.auto_config.script(&request.headers, local);
            Ok(response(
                "application/x-ns-proxy-autoconfig",
                script,
                settings,
            ))
        }
        "/ca.pem" => {
            let pem = settings
                .ca_pem
                .clone()
                .ok_or(ProxyError::NoSuchPage(NO_CA))?;
            Ok(response("application/x-pem-file", pem, settings))
        }
        _ => Err(ProxyError::BadRequest(NO_WEB_SITE)),
    }
}

/// For an OPTIONS or TRACE that is to go no further. The request is not echoed, as it may hold
/// credentials (RFC 9110 §9.3.8).
pub fn last_hop(transaction: &mut Transaction) -> Response<Payload> {
    transaction.record.served = Served::locally(Outcome::Local);
    response("text/plain", String::new(), &transaction.settings)
}

fn response(media_type: &'static str, text: String, settings: &Settings) -> Response<Payload> {
    let mut response = Response::new(Payload::Whole(Bytes::from(text)));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    headers.insert(
        header::CACHE_STATUS,
        settings.cache.status.with("detail=local"),
    );
    response
}
