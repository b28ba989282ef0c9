//! Who may use the admin port. No right ever follows from a source address, which a port mapping can fake.

use http::header::{self, HeaderMap};
use http::{Method, Request, StatusCode};
use ring::digest::{SHA256, digest};

use super::Problem;
use crate::base::traffic::host_of;
use crate::proxy::{Setup, basic_credentials, has_passed};
use crate::semantics::fields::text;

pub fn check<B>(request: &Request<B>, setup: &Setup) -> Result<(), Problem> {
    let fields = request.headers();
    let forbidden = |words| Err(Problem::new(StatusCode::FORBIDDEN, words));
    if has_passed(fields, &setup.pseudonym) {
        return forbidden("the admin port cannot be reached through the proxy");
    }
    // A page on another site can make its name resolve to this machine.
    if setup.config.admin.listen.ip().is_loopback()
        && !text(fields, &header::HOST).is_none_or(names_loopback)
    {
        return forbidden("the Host field must name this machine's loopback, as in localhost");
    }
    if !matches!(*request.method(), Method::GET | Method::HEAD) && is_cross_site(fields) {
        return forbidden("a page of another site may not post here");
    }
    match &setup.config.admin.token {
        // It tells nothing, and load balancers must be able to ask.
        Some(_) if request.uri().path() == "/healthz" => Ok(()),
        Some(token) if !presents(fields, token) => Err(Problem::new(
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
            .parse::<std::net::IpAddr>()
            .is_ok_and(|address| address.is_loopback())
}

fn is_cross_site(fields: &HeaderMap) -> bool {
    let origin = fields
        .get(header::ORIGIN)
        .map(|origin| origin.to_str().unwrap_or_default());
    let is_foreign = |origin: &str| {
        origin
            .split_once("://")
            .is_none_or(|(_, site)| Some(site) != text(fields, &header::HOST))
    };
    origin.is_some_and(is_foreign)
        || fields
            .get("sec-fetch-site")
            .is_some_and(|site| site != "same-origin" && site != "none")
}

fn presents(fields: &HeaderMap, token: &str) -> bool {
    let Some(field) = fields.get(header::AUTHORIZATION) else {
        return false;
    };
    let bearer = field
        .as_bytes()
        .split_at_checked(7)
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "));
    let given = bearer
        .map(|(_, given)| given.to_vec())
        .or_else(|| Some(basic_credentials(field)?.1));
    // Comparing digests tells an onlooker with a stopwatch nothing about the token.
    given.is_some_and(|given| {
        digest(&SHA256, &given).as_ref() == digest(&SHA256, token.as_bytes()).as_ref()
    })
}
