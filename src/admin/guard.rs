//! Who may use the admin port.
//!
//! No right ever follows from a source address, which a port mapping can fake.

use std::net::IpAddr;

use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Request, StatusCode};
use ring::digest::{SHA256, digest};

use super::page::Problem;
use super::state::Settings;
use crate::acl::Credentials;
use crate::base::traffic::host_of;
use crate::semantics::fields::text;
use crate::semantics::hops;

pub fn check<B>(request: &Request<B>, settings: &Settings) -> Result<(), Problem> {
    let headers = request.headers();
    let forbidden = |words| Err(Problem::new(StatusCode::FORBIDDEN, words));
    if hops::has_passed(headers, &settings.cache.upstream.pseudonym) {
        return forbidden("the admin port cannot be reached through the proxy");
    }
    // A page on another site can make its name resolve to this machine.
    if settings.is_on_loopback && !text(headers, &header::HOST).is_none_or(names_loopback) {
        return forbidden("the Host field must name this machine's loopback, as in localhost");
    }
    // Another site's page cannot read what a GET returns, but a POST acts without being read.
    if !matches!(*request.method(), Method::GET | Method::HEAD) && is_cross_site(headers) {
        return forbidden("a page of another site may not post here");
    }
    match &settings.token {
        // It tells next to nothing, and load balancers must be able to ask.
        Some(_) if request.uri().path() == "/healthz" => Ok(()),
        Some(token) if !presents(headers, token) => Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "this needs admin.token",
        )),
        _ => Ok(()),
    }
}

fn names_loopback(authority: &str) -> bool {
    let host = host_of(authority);
    host.eq_ignore_ascii_case("localhost")
        || host
            .parse()
            .is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Browsers set these two fields, and a page cannot. Other programs send neither.
fn is_cross_site(headers: &HeaderMap) -> bool {
    let is_ours = |origin: &HeaderValue| {
        let named = origin.to_str().unwrap_or_default().split_once("://");
        named.is_some_and(|(_, site)| Some(site) == text(headers, &header::HOST))
    };
    let is_same_origin = |site: &HeaderValue| site == "same-origin" || site == "none";
    !headers.get(header::ORIGIN).is_none_or(is_ours)
        || !headers.get("sec-fetch-site").is_none_or(is_same_origin)
}

fn presents(headers: &HeaderMap, token: &str) -> bool {
    let Some(given) = headers.get(header::AUTHORIZATION).and_then(secret) else {
        return false;
    };
    // Comparing digests tells an onlooker with a stopwatch nothing about the token.
    digest(&SHA256, &given).as_ref() == digest(&SHA256, token.as_bytes()).as_ref()
}

/// A bearer token, or the password of any user.
fn secret(field: &HeaderValue) -> Option<Vec<u8>> {
    const BEARER: &[u8] = b"bearer ";
    match field.as_bytes().split_at_checked(BEARER.len()) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(BEARER) => Some(token.to_vec()),
        _ => Some(Credentials::from_basic(field)?.password),
    }
}
