//! Writes a request. Its target, Host and framing are always ours, whatever the client's fields
//! say.

use std::io::Write;

use futures_util::FutureExt;
use http::Method;
use http::header::{self, HeaderName};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::io::{AsyncWriteExt, WriteHalf};

use crate::base::header_case::AsSent;
use crate::config::values::Parent;
use crate::semantics::fields::members;
use crate::upstream::error::UpstreamError;
use crate::upstream::request::UpstreamRequest;
use crate::upstream::stream::Duplex;
use crate::upstream::upload::Upload;

/// Pieces of an upload that are already here are written together, up to this size.
const GATHERED_UP_TO: usize = 64 << 10;

pub type Writer = WriteHalf<Box<dyn Duplex>>;

/// `length` is the body's, if that is known. A parent gets the whole URL, and its credentials.
pub fn write_head(
    out: &mut Vec<u8>,
    request: &UpstreamRequest,
    parent: Option<&Parent>,
    length: Option<u64>,
) -> Result<(), UpstreamError> {
    let UpstreamRequest {
        method,
        url,
        headers,
        accept_encoding,
        hop,
        raw_head,
    } = *request;
    let endpoint = (method == Method::CONNECT).then(|| url.endpoint());
    // The three forms of RFC 9112 §3.2.
    let target = match &endpoint {
        Some(endpoint) => endpoint,
        None if parent.is_some() => url.as_str(),
        None => url.path_and_query(),
    };
    if has_blank_or_control(target) {
        return Err(UpstreamError::Unreachable(
            "the URL has a space or a control character".to_owned(),
        ));
    }
    for part in [method.as_str(), " ", target, " HTTP/1.1\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }

    let case = AsSent::in_head(raw_head);
    let mut write = |name: &HeaderName, value: &[u8]| write_field(out, &case, name, value);
    let host = endpoint.as_deref().unwrap_or(url.authority());
    write(&header::HOST, host.as_bytes());
    // A length of zero is stated only if the client stated it.
    let mut states_length = length != Some(0);
    for (name, value) in headers {
        match *name {
            header::HOST | header::TRANSFER_ENCODING => {}
            header::VIA if hop.hides_via() => {}
            header::ACCEPT_ENCODING if accept_encoding.is_some() => {}
            header::CONTENT_LENGTH => states_length = true,
            _ => write(name, value.as_bytes()),
        }
    }
    if let Some(codings) = accept_encoding {
        write(&header::ACCEPT_ENCODING, codings.as_bytes());
    }
    match length {
        Some(length) if states_length => write(
            &header::CONTENT_LENGTH,
            itoa::Buffer::new().format(length).as_bytes(),
        ),
        Some(_) => {}
        None => write(&header::TRANSFER_ENCODING, b"chunked"),
    }
    let (name, value) = hop.field();
    write(&name, value.as_bytes());
    if let Some(credentials) = parent.and_then(|parent| parent.authorization.as_ref()) {
        write(&header::PROXY_AUTHORIZATION, credentials.as_bytes());
    }
    out.extend_from_slice(b"\r\n");
    Ok(())
}

/// It never stops early, which lets the compiler vectorise it.
fn has_blank_or_control(target: &str) -> bool {
    target
        .bytes()
        .fold(false, |found, byte| found | (byte <= b' ') | (byte == 0x7f))
}

fn write_field(out: &mut Vec<u8>, case: &AsSent, name: &HeaderName, value: &[u8]) {
    case.write(name, out);
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// The trailer fields that the request announces, less those that only a head may have
/// (RFC 9110 §6.5.1).
pub fn trailers(request: &UpstreamRequest) -> Vec<HeaderName> {
    const HEAD_ONLY: [&str; 12] = [
        "authorization",
        "cache-control",
        "content-encoding",
        "content-length",
        "content-range",
        "content-type",
        "host",
        "max-forwards",
        "set-cookie",
        "te",
        "trailer",
        "transfer-encoding",
    ];
    members(request.headers, &header::TRAILER)
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .filter(|name| !HEAD_ONLY.contains(&name.as_str()))
        .collect()
}

/// Writes `out`, which is the head, and then the body. `None` if the origin stopped reading.
pub async fn upload(
    mut writer: Writer,
    mut out: Vec<u8>,
    mut body: Upload,
    trailers: Vec<HeaderName>,
) -> Result<Option<Writer>, UpstreamError> {
    let is_chunked = body.size_hint().exact().is_none();
    let mut trailer = Vec::new();
    while !body.is_end_stream() {
        let at_hand = if out.len() < GATHERED_UP_TO {
            body.frame().now_or_never()
        } else {
            None
        };
        let frame = match at_hand {
            Some(frame) => frame,
            // Nothing is held back while the client is awaited.
            None if flush(&mut writer, &mut out).await => body.frame().await,
            None => return Ok(None),
        };
        let Some(frame) = frame.transpose()? else {
            break;
        };
        match frame.data_ref() {
            // An empty chunk would end the body.
            Some(data) if data.is_empty() => {}
            Some(data) if is_chunked => {
                _ = write!(out, "{:X}\r\n", data.len());
                out.extend_from_slice(data);
                out.extend_from_slice(b"\r\n");
            }
            Some(data) => out.extend_from_slice(data),
            None => {}
        }
        for (name, value) in frame.trailers_ref().into_iter().flatten() {
            if trailers.contains(name) {
                write_field(&mut trailer, &AsSent::default(), name, value.as_bytes());
            }
        }
    }
    if is_chunked {
        out.extend_from_slice(&[b"0\r\n", &trailer[..], b"\r\n"].concat());
    }
    Ok(flush(&mut writer, &mut out).await.then_some(writer))
}

/// Writes and empties `out`. False if the origin no longer reads.
pub async fn flush(writer: &mut Writer, out: &mut Vec<u8>) -> bool {
    let is_written = writer.write_all(out).await.is_ok() && writer.flush().await.is_ok();
    out.clear();
    is_written
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;

    use super::*;
    use crate::semantics::testing::fields;
    use crate::semantics::url::Url;

    fn head(path: &str, sent: &str, length: Option<u64>) -> Result<String, UpstreamError> {
        let url = Url::from_parts("http", "a.test:81", path).unwrap();
        let via = HeaderValue::from_static("1.1 us");
        let raw_head = b"POST / HTTP/1.1\r\nx-ID: 1\r\n\r\n";
        let request = UpstreamRequest {
            method: &Method::POST,
            url: &url,
            headers: &fields(sent),
            accept_encoding: None,
            hop: crate::upstream::request::HopField::Via(&via),
            raw_head,
        };
        let mut out = Vec::new();
        write_head(&mut out, &request, None, length)?;
        Ok(String::from_utf8(out)
            .unwrap()
            .trim_end()
            .replace("\r\n", " | "))
    }

    #[test]
    fn the_framing_is_the_bodys_and_the_host_is_the_urls() {
        for (sent, length, expected) in [
            (
                "x-id: 1 | host: other | user-agent: b",
                Some(0),
                "x-ID: 1 | User-Agent: b | ",
            ),
            ("content-length: 9", Some(0), "Content-Length: 0 | "),
            (
                "transfer-encoding: chunked",
                Some(4),
                "Content-Length: 4 | ",
            ),
            ("content-length: 9", None, "Transfer-Encoding: chunked | "),
        ] {
            let expected = format!("POST /x HTTP/1.1 | Host: a.test:81 | {expected}Via: 1.1 us");
            assert_eq!(head("/x", sent, length), Ok(expected));
        }
    }

    #[test]
    fn no_url_can_start_another_line() {
        assert!(head("/x HTTP/1.1\r\nA: b", "", Some(0)).is_err());
    }
}
