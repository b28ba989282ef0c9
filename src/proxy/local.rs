//! The pages that the proxy port itself serves: the auto-config script and the CA's certificate.

use std::net::SocketAddr;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{HeaderMap, Response};

use super::body::Payload;
use super::refusal::ProxyError;
use super::setup::Setup;
use crate::semantics::fields;
use crate::semantics::url::Url;

pub fn is_page(path: &str) -> bool {
    matches!(path, "/proxy.pac" | "/wpad.dat" | "/ca.pem")
}

/// `local` is the address that the client connected to.
pub fn page(
    path: &str,
    request: &HeaderMap,
    local: SocketAddr,
    setup: &Setup,
) -> Result<Response<Payload>, ProxyError> {
    let (media_type, text) = match path {
        "/proxy.pac" | "/wpad.dat" => (
            "application/x-ns-proxy-autoconfig",
            auto_config(request, local),
        ),
        "/ca.pem" => {
            let missing =
                ProxyError::NoSuchPage("There is no CA, because https.intercept names no host.");
            (
                "application/x-pem-file",
                setup.authority.as_ref().ok_or(missing)?.pem().to_owned(),
            )
        }
        _ => {
            return Err(ProxyError::BadRequest(
                "this is a proxy, not a web site; set it as your browser's proxy, or use its /proxy.pac",
            ));
        }
    };
    Ok(own_response(media_type, text, setup))
}

pub fn own_response(media_type: &'static str, text: String, setup: &Setup) -> Response<Payload> {
    let mut response = Response::new(Payload::Whole(Bytes::from(text)));
    let fields = response.headers_mut();
    fields.insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    fields.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    fields.insert(
        header::CACHE_STATUS,
        setup.status_value(format_args!("detail=local")),
    );
    response
}

/// Names the proxy as the client did, which holds behind a port mapping too. WPAD asks on port 80, which is not
/// where to send proxy requests.
fn auto_config(request: &HeaderMap, local: SocketAddr) -> String {
    let named =
        fields::text(request, &header::HOST).and_then(|host| Url::from_parts("http", host, "/"));
    let address = match named {
        Some(url) if url.port() == 80 => format!("{}:{}", url.authority(), local.port()),
        Some(url) => url.endpoint(),
        None => SocketAddr::new(local.ip().to_canonical(), local.port()).to_string(),
    };
    format!("function FindProxyForURL(url, host) {{\n  return \"PROXY {address}; DIRECT\";\n}}\n")
}
