//! The fields by which a request counts its hops: Via and Max-Forwards (RFC 9110 §7.6), and
//! CDN-Loop (RFC 8586).

use http::Method;
use http::header::{HeaderMap, HeaderName, HeaderValue, MAX_FORWARDS, VIA};

use super::fields::{digits, members, split_list};

pub const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hop {
    Forward,
    /// This proxy is to answer it.
    Last,
}

/// Whether the request has been through the proxy called `pseudonym`.
pub fn has_passed(request: &HeaderMap, pseudonym: &str) -> bool {
    let ours = Some(pseudonym.as_bytes());
    let is_in_cdn_loop = |value: &HeaderValue| {
        split_list(value.as_bytes()).any(|hop| hop.split(|&byte| byte == b';').next() == ours)
    };
    members(request, &VIA).any(|hop| hop.split(|&byte| byte == b' ').nth(1) == ours)
        // A request has few fields, so a scan is cheaper than hashing a name that is not standard.
        || request.iter().any(|(name, value)| *name == CDN_LOOP && is_in_cdn_loop(value))
}

/// Counts Max-Forwards down, on the two methods that it applies to.
pub fn count(method: &Method, request: &mut HeaderMap) -> Hop {
    if !matches!(*method, Method::OPTIONS | Method::TRACE) {
        return Hop::Forward;
    }
    match request
        .get(MAX_FORWARDS)
        .and_then(|value| digits(value.as_bytes()))
    {
        Some(0) => return Hop::Last,
        Some(left) => _ = request.insert(MAX_FORWARDS, (left - 1).into()),
        None => {}
    }
    Hop::Forward
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn a_proxy_knows_its_own_name_and_no_other() {
        let request = fields("Via: 1.0 far, 1.1 near (us)");
        assert!(has_passed(&request, "near"));
        assert!(!has_passed(&request, "us"));
        assert!(has_passed(&fields("CDN-Loop: far; a=b, us"), "us"));
        assert!(!has_passed(&fields("CDN-Loop: far; a=us"), "us"));
    }

    #[test]
    fn max_forwards_runs_out_for_options_and_not_for_get() {
        let mut request = fields("Max-Forwards: 1");
        assert_eq!(count(&Method::OPTIONS, &mut request), Hop::Forward);
        assert_eq!(count(&Method::OPTIONS, &mut request), Hop::Last);
        assert_eq!(count(&Method::GET, &mut request), Hop::Forward);
    }
}
