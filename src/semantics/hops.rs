//! The fields by which a request counts its hops: Via and Max-Forwards (RFC 9110 §7.6).

use http::Method;
use http::header::{HeaderMap, MAX_FORWARDS, VIA};

use super::fields::{digits, members};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hop {
    Forward,
    /// This proxy is to answer it.
    Last,
}

/// Whether the request has been through the proxy called `pseudonym`.
pub fn has_passed(request: &HeaderMap, pseudonym: &str) -> bool {
    members(request, &VIA)
        .any(|hop| hop.split(|&byte| byte == b' ').nth(1) == Some(pseudonym.as_bytes()))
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
    }

    #[test]
    fn max_forwards_runs_out_for_options_and_not_for_get() {
        let mut request = fields("Max-Forwards: 1");
        assert_eq!(count(&Method::OPTIONS, &mut request), Hop::Forward);
        assert_eq!(count(&Method::OPTIONS, &mut request), Hop::Last);
        assert_eq!(count(&Method::GET, &mut request), Hop::Forward);
    }
}
