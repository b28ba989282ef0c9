//! Makes a client's response from a stored object: whole, in ranges, or as "not modified".

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Method, Response, StatusCode};

use super::ask::CacheRequest;
use crate::proxy::body::Payload;
use crate::semantics::conditional;
use crate::semantics::range::{self, Selection};
use crate::store::{Body, Broken, Object, Reader};

/// A response whose body may still need slices from the origin.
pub struct Draft {
    response: Response<()>,
    pieces: Pieces,
}

enum Pieces {
    None,
    All,
    Some(VecDeque<Piece>),
}

enum Piece {
    Text(Bytes),
    Span(Range<u64>),
}

/// `fields` are the response's. With `judges_conditions`, a client whose copy is current gets a 304.
pub fn draft(
    ask: &CacheRequest,
    object: &Object,
    fields: HeaderMap,
    judges_conditions: bool,
) -> Draft {
    let head = &object.head;
    let mut response = Response::new(());
    *response.headers_mut() = fields;
    *response.status_mut() = head.status;
    if let Some(spelling) = &head.spelling {
        *response.extensions_mut() = spelling.extensions();
    }
    let (status, fields) = (head.status, response.headers_mut());

    let (status, pieces) = if judges_conditions
        && status.is_success()
        && conditional::is_conditional(&ask.fields)
        && conditional::is_not_modified(&ask.fields, &head.fields.unpack())
    {
        for name in [
            header::CONTENT_TYPE,
            header::CONTENT_ENCODING,
            header::CONTENT_LANGUAGE,
            header::CONTENT_RANGE,
        ] {
            fields.remove(name);
        }
        (StatusCode::NOT_MODIFIED, Pieces::None)
    } else if ask.method == Method::HEAD {
        let length = object.length().filter(|_| status != StatusCode::NO_CONTENT);
        fields.extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
        (status, Pieces::None)
    } else {
        select_ranges(ask, object, fields).unwrap_or((status, Pieces::All))
    };
    *response.status_mut() = status;
    if let Some(reason) = head.reason.clone().filter(|_| status == head.status) {
        response.extensions_mut().insert(reason);
    }
    Draft { response, pieces }
}

/// `None` if the whole response is the answer.
fn select_ranges(
    ask: &CacheRequest,
    object: &Object,
    fields: &mut HeaderMap,
) -> Option<(StatusCode, Pieces)> {
    let wanted = range::requested(&ask.fields).filter(|_| ask.method == Method::GET)?;
    let described = object.head.fields.unpack();
    let (offset, length) = match object.head.status {
        _ if !conditional::range_applies(&ask.fields, &described) => return None,
        StatusCode::OK => (0, object.length()?),
        StatusCode::PARTIAL_CONTENT => {
            range::delivered(&described).map(|(held, length)| (held.start, length))?
        }
        _ => return None,
    };
    let stored = |span: &Range<u64>| Piece::Span(span.start - offset..span.end - offset);
    let spans = match range::select(&wanted, length) {
        Selection::Whole => return None,
        Selection::Parts(spans) => spans,
        Selection::Unsatisfiable => {
            for name in [
                header::CACHE_CONTROL,
                header::EXPIRES,
                header::CONTENT_TYPE,
                header::CONTENT_ENCODING,
            ] {
                fields.remove(name);
            }
            fields.insert(header::CONTENT_RANGE, range::response_value(None, length));
            return Some((StatusCode::RANGE_NOT_SATISFIABLE, Pieces::None));
        }
    };
    range::drop_digests(fields);
    if let [span] = spans.as_slice() {
        fields.insert(
            header::CONTENT_RANGE,
            range::response_value(Some(span), length),
        );
        return Some((
            StatusCode::PARTIAL_CONTENT,
            Pieces::Some([stored(span)].into()),
        ));
    }

    let boundary = format!("{:032x}", fastrand::u128(..));
    let multipart =
        HeaderValue::try_from(format!("multipart/byteranges; boundary={boundary}")).ok()?;
    fields.remove(header::CONTENT_RANGE);
    let media_type = fields
        .insert(header::CONTENT_TYPE, multipart)
        .filter(|media_type| media_type.len() <= 256);
    let type_line = media_type
        .map(|value| [b"Content-Type: ", value.as_bytes(), b"\r\n"].concat())
        .unwrap_or_default();
    let mut pieces = VecDeque::new();
    for span in &spans {
        let delimiter = format!(
            "{}--{boundary}\r\n",
            if pieces.is_empty() { "" } else { "\r\n" }
        );
        let range = range::response_value(Some(span), length);
        let part_head = [
            delimiter.as_bytes(),
            &type_line,
            b"Content-Range: ",
            range.as_bytes(),
            b"\r\n\r\n",
        ]
        .concat();
        pieces.extend([Piece::Text(part_head.into()), stored(span)]);
    }
    pieces.push_back(Piece::Text(format!("\r\n--{boundary}--\r\n").into()));
    Some((StatusCode::PARTIAL_CONTENT, Pieces::Some(pieces)))
}

