//! Every way in which the proxy answers with an error of its own, and the one function that makes the page.

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{Response, StatusCode};

use super::body::Payload;
use super::setup::Setup;
use crate::upstream::UpstreamError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProxyError {
    #[error(transparent)]
    Upstream(#[from] UpstreamError),
    #[error("{0} The stored copy is stale, and its origin forbids using it unchecked.")]
    MustRevalidate(UpstreamError),
    #[error("The request cannot be served: {0}.")]
    BadRequest(&'static str),
    #[error("This proxy relays http and https URLs only.")]
    Scheme,
    #[error("The URL is longer than limits.url allows.")]
    UrlTooLong,
    #[error("The request's head did not arrive within limits.head_timeout: it timed out.")]
    HeadTimeout,
    #[error("This proxy needs a user name and a password.")]
    PasswordNeeded,
    #[error("The request names another site than the one that this connection was opened to.")]
    Misdirected,
    #[error("The request has already passed through this proxy: the proxies are in a loop.")]
    Loop,
    #[error("The request said only-if-cached, and there is no usable stored copy.")]
    NotCached,
    #[error("The proxy has as many connections as limits.connections allows.")]
    TooManyConnections,
    #[error("This client has as many connections as limits.connections_per_client allows.")]
    TooManyFromClient,
    #[error("{0}")]
    NoSuchPage(&'static str),
}

impl ProxyError {
    pub fn forbidden(rule: &'static str, reason: &'static str) -> Self {
        Self::Upstream(UpstreamError::Forbidden { rule, reason })
    }

    /// The status, and the error's name in RFC 9209.
    fn classify(&self) -> (u16, &'static str) {
        match self {
            Self::Upstream(failure) => classify_failure(failure),
            Self::MustRevalidate(failure) => (504, classify_failure(failure).1),
            Self::BadRequest(_) => (400, "http_request_error"),
            Self::Scheme => (501, "http_request_error"),
            Self::UrlTooLong => (414, "http_request_error"),
            Self::HeadTimeout => (408, "http_request_error"),
            Self::PasswordNeeded => (407, "http_request_denied"),
            Self::Misdirected => (421, "http_request_error"),
            Self::Loop => (508, "proxy_loop_detected"),
            Self::NotCached => (504, "proxy_internal_response"),
            Self::TooManyConnections => (503, "connection_limit_reached"),
            Self::TooManyFromClient => (429, "connection_limit_reached"),
            Self::NoSuchPage(_) => (404, "proxy_internal_response"),
        }
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.classify().0).unwrap_or(StatusCode::BAD_GATEWAY)
    }

    pub fn is_denial(&self) -> bool {
        matches!(self.classify().0, 403 | 407)
    }

    /// `target` is what the request asked for.
    pub fn page(&self, target: &str, setup: &Setup) -> Response<Bytes> {
        let status = self.status();
        let target: String = target.chars().take(300).collect();
        let [title, explanation, target] = [&status.to_string(), &self.to_string(), &target]
            .map(|text| crate::base::html::escape(text));
        let page = format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n<meta name=\"color-scheme\" content=\"light dark\">\n\
             <title>{title}</title>\n\
             <body style=\"font: 1rem/1.5 system-ui; max-width: 40rem; margin: 3rem auto; padding: 0 1rem\">\n\
             <h1>{title}</h1>\n<p>{explanation}</p>\n<p style=\"overflow-wrap: anywhere\"><code>{target}</code></p>\n\
             <hr>\n<p>This page comes from the proxy {}.</p>\n",
            setup.name
        );
        let proxy_status = match self {
            Self::Upstream(UpstreamError::Forbidden { rule, .. }) => setup.status_value(
                format_args!("error={}; details=\"{rule}\"", self.classify().1),
            ),
            _ => setup.status_value(format_args!("error={}", self.classify().1)),
        };
        let mut response = Response::new(Bytes::from(page));
        *response.status_mut() = status;
        let fields = response.headers_mut();
        fields.insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static("text/html; charset=utf-8"),
        );
        fields.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        fields.insert("proxy-status", proxy_status);
        fields.insert(
            header::CACHE_STATUS,
            setup.status_value(format_args!("detail=error")),
        );
        if *self == Self::PasswordNeeded {
            let challenge =
                HeaderValue::from_static("Basic realm=\"forecache\", charset=\"UTF-8\"");
            fields.insert(header::PROXY_AUTHENTICATE, challenge);
        }
        response
    }

    pub fn response(&self, target: &str, setup: &Setup) -> Response<Payload> {
        self.page(target, setup).map(Payload::Whole)
    }

    /// The page as HTTP/1.1, for a connection on which hyper has read no request.
    pub fn to_http1_bytes(&self, setup: &Setup) -> Vec<u8> {
        let (head, body) = self.page("", setup).into_parts();
        let line = |(name, value): (_, &HeaderValue)| {
            format!("{name}: {}\r\n", value.to_str().unwrap_or_default())
        };
        let fields: String = head
            .headers
            .iter()
            .chain([(&header::VIA, &setup.via)])
            .map(line)
            .collect();
        let head = format!(
            "HTTP/1.1 {}\r\n{fields}content-length: {}\r\nconnection: close\r\n\r\n",
            head.status,
            body.len()
        );
        [head.as_bytes(), &body].concat()
    }
}

fn classify_failure(failure: &UpstreamError) -> (u16, &'static str) {
    match failure {
        UpstreamError::Dns(_) => (502, "dns_error"),
        UpstreamError::DnsTimeout(_) => (504, "dns_timeout"),
        UpstreamError::Refused => (502, "connection_refused"),
        UpstreamError::Unreachable(_) => (502, "destination_ip_unroutable"),
        UpstreamError::ConnectTimeout => (504, "connection_timeout"),
        UpstreamError::Certificate(_) => (502, "tls_certificate_error"),
        UpstreamError::Tls(_) => (502, "tls_protocol_error"),
        UpstreamError::ResponseTimeout => (504, "http_response_timeout"),
        UpstreamError::Closed => (502, "connection_terminated"),
        UpstreamError::BadResponse(_) => (502, "http_protocol_error"),
        UpstreamError::Parent(_) => (502, "destination_unavailable"),
        UpstreamError::Offline => (504, "destination_unavailable"),
        UpstreamError::Forbidden { rule, .. } if rule.ends_with("destinations") => {
            (403, "destination_ip_prohibited")
        }
        UpstreamError::Forbidden { .. } => (403, "http_request_denied"),
        UpstreamError::ClientBody => (400, "http_request_error"),
        UpstreamError::ClientTimeout => (408, "http_request_error"),
    }
}
