//! Which URL a request is for (RFC 9112 §3.3).
//!
//! A request that could be read as being for two sites is refused, as one site's response could
//! otherwise be stored under the other's name.

use std::net::SocketAddr;

use http::request::Parts;
use http::{Method, header};

use super::error::ProxyError;
use super::transaction::Ingress;
use crate::semantics::fields;
use crate::semantics::url::Url;

/// `None` for a request that is addressed to the proxy as to a web server.
pub fn find(request: &Parts, ingress: &Ingress, longest: u64) -> Result<Option<Url>, ProxyError> {
    check_unambiguous(request)?;
    let uri = &request.uri;
    let is_connect = request.method == Method::CONNECT;
    let url = match (ingress, uri.authority()) {
        (Ingress::Intercepted { site, .. }, _) => within_tunnel(request, site)?,
        (
            &Ingress::Transparent {
                destination,
                is_tunnel,
            },
            _,
        ) if is_tunnel == is_connect => redirected(request, destination),
        (Ingress::Transparent { .. }, _) => {
            return Err(ProxyError::BadRequest(
                "CONNECT cannot be used on a redirected connection",
            ));
        }
        // CONNECT names only a host and port (RFC 9112 §3.2.3). They are kept as an https URL,
        // whatever the tunnel turns out to carry.
        (Ingress::Explicit, Some(authority)) if is_connect => {
            Url::from_parts("https", authority.as_str(), "/")
        }
        (Ingress::Explicit, Some(_)) => match uri.scheme_str() {
            Some("http" | "https") | None => Url::from_uri(uri),
            Some(_) => return Err(ProxyError::Scheme),
        },
        (Ingress::Explicit, None) if is_connect => None,
        (Ingress::Explicit, None) => return Ok(None),
    };
    let url = url.ok_or(ProxyError::BadRequest("its URL has no valid host and port"))?;
    if url.as_str().len() as u64 > longest {
        return Err(ProxyError::UrlTooLong);
    }
    Ok(Some(url))
}

/// The port is the one that the client has dialled, whatever it names.
fn redirected(request: &Parts, destination: SocketAddr) -> Option<Url> {
    let scheme = if request.method == Method::CONNECT {
        "https"
    } else {
        "http"
    };
    let named = request.uri.authority().map(|authority| authority.as_str());
    let authority = match named.or(fields::text(&request.headers, &header::HOST)) {
        None | Some("") => destination.to_string(),
        Some(named) => {
            let endpoint = Url::from_parts(scheme, named, "/")?.endpoint();
            format!("{}:{}", endpoint.rsplit_once(':')?.0, destination.port())
        }
    };
    let path = request
        .uri
        .path_and_query()
        .map_or("", |path| path.as_str());
    Url::from_parts(scheme, &authority, path)
}

fn check_unambiguous(request: &Parts) -> Result<(), ProxyError> {
    let mut hosts = request.headers.get_all(header::HOST).iter();
    if let Some(first) = hosts.next()
        && hosts.any(|other| other != first)
    {
        return Err(ProxyError::BadRequest("it has different Host fields"));
    }
    // hyper has made sure that the last is `chunked`, and removes only that one.
    if fields::members(&request.headers, &header::TRANSFER_ENCODING).count() > 1 {
        return Err(ProxyError::BadRequest(
            "it has a transfer coding other than one `chunked`",
        ));
    }
    Ok(())
}

/// The access rules and the certificate were for `site`, so no other may be named.
fn within_tunnel(request: &Parts, site: &Url) -> Result<Option<Url>, ProxyError> {
    if request.method == Method::CONNECT {
        return Err(ProxyError::BadRequest(
            "CONNECT cannot be used inside a tunnel",
        ));
    }
    let is_the_site = |named: &str| {
        Url::from_parts("https", named, "/").is_some_and(|named| named.site() == site.site())
    };
    let in_target = request.uri.authority().map(|authority| authority.as_str());
    let in_host = request
        .headers
        .get(header::HOST)
        .map(|host| host.to_str().unwrap_or_default());
    if !in_target.is_none_or(is_the_site) || !in_host.is_none_or(is_the_site) {
        return Err(ProxyError::Misdirected);
    }
    let path = request
        .uri
        .path_and_query()
        .map_or("", |path| path.as_str());
    Ok(Url::from_parts("https", site.authority(), path))
}
