//! Shapes a stored object to a request: whole, in ranges, or as "not modified". It reads no body.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode};

use super::request::CacheRequest;
use crate::semantics::conditional;
use crate::semantics::range::{self, Selection};
use crate::store::Object;

/// A longer Content-Type is not repeated in each part, as that would multiply it.
const LONGEST_PART_TYPE: usize = 256;

/// A response's head, and what its body is to be made of.
pub struct Draft {
    pub response: Response<()>,
    pub pieces: Pieces,
}

/// `All` is apart from `Some` so that a plain hit allocates no list, and needs no length.
pub enum Pieces {
    None,
    All,
    Some(VecDeque<Piece>),
}

pub enum Piece {
    /// The framing of a multipart body.
    Text(Bytes),
    /// Of the stored body.
    Span(Range<u64>),
}

impl Draft {
    /// A client whose own copy is current gets a 304 (§4.3.2).
    pub fn conditional(request: &CacheRequest, object: &Object, mut headers: HeaderMap) -> Self {
        let is_current = object.head.status.is_success()
            && conditional::is_conditional(&request.headers)
            && conditional::is_not_modified(&request.headers, &object.head.fields.unpack());
        if !is_current {
            return Self::unconditional(request, object, headers);
        }
        // RFC 9110 §15.4.5
        for name in [
            header::CONTENT_TYPE,
            header::CONTENT_ENCODING,
            header::CONTENT_LANGUAGE,
            header::CONTENT_RANGE,
        ] {
            headers.remove(name);
        }
        Self::new(object, StatusCode::NOT_MODIFIED, headers, Pieces::None)
    }

    /// `headers` are the response's.
    pub fn unconditional(request: &CacheRequest, object: &Object, mut headers: HeaderMap) -> Self {
        let status = object.head.status;
        if request.method == Method::HEAD {
            if let Some(length) = object.length().filter(|_| status != StatusCode::NO_CONTENT) {
                headers.insert(header::CONTENT_LENGTH, length.into());
            }
            return Self::new(object, status, headers, Pieces::None);
        }
        let (status, pieces) =
            select_ranges(request, object, &mut headers).unwrap_or((status, Pieces::All));
        Self::new(object, status, headers, pieces)
    }

    fn new(object: &Object, status: StatusCode, headers: HeaderMap, pieces: Pieces) -> Self {
        let head = &object.head;
        let mut response = Response::new(());
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        if let Some(header_case) = &head.header_case {
            *response.extensions_mut() = header_case.extensions();
        }
        if let Some(reason) = &head.reason
            && status == head.status
        {
            response.extensions_mut().insert(reason.clone());
        }
        Self { response, pieces }
    }
}

/// `None` if the whole response is the answer (RFC 9110 §14.2).
fn select_ranges(
    request: &CacheRequest,
    object: &Object,
    headers: &mut HeaderMap,
) -> Option<(StatusCode, Pieces)> {
    let wanted = range::requested(&request.headers).filter(|_| request.method == Method::GET)?;
    let stored = object.head.fields.unpack();
    if !conditional::range_applies(&request.headers, &stored) {
        return None;
    }
    // `held` is the part of the representation that is stored, and `length` that of all of it.
    // While a length is unknown no range can be stated, so the client gets everything.
    let (held, length) = match object.head.status {
        StatusCode::OK => object.length().map(|length| (0..length, length))?,
        StatusCode::PARTIAL_CONTENT => range::delivered(&stored)?,
        _ => return None,
    };
    let spans = match range::select(&wanted, length) {
        Selection::Whole => return None,
        Selection::Parts(spans) => spans,
        Selection::Unsatisfiable => {
            // The 416 must not be cached, nor taken for the representation.
            for name in [
                header::CACHE_CONTROL,
                header::EXPIRES,
                header::CONTENT_TYPE,
                header::CONTENT_ENCODING,
            ] {
                headers.remove(name);
            }
            headers.insert(header::CONTENT_RANGE, range::response_value(None, length));
            return Some((StatusCode::RANGE_NOT_SATISFIABLE, Pieces::None));
        }
    };

    // A digest of the whole content would not match a part of it.
    range::drop_digests(headers);
    // The lookup gives a fragment only to requests whose ranges lie within it.
    let in_stored_body = |span: &Range<u64>| {
        debug_assert!(held.start <= span.start && span.end <= held.end);
        Piece::Span(span.start - held.start..span.end - held.start)
    };
    let pieces = match spans.as_slice() {
        [span] => {
            headers.insert(
                header::CONTENT_RANGE,
                range::response_value(Some(span), length),
            );
            [in_stored_body(span)].into()
        }
        spans => multipart(spans, length, headers, in_stored_body)?,
    };
    Some((StatusCode::PARTIAL_CONTENT, Pieces::Some(pieces)))
}

/// RFC 9110 §14.6
fn multipart(
    spans: &[Range<u64>],
    length: u64,
    headers: &mut HeaderMap,
    content: impl Fn(&Range<u64>) -> Piece,
) -> Option<VecDeque<Piece>> {
    let boundary = format!("{:032x}", fastrand::u128(..));
    let multipart =
        HeaderValue::try_from(format!("multipart/byteranges; boundary={boundary}")).ok()?;
    headers.remove(header::CONTENT_RANGE);
    let type_line = match headers.insert(header::CONTENT_TYPE, multipart) {
        Some(media_type) if media_type.len() <= LONGEST_PART_TYPE => {
            [b"Content-Type: ", media_type.as_bytes(), b"\r\n"].concat()
        }
        _ => Vec::new(),
    };
    let mut pieces = VecDeque::new();
    for span in spans {
        let line_break = if pieces.is_empty() { "" } else { "\r\n" };
        let mut part_head = format!("{line_break}--{boundary}\r\n").into_bytes();
        part_head.extend_from_slice(&type_line);
        part_head.extend_from_slice(b"Content-Range: ");
        part_head.extend_from_slice(range::response_value(Some(span), length).as_bytes());
        part_head.extend_from_slice(b"\r\n\r\n");
        pieces.extend([Piece::Text(part_head.into()), content(span)]);
    }
    pieces.push_back(Piece::Text(format!("\r\n--{boundary}--\r\n").into()));
    Some(pieces)
}
