//! What an unsafe request does to stored responses (§4.4).
//!
//! A response speaks only for its own origin. Otherwise any site could empty the cache of another.

use http::header::{CONTENT_LOCATION, HeaderMap, HeaderName, LOCATION};
use http::{Method, StatusCode};

use super::fields::text;
use super::url::Url;

/// The URLs whose stored responses must go. A method that is not known counts as unsafe.
pub fn invalidated(
    method: &Method,
    url: &Url,
    status: StatusCode,
    response: &HeaderMap,
) -> Vec<Url> {
    let succeeded = status.is_success() || status.is_redirection();
    if method.is_safe() || !succeeded {
        return Vec::new();
    }
    let mut urls = Vec::new();
    for name in [LOCATION, CONTENT_LOCATION] {
        if let Some(other) = named_url(url, response, &name)
            && other.site() == url.site()
            && other != *url
        {
            urls.push(other);
        }
    }
    urls.push(url.clone());
    urls
}

/// Whether a POST's response may answer a later GET (RFC 9110 §9.3.3).
pub fn represents(url: &Url, status: StatusCode, response: &HeaderMap) -> bool {
    status == StatusCode::OK && named_url(url, response, &CONTENT_LOCATION).as_ref() == Some(url)
}

fn named_url(base: &Url, response: &HeaderMap, name: &HeaderName) -> Option<Url> {
    base.join(text(response, name)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn a_successful_unsafe_request_invalidates_urls_of_its_own_origin() {
        let urls = |method: &str, status| {
            let response = fields("Location: ../b | Content-Location: http://other/c");
            let url = Url::parse("http://a/x/y").unwrap();
            let found = invalidated(
                &method.parse().unwrap(),
                &url,
                StatusCode::from_u16(status).unwrap(),
                &response,
            );
            found
                .iter()
                .map(|url| url.as_str().to_owned())
                .collect::<Vec<_>>()
        };
        assert_eq!(urls("M-SEARCH", 303), ["http://a/b", "http://a/x/y"]);
        assert!(urls("POST", 500).is_empty());
        assert!(urls("OPTIONS", 200).is_empty());
    }

    #[test]
    fn only_a_200_that_names_its_own_url_represents_it() {
        let url = Url::parse("http://a/x/y").unwrap();
        for (status, response, expected) in [
            (StatusCode::OK, "Content-Location: y", true),
            (StatusCode::OK, "Content-Location: http://A:80/x/y", true),
            (StatusCode::OK, "Content-Location: /x/z", false),
            (StatusCode::OK, "Location: /x/y", false),
            (StatusCode::NOT_FOUND, "Content-Location: /x/y", false),
        ] {
            assert_eq!(
                represents(&url, status, &fields(response)),
                expected,
                "{status} {response}"
            );
        }
    }
}
