//! Writes a request. Its target, Host and framing are always ours, whatever the client's fields say.

use std::io::Write;

use futures_util::FutureExt;
use http::Method;
use http::header::{self, HeaderName};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::io::AsyncWriteExt;

use super::Writer;
use crate::base::header_case::AsSent;
use crate::config::values::Parent;
use crate::semantics::fields::members;
use crate::upstream::{Upload, UpstreamError, UpstreamRequest};

/// Pieces of an upload that are already here are written together, up to this size.
const GATHERED_UP_TO: usize = 64 << 10;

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
        fields,
        via,
        head_text,
    } = *request;
    let endpoint = (method == Method::CONNECT).then(|| url.endpoint());
    let target = endpoint.as_deref().unwrap_or(if parent.is_some() {
        url.as_str()
    } else {
        url.path_and_query()
    });
    if target
        .bytes()
        .fold(false, |found, byte| found | (byte <= b' ') | (byte == 0x7f))
    {
        return Err(UpstreamError::Unreachable(
            "the URL has a space or a control character".to_owned(),
        ));
    }
    for part in [method.as_str(), " ", target, " HTTP/1.1\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }

    let spelling = AsSent::in_head(head_text);
    let mut write = |name: &HeaderName, value: &[u8]| write_field(out, &spelling, name, value);
    write(
        &header::HOST,
        endpoint.as_deref().unwrap_or(url.authority()).as_bytes(),
    );
    let mut states_length = length != Some(0);
    for (name, value) in fields {
        match *name {
            header::HOST | header::TRANSFER_ENCODING => {}
            header::CONTENT_LENGTH => states_length = true,
            _ => write(name, value.as_bytes()),
        }
    }
    match length {
        Some(length) if states_length => write(
            &header::CONTENT_LENGTH,
            itoa::Buffer::new().format(length).as_bytes(),
        ),
        Some(_) => {}
        None => write(&header::TRANSFER_ENCODING, b"chunked"),
    }
    write(&header::VIA, via.as_bytes());
    if let Some(credentials) = parent.and_then(|parent| parent.authorization.as_ref()) {
        write(&header::PROXY_AUTHORIZATION, credentials.as_bytes());
    }
    out.extend_from_slice(b"\r\n");
    Ok(())
}

fn write_field(out: &mut Vec<u8>, spelling: &AsSent, name: &HeaderName, value: &[u8]) {
    spelling.write(name, out);
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// The trailer fields that the request announces, less those that only a head may have (RFC 9110 §6.5.1).
pub fn trailers(request: &UpstreamRequest) -> Vec<HeaderName> {
    let belongs_in_head = |name: &HeaderName| {
        matches!(
            name.as_str(),
            "authorization"
                | "cache-control"
                | "content-encoding"
                | "content-length"
                | "content-range"
                | "content-type"
        ) || matches!(
            name.as_str(),
            "host" | "max-forwards" | "set-cookie" | "te" | "trailer" | "transfer-encoding"
        )
    };
    let announced = members(request.fields, &header::TRAILER)
        .filter_map(|name| HeaderName::from_bytes(name).ok());
    announced.filter(|name| !belongs_in_head(name)).collect()
}

/// Writes `out`, which is the head, and then the body. `None` if the origin stopped reading.
pub async fn upload(
    mut writer: Writer,
    mut out: Vec<u8>,
    mut body: Upload,
    trailers: Vec<HeaderName>,
) -> Result<Option<Writer>, UpstreamError> {
    let (is_chunked, mut trailer) = (body.size_hint().exact().is_none(), Vec::new());
    while !body.is_end_stream() {
        let at_hand = if out.len() < GATHERED_UP_TO {
            body.frame().now_or_never()
        } else {
            None
        };
        let frame = match at_hand {
            Some(frame) => frame,
            None if flush(&mut writer, &mut out).await => body.frame().await,
            None => return Ok(None),
        };
        let Some(frame) = frame.transpose()? else {
            break;
        };
        if let Some(data) = frame.data_ref().filter(|data| !data.is_empty()) {
            if is_chunked {
                _ = write!(out, "{:X}\r\n", data.len());
            }
            out.extend_from_slice(data);
            out.extend_from_slice(if is_chunked { b"\r\n" } else { b"" });
        }
        for (name, value) in frame
            .trailers_ref()
            .into_iter()
            .flatten()
            .filter(|(name, _)| trailers.contains(name))
        {
            write_field(&mut trailer, &AsSent::default(), name, value.as_bytes());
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
        let (url, via) = (
            Url::from_parts("http", "a.test:81", path).unwrap(),
            HeaderValue::from_static("1.1 us"),
        );
        let head_text = b"POST / HTTP/1.1\r\nx-ID: 1\r\n\r\n";
        let request = UpstreamRequest {
            method: &Method::POST,
            url: &url,
            fields: &fields(sent),
            via: &via,
            head_text,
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