impl Draft {
    pub fn with_whole(self, body: &Bytes) -> Response<Payload> {
        let bytes = |piece| match piece {
            Piece::Text(text) => text,
            Piece::Span(span) => body
                .slice((span.start as usize).min(body.len())..(span.end as usize).min(body.len())),
        };
        let payload = match self.pieces {
            Pieces::None => Payload::EMPTY,
            Pieces::All => Payload::Whole(body.clone()),
            Pieces::Some(mut pieces) if pieces.len() == 1 => {
                Payload::Whole(pieces.pop_front().map(bytes).unwrap_or_default())
            }
            Pieces::Some(pieces) => {
                let pieces: Vec<Bytes> = pieces.into_iter().map(bytes).collect();
                let length = pieces.iter().map(|piece| piece.len() as u64).sum();
                Payload::Pieces(
                    futures_util::stream::iter(pieces).map(Ok).boxed(),
                    Some(length),
                )
            }
        };
        self.response.map(|()| payload)
    }

    /// Also says whether the origin had to be asked for slices. Fails if they cannot be had.
    pub async fn with_body(
        self,
        ask: &CacheRequest,
        object: &Arc<Object>,
    ) -> Result<(Response<Payload>, bool), Broken> {
        let content = match &object.body {
            Body::Whole(body) => return Ok((self.with_whole(body), false)),
            Body::Sliced(content) => content,
        };
        let pieces = match self.pieces {
            Pieces::None => return Ok((self.response.map(|()| Payload::EMPTY), false)),
            Pieces::All => [Piece::Span(0..content.length().unwrap_or(u64::MAX))].into(),
            Pieces::Some(pieces) => pieces,
        };
        let (mut spans, mut length) = (Vec::new(), Some(0));
        for piece in &pieces {
            let size = match piece {
                Piece::Text(text) => Some(text.len() as u64),
                Piece::Span(span) => {
                    spans.push(span.clone());
                    (span.end != u64::MAX).then_some(span.end - span.start)
                }
            };
            length = length.zip(size).map(|(so_far, size)| so_far + size);
        }
        let reader = Reader::new(
            &ask.proxy.store,
            object,
            content,
            ask.supplier(&object.head),
            ask.visit(),
        );
        let asked_origin = reader.prepare(&spans).await?;
        let stream = futures_util::stream::try_unfold((reader, pieces), next_piece);
        Ok((
            self.response
                .map(|()| Payload::Pieces(stream.boxed(), length)),
            asked_origin,
        ))
    }
}

type Progress = (Reader, VecDeque<Piece>);

async fn next_piece(
    (mut reader, mut pieces): Progress,
) -> Result<Option<(Bytes, Progress)>, Broken> {
    while let Some(piece) = pieces.front_mut() {
        let bytes = match piece {
            Piece::Text(text) => Some(std::mem::take(text)).filter(|text| !text.is_empty()),
            Piece::Span(span) => reader.next(span).await?,
        };
        match bytes {
            Some(bytes) => return Ok(Some((bytes, (reader, pieces)))),
            None => pieces.pop_front(),
        };
    }
    Ok(None)
}
