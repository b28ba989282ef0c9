//! NTLM and Negotiate, which sign in a whole connection and not one request (RFC 4559).

use http::header::{AUTHORIZATION, HeaderMap, WWW_AUTHENTICATE};

use super::fields::members;

pub fn is_used(request: &HeaderMap) -> bool {
    request
        .get(AUTHORIZATION)
        .is_some_and(|credentials| names_scheme(credentials.as_bytes()))
}

pub fn is_offered(response: &HeaderMap) -> bool {
    members(response, &WWW_AUTHENTICATE).any(names_scheme)
}

/// `text` is a scheme, perhaps followed by its parameters.
fn names_scheme(text: &[u8]) -> bool {
    let scheme = text.split(|&byte| byte == b' ').next().unwrap_or_default();
    scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn only_the_scheme_counts_and_not_its_parameters() {
        assert!(is_used(&fields("Authorization: negotiate abc")));
        assert!(!is_used(&fields("Authorization: Basic NTLM")));
        assert!(is_offered(&fields("WWW-Authenticate: Basic realm=a, NTLM")));
        assert!(!is_offered(&fields("WWW-Authenticate: Basic realm=NTLM")));
    }
}
