//! Authentication schemes that sign in a whole connection and not one request (RFC 4559).

use http::header::{AUTHORIZATION, HeaderMap, WWW_AUTHENTICATE};

use super::fields::members;

const FOR_A_CONNECTION: [&str; 5] = ["ntlm", "negotiate", "kerberos", "nego2", "pku2u"];
/// The commonest of those that are sent with every request.
const FOR_A_REQUEST: [&str; 16] = [
    "basic",
    "bearer",
    "digest",
    "token",
    "oauth",
    "dpop",
    "apikey",
    "api-key",
    "key",
    "hawk",
    "signature",
    "sharedkey",
    "sapisidhash",
    "aws",
    "aws4-hmac-sha256",
    "goog4-hmac-sha256",
];

/// What a request's credentials sign in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Request,
    /// Nothing says that it is not the connection.
    Unknown,
    Connection,
}

/// `None` without credentials.
pub fn scope(request: &HeaderMap) -> Option<Scope> {
    let scope = |credentials: &[u8]| match scheme(credentials) {
        scheme if is_among(scheme, &FOR_A_CONNECTION) => Scope::Connection,
        // A bare token has no scheme, and so no handshake.
        scheme if scheme == credentials || is_among(scheme, &FOR_A_REQUEST) => Scope::Request,
        _ => Scope::Unknown,
    };
    let lines = request.get_all(AUTHORIZATION).iter();
    lines.map(|line| scope(line.as_bytes())).max()
}

pub fn is_offered(response: &HeaderMap) -> bool {
    members(response, &WWW_AUTHENTICATE)
        .any(|challenge| is_among(scheme(challenge), &FOR_A_CONNECTION))
}

/// `text` is a scheme, perhaps followed by its parameters.
fn scheme(text: &[u8]) -> &[u8] {
    text.split(u8::is_ascii_whitespace)
        .next()
        .unwrap_or_default()
}

fn is_among(scheme: &[u8], names: &[&str]) -> bool {
    names
        .iter()
        .any(|name| scheme.eq_ignore_ascii_case(name.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn a_scheme_that_is_not_known_may_sign_in_the_connection() {
        for (request, expected) in [
            ("", None),
            ("Authorization: negotiate abc", Some(Scope::Connection)),
            ("Authorization: Kerberos\tabc", Some(Scope::Connection)),
            ("Authorization: Basic NTLM", Some(Scope::Request)),
            ("Authorization: abc", Some(Scope::Request)),
            ("Authorization: Homemade abc", Some(Scope::Unknown)),
            (
                "Authorization: Basic a | Authorization: NTLM b",
                Some(Scope::Connection),
            ),
        ] {
            assert_eq!(scope(&fields(request)), expected, "{request}");
        }
    }

    #[test]
    fn only_the_scheme_of_a_challenge_counts_and_not_its_parameters() {
        assert!(is_offered(&fields("WWW-Authenticate: Basic realm=a, NTLM")));
        assert!(!is_offered(&fields("WWW-Authenticate: Basic realm=NTLM")));
    }
}
