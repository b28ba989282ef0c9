//! What an unsafe request does to stored responses (§4.4).

use http::header::{CONTENT_LOCATION, HeaderMap, LOCATION};
use http::{Method, StatusCode};

use super::fields::text;
use super::url::Url;

pub fn invalidated(
    method: &Method,
    url: &Url,
    status: StatusCode,
    response: &HeaderMap,
) -> Vec<Url> {
    if method.is_safe() || !(status.is_success() || status.is_redirection()) {
        return Vec::new();
    }
    let named = [LOCATION, CONTENT_LOCATION]
        .into_iter()
        .filter_map(|name| url.join(text(response, &name)?));
    named
        .filter(|other| other.site() == url.site() && other != url)
        .chain([url.clone()])
        .collect()
}

/// Whether a POST's response may answer a later GET (RFC 9110 §9.3.3).
pub fn represents(url: &Url, status: StatusCode, response: &HeaderMap) -> bool {
    status == StatusCode::OK
        && text(response, &CONTENT_LOCATION)
            .and_then(|own| url.join(own))
            .as_ref()
            == Some(url)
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
}
