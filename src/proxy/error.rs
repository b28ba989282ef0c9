//! Every way in which the proxy answers with an error of its own, and the one function that makes
//! the page.
//!
//! Whatever came from a client or an origin is escaped in the page, and kept out of the fields.

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{Response, StatusCode};

use super::settings::Settings;
use crate::acl::{Denied, User};
use crate::base::html::escape;
use crate::cache::CacheError;
use crate::semantics::url::Url;
use crate::telemetry::record::AccessRecord;
use crate::upstream::UpstreamError;

/// Of a URL, in characters.
const LONGEST_SHOWN: usize = 300;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProxyError {
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    Cache(CacheError),
    #[error("The request cannot be served: {0}.")]
    BadRequest(&'static str),
    #[error("This proxy relays http and https URLs only.")]
    Scheme,
    #[error("The URL is longer than limits.url allows.")]
    UrlTooLong,
    #[error("The request's head did not arrive within limits.head_timeout: it timed out.")]
    HeadTimeout,
    #[error("Too many passwords are waiting to be checked. Try again in a moment.")]
    PasswordUnchecked,
    /// Inside a decrypted tunnel (RFC 9110 §15.5.20).
    #[error("The request names another site than the one that this connection was opened to.")]
    Misdirected,
    #[error("The request has already passed through this proxy: the proxies are in a loop.")]
    Loop,
    #[error("The proxy has as many connections as limits.connections allows.")]
    TooManyConnections,
    #[error("This client has as many connections as limits.connections_per_client allows.")]
    TooManyFromClient,
    #[error("{0}")]
    NoSuchPage(&'static str),
}

impl From<CacheError> for ProxyError {
    fn from(error: CacheError) -> Self {
        match error {
            // A denial is the same whether the name or its address earned it.
            CacheError::Upstream(UpstreamError::Denied(denied)) => Self::Denied(denied),
            other => Self::Cache(other),
        }
    }
}

impl From<UpstreamError> for ProxyError {
    fn from(error: UpstreamError) -> Self {
        CacheError::Upstream(error).into()
    }
}

impl ProxyError {
    /// The status, and the error's name in RFC 9209.
    fn classify(&self) -> (u16, &'static str) {
        match self {
            Self::Denied(denied) => classify_denial(denied),
            Self::Cache(CacheError::Upstream(failure)) => classify_failure(failure),
            // RFC 9111 §5.2.2.2
            Self::Cache(CacheError::MustRevalidate(failure)) => (504, classify_failure(failure).1),
            Self::Cache(CacheError::NotCached) => (504, "proxy_internal_response"),
            Self::Cache(CacheError::Incomplete(_)) => (502, "http_response_incomplete"),
            Self::BadRequest(_) => (400, "http_request_error"),
            Self::Scheme => (501, "http_request_error"),
            Self::UrlTooLong => (414, "http_request_error"),
            Self::HeadTimeout => (408, "http_request_error"),
            Self::PasswordUnchecked => (503, "proxy_internal_response"),
            Self::Misdirected => (421, "http_request_error"),
            Self::Loop => (508, "proxy_loop_detected"),

            Self::TooManyConnections => (503, "connection_limit_reached"),
            Self::TooManyFromClient => (429, "connection_limit_reached"),
            Self::NoSuchPage(_) => (404, "proxy_internal_response"),
        }
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.classify().0).unwrap_or(StatusCode::BAD_GATEWAY)
    }

    /// What went wrong on the way to the origin, if that is the trouble.
    pub(super) fn upstream(&self) -> Option<&UpstreamError> {
        match self {
            Self::Cache(CacheError::Upstream(failure) | CacheError::MustRevalidate(failure)) => {
                Some(failure)
            }
            _ => None,
        }
    }

    /// Whether the log calls it `TCP_DENIED`.
    pub(super) fn is_denial(&self) -> bool {
        matches!(self, Self::Denied(_))
    }

    pub(super) fn page(
        &self,
        request: Option<&AccessRecord>,
        settings: &Settings,
    ) -> Response<Bytes> {
        let values = &settings.cache.status;
        let (_, error) = self.classify();
        let proxy_status = match self {
            Self::Denied(denied) if *denied != Denied::PasswordNeeded => {
                values.with(format!("error={error}; details=\"{}\"", denied.rule()))
            }
            _ => values.with(format!("error={error}")),
        };
        let mut response = Response::new(Bytes::from(self.html(request, settings)));
        *response.status_mut() = self.status();
        let headers = response.headers_mut();
        headers.insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static("text/html; charset=utf-8"),
        );
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert("proxy-status", proxy_status);
        headers.insert(header::CACHE_STATUS, values.with("detail=error"));
        if *self == Self::Denied(Denied::PasswordNeeded) {
            let challenge =
                HeaderValue::from_static("Basic realm=\"forecache\", charset=\"UTF-8\"");
            headers.insert(header::PROXY_AUTHENTICATE, challenge);
        }
        if *self == Self::PasswordUnchecked {
            headers.insert(header::RETRY_AFTER, HeaderValue::from_static("10"));
        }
        response
    }

    fn html(&self, request: Option<&AccessRecord>, settings: &Settings) -> String {
        let target = request.and_then(AccessRecord::target).unwrap_or_default();
        let target: String = target.chars().take(LONGEST_SHOWN).collect();
        let explanation = match (self, request, &settings.block_page) {
            (Self::Denied(Denied::PasswordNeeded), ..) => {
                "This proxy needs a user name and a password.".to_owned()
            }
            (Self::Denied(denied), Some(request), Some(page)) => {
                let host = request.url.as_ref().map_or("", Url::host);
                let user = request.user.map_or("", User::name);
                return page.fill([
                    &target,
                    host,
                    &request.client.to_string(),
                    user,
                    &denied.rule(),
                    &denied.reason(),
                ]);
            }
            _ => self.to_string(),
        };
        let [title, explanation, target] =
            [self.status().to_string(), explanation, target].map(|text| escape(&text));
        let proxy_name = &settings.cache.status.name;
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n<meta name=\"color-scheme\" content=\"light dark\">\n\
             <title>{title}</title>\n\
             <body style=\"font: 1rem/1.5 system-ui; max-width: 40rem; margin: 3rem auto; padding: 0 1rem\">\n\
             <h1>{title}</h1>\n<p>{explanation}</p>\n<p style=\"overflow-wrap: anywhere\"><code>{target}</code></p>\n\
             <hr>\n<p>This page comes from the proxy {proxy_name}.</p>\n"
        )
    }

    /// The page as HTTP/1.1, for a connection on which hyper has read no request.
    pub fn to_http1_bytes(&self, settings: &Settings) -> Vec<u8> {
        let (mut head, body) = self.page(None, settings).into_parts();
        head.headers
            .insert(header::VIA, settings.cache.upstream.via.clone());
        head.headers
            .insert(header::CONTENT_LENGTH, body.len().into());
        head.headers
            .insert(header::CONNECTION, HeaderValue::from_static("close"));
        let mut text = format!("HTTP/1.1 {}\r\n", head.status);
        for (name, value) in &head.headers {
            text += &format!("{name}: {}\r\n", value.to_str().unwrap_or_default());
        }
        [text.as_bytes(), b"\r\n", &body].concat()
    }
}

fn classify_denial(denied: &Denied) -> (u16, &'static str) {
    match denied {
        Denied::DestinationListed | Denied::DestinationInward => (403, "destination_ip_prohibited"),
        Denied::PasswordNeeded => (407, "http_request_denied"),
        _ => (403, "http_request_denied"),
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
        UpstreamError::Tls(_) | UpstreamError::HandshakeCut => (502, "tls_protocol_error"),
        UpstreamError::ResponseTimeout => (504, "http_response_timeout"),
        UpstreamError::Closed | UpstreamError::UnmarkedEnd => (502, "connection_terminated"),
        UpstreamError::Reset(_) => (502, "http_protocol_error"),
        UpstreamError::BadResponse(_) => (502, "http_protocol_error"),
        UpstreamError::Parent(_) => (502, "destination_unavailable"),
        UpstreamError::Offline => (504, "destination_unavailable"),
        UpstreamError::Denied(denied) => classify_denial(denied),
        UpstreamError::Internal => (500, "proxy_internal_error"),
        UpstreamError::ClientBody => (400, "http_request_error"),
        UpstreamError::ClientTimeout => (408, "http_request_error"),
    }
}
