//! What a browser says of itself in a request, copied out for the prefetcher.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};

/// Longer values are left out, which bounds what is kept of each client.
pub const LONGEST_VALUE: usize = 512;

/// None of these fields carries a credential.
#[derive(Clone)]
pub struct Profile {
    pub user_agent: Option<HeaderValue>,
    pub accept_encoding: Option<HeaderValue>,
    pub accept_language: Option<HeaderValue>,
    pub accept: Option<HeaderValue>,
}

impl Profile {
    pub fn of(request: &HeaderMap) -> Self {
        // A clone would keep the connection's whole read buffer alive.
        let copy = |name: HeaderName| {
            let value = request
                .get(name)
                .filter(|value| value.len() <= LONGEST_VALUE)?;
            HeaderValue::from_bytes(value.as_bytes()).ok()
        };
        Self {
            user_agent: copy(header::USER_AGENT),
            accept_encoding: copy(header::ACCEPT_ENCODING),
            accept_language: copy(header::ACCEPT_LANGUAGE),
            accept: copy(header::ACCEPT),
        }
    }

    /// Makes these four fields of `request` what they are here, absent ones included.
    pub fn apply(self, request: &mut HeaderMap) {
        for (name, value) in [
            (header::USER_AGENT, self.user_agent),
            (header::ACCEPT_ENCODING, self.accept_encoding),
            (header::ACCEPT_LANGUAGE, self.accept_language),
            (header::ACCEPT, self.accept),
        ] {
            match value {
                Some(value) => request.insert(name, value),
                None => request.remove(name),
            };
        }
    }
}
