//! The admin port's responses, and reading its queries and bodies.

use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{Response, StatusCode, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::semantics::url::Url;

/// Room for the longest URL that `limits.url` can allow.
const LARGEST_BODY: usize = 128 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

pub type Page = Response<Full<Bytes>>;

/// An error status, and why.
#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    words: String,
}

impl Problem {
    pub fn new(status: StatusCode, words: impl Into<String>) -> Self {
        Self {
            status,
            words: words.into(),
        }
    }

    pub fn bad_request(words: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, words)
    }

    pub fn into_page(self) -> Page {
        let mut page = json(&json!({ "error": self.words }));
        *page.status_mut() = self.status;
        // A browser then asks its user for the token.
        if self.status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Basic realm=\"forecache\"");
            page.headers_mut()
                .insert(header::WWW_AUTHENTICATE, challenge);
        }
        page
    }
}

pub fn page(media_type: &'static str, body: impl Into<Bytes>) -> Page {
    // The dashboard shows URLs that anyone may have asked for, so no inline script may run.
    const POLICY: &str =
        "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'";
    let mut page = Response::new(Full::new(body.into()));
    for (name, value) in [
        (header::CONTENT_TYPE, media_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
    ] {
        page.headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    page
}

pub fn json(value: &Value) -> Page {
    page("application/json", format!("{value}\n"))
}

/// The first value of this name in the query. A `+` stays as it is, as the value may be a URL.
pub fn parameter(uri: &Uri, name: &str) -> Option<String> {
    let mut pairs = uri
        .query()?
        .split('&')
        .filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(key, _)| *key == name)?;
    Some(percent_decode_str(value).decode_utf8_lossy().into_owned())
}

pub fn parse_url(text: &str) -> Result<Url, Problem> {
    Url::parse(text.trim())
        .ok_or_else(|| Problem::bad_request(format!("{text:?} is not an http or https URL")))
}

pub async fn read_json<T: DeserializeOwned>(body: Incoming) -> Result<T, Problem> {
    let Ok(Ok(body)) = timeout(BODY_TIMEOUT, Limited::new(body, LARGEST_BODY).collect()).await
    else {
        return Err(Problem::bad_request("the body is too long or too slow"));
    };
    serde_json::from_slice(&body.to_bytes())
        .map_err(|error| Problem::bad_request(format!("bad JSON: {error}")))
}
