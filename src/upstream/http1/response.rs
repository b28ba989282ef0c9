//! Reads the head of a response as leniently as browsers do: odd status lines, bare line feeds, folds, stray lines
//! and control characters all pass. Only doubt about where the body ends is refused.

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use http::header::{self, HeaderName, HeaderValue};
use http::response::Parts;
use http::{HeaderMap, Method, Response, StatusCode};
use hyper::ext::ReasonPhrase;

use super::framing::Framing;
use crate::base::header_case::{HeaderCase, is_title_case};
use crate::semantics::fields::{common_name, head_length, split_list};
use crate::upstream::UpstreamError;

/// Interim responses and blank lines before one final response, in bytes.
const MAX_SKIPPED: usize = 1 << 20;
/// Room for the fields of most responses, and for ours.
const USUAL_FIELDS: usize = 12;

pub enum Head {
    /// The origin wants the request's body.
    Continue,
    Final {
        parts: Parts,
        framing: Framing,
        is_persistent: bool,
    },
}

/// The heads of one connection.
#[derive(Default)]
pub struct HeadReader {
    longest: usize,
    most_fields: usize,
    has_answered: bool,
    skipped: usize,
    /// How much of the arriving head is known not to hold its end.
    searched: usize,
    /// The last head's field names that are not in Title-Case, separated by spaces.
    unusual_names: Vec<u8>,
    last_spelling: Option<Arc<HeaderCase>>,
}

impl HeadReader {
    pub fn new(longest: usize, most_fields: usize) -> Self {
        Self {
            longest,
            most_fields,
            ..Self::default()
        }
    }

    /// Takes the next head that matters out of `arrived`, if it is all there. `has_ended` if no more will arrive.
    pub fn next(
        &mut self,
        arrived: &mut BytesMut,
        has_ended: bool,
        method: &Method,
    ) -> Result<Option<Head>, UpstreamError> {
        while let Some(text) = self.take_text(arrived, has_ended)? {
            let (parts, is_persistent) = self.parse(&text)?;
            let has_switched = method == Method::CONNECT && parts.status.is_success();
            let (framing, is_persistent) = match parts.status.as_u16() {
                code @ (100 | 102..200) => {
                    self.skipped += text.len();
                    if code == 100 {
                        return Ok(Some(Head::Continue));
                    } else {
                        continue;
                    }
                }
                code if code == 101 || has_switched => (Framing::ENDED, false),
                code if code == 204 || code == 304 || method == Method::HEAD => {
                    (Framing::ENDED, is_persistent)
                }
                _ => {
                    let framing = Framing::of(&parts.headers)?;
                    (framing, is_persistent && framing != Framing::UntilClose)
                }
            };
            (self.has_answered, self.skipped) = (true, 0);
            return Ok(Some(without_second_framing(parts, framing, is_persistent)));
        }
        Ok(None)
    }

    /// Of the last head. An origin mostly repeats itself.
    pub fn spelling(&mut self) -> Option<Arc<HeaderCase>> {
        let names = self.unusual_names.trim_ascii_end();
        if self
            .last_spelling
            .as_ref()
            .is_none_or(|last| last.names().as_bytes() != names)
        {
            self.last_spelling = str::from_utf8(names).ok().and_then(HeaderCase::of);
        }
        self.last_spelling.clone()
    }

    fn take_text(
        &mut self,
        arrived: &mut BytesMut,
        has_ended: bool,
    ) -> Result<Option<Bytes>, UpstreamError> {
        let blank = arrived.len() - arrived.trim_ascii_start().len();
        arrived.advance(blank);
        self.skipped += blank;
        if self.skipped > MAX_SKIPPED {
            return Err(UpstreamError::malformed(
                "no final response follows its interim ones",
            ));
        }
        if arrived.starts_with(b"<") && !self.has_answered {
            // An HTTP/0.9 page. Anything else without a head is more likely another protocol.
            return Ok(Some(Bytes::from_static(b"HTTP/1.0 200 OK\r\n\r\n")));
        }
        let starts_like = |name: &[u8]| {
            arrived
                .iter()
                .zip(name)
                .all(|(got, want)| got.eq_ignore_ascii_case(want))
        };
        if !starts_like(b"HTTP") && !starts_like(b"ICY ") {
            return Err(UpstreamError::malformed(
                "it does not start with a status line",
            ));
        }
        let from = self.searched.saturating_sub(2);
        let length = head_length(&arrived[from..]).map(|length| from + length);
        if length.unwrap_or(arrived.len()) > self.longest {
            return Err(UpstreamError::malformed(
                "its head is larger than limits.head",
            ));
        }
        self.searched = if length.is_some() { 0 } else { arrived.len() };
        Ok(match length {
            Some(length) => Some(arrived.split_to(length).freeze()),
            // Small devices close instead of ending a redirect or an error. It may be cut short, so it is not stored.
            None if has_ended
                && arrived.ends_with(b"\n")
                && first_word(first_word(arrived).1).0 >= &b"204"[..] =>
            {
                self.searched = 0;
                Some(
                    [
                        &arrived.split()[..],
                        b"Cache-Control: no-store\r\nConnection: close\r\n\r\n",
                    ]
                    .concat()
                    .into(),
                )
            }
            None => None,
        })
    }

    /// Also says whether the origin means to keep the connection.
    fn parse(&mut self, text: &Bytes) -> Result<(Parts, bool), UpstreamError> {
        let line_end = memchr::memchr(b'\n', text).unwrap_or_default();
        let (version, rest) = first_word(&text[..line_end]);
        let (code, reason) = first_word(rest);
        let (mut parts, ()) = Response::new(()).into_parts();
        parts.status = StatusCode::from_bytes(code)
            .map_err(|_| UpstreamError::malformed("its status is not a number"))?;
        if parts.status.canonical_reason().map(str::as_bytes) != Some(reason) {
            let printable = reason
                .iter()
                .map(|&byte| if byte.is_ascii_control() { b' ' } else { byte });
            if let Ok(reason) = ReasonPhrase::try_from(printable.collect::<Vec<_>>()) {
                parts.extensions.insert(reason);
            }
        }

        let is_modern = version.get(5..).is_some_and(|number| number > &b"1.0"[..]);
        let (mut says_keep_alive, mut must_close) = (false, false);
        parts.headers = HeaderMap::with_capacity(USUAL_FIELDS);
        self.unusual_names.clear();
        each_field(&text.slice(line_end + 1..), |name, value, unusual| {
            let is = |text: &[u8], word: &str| text.eq_ignore_ascii_case(word.as_bytes());
            match name {
                header::CONNECTION if is(value.as_bytes(), "keep-alive") => {
                    says_keep_alive = true;
                    return Ok(());
                }
                header::CONNECTION => {
                    says_keep_alive |=
                        split_list(value.as_bytes()).any(|option| is(option, "keep-alive"));
                    must_close |= split_list(value.as_bytes()).any(|option| is(option, "close"));
                }
                header::TRANSFER_ENCODING if is(value.as_bytes(), "identity") => return Ok(()),
                header::TRANSFER_ENCODING => must_close |= !is_modern,
                _ => self
                    .unusual_names
                    .extend(unusual.into_iter().flat_map(|name| name.iter().chain(b" "))),
            }
            let has_room = parts.headers.len() < self.most_fields
                && parts.headers.try_append(name, value).is_ok();
            has_room
                .then_some(())
                .ok_or_else(|| UpstreamError::malformed("it has more fields than limits.fields"))
        })?;
        Ok((parts, (is_modern || says_keep_alive) && !must_close))
    }
}

/// A length beside a transfer coding is wrong, and nothing that follows such a response is trusted (RFC 9112 §6.3).
fn without_second_framing(mut parts: Parts, framing: Framing, is_persistent: bool) -> Head {
    let has_both = parts.headers.contains_key(header::TRANSFER_ENCODING)
        && parts.headers.remove(header::CONTENT_LENGTH).is_some();
    Head::Final {
        parts,
        framing,
        is_persistent: is_persistent && !has_both,
    }
}

/// Gives each field with its name as spelled, unless that is Title-Case. A line that is no field is skipped.
pub fn each_field(
    text: &Bytes,
    mut take: impl FnMut(HeaderName, HeaderValue, Option<&[u8]>) -> Result<(), UpstreamError>,
) -> Result<(), UpstreamError> {
    let mut start = 0;
    for end in memchr::memchr_iter(b'\n', text)
        .filter(|&end| !matches!(text.get(end + 1), Some(b' ' | b'\t')))
    {
        let line = &text[std::mem::replace(&mut start, end + 1)..end];
        let Some(colon) = line.iter().position(|&byte| byte == b':') else {
            continue;
        };
        let (spelled, value) = (
            line[..colon].trim_ascii_end(),
            line[colon + 1..].trim_ascii(),
        );
        let common = common_name(spelled);
        let is_unusual = common.is_none() && !is_title_case(spelled);
        if let Some(name) = common.or_else(|| HeaderName::from_bytes(spelled).ok())
            && let Ok(value) =
                HeaderValue::from_maybe_shared(text.slice_ref(value)).or_else(|_| mended(value))
        {
            take(name, value, is_unusual.then_some(spelled))?;
        }
    }
    Ok(())
}

/// Puts spaces for folds and for the control characters that a value may not hold (RFC 9110 §5.5).
fn mended(value: &[u8]) -> Result<HeaderValue, header::InvalidHeaderValue> {
    let mut value = value
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii)
        .collect::<Vec<_>>()
        .join(&b' ');
    value
        .iter_mut()
        .filter(|byte| byte.is_ascii_control() && **byte != b'\t')
        .for_each(|byte| *byte = b' ');
    HeaderValue::from_bytes(value.trim_ascii())
}

fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let (word, rest) = text.split_at(
        text.iter()
            .position(u8::is_ascii_whitespace)
            .unwrap_or(text.len()),
    );
    (word, rest.trim_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    type Read = (u16, HeaderMap, Framing, bool);

    /// The final head, when `sent` comes in pieces and the connection then closes.
    fn read(sent: &[u8], piece: usize) -> Option<Read> {
        let (mut reader, mut arrived) = (HeadReader::new(300, 8), BytesMut::new());
        for piece in sent.chunks(piece).chain([&[][..]]) {
            arrived.extend_from_slice(piece);
            while let Some(head) = reader
                .next(&mut arrived, piece.is_empty(), &Method::GET)
                .ok()?
            {
                if let Head::Final {
                    parts,
                    framing,
                    is_persistent,
                } = head
                {
                    return Some((parts.status.as_u16(), parts.headers, framing, is_persistent));
                }
            }
        }
        None
    }

    #[test]
    fn sloppy_heads_are_read_however_they_are_split() {
        use Framing::{ChunkSize, Length, UntilClose};
        const CHUNKED: &str = "Transfer-Encoding: chunked";
        for (sent, status, expected, framing, is_persistent) in [
            ("\r\nICY 200 OK\r\n\r\nx\n", 200, "", UntilClose, false),
            ("http/2  304\nA : b\n\n", 304, "A: b", Length(0), true),
            ("<html>", 200, "", UntilClose, false),
            (
                "HTTP/1.1 204 x\r\nA: \x01b\r\r\n c\r\nstray\r\n d: e\r\nF G: h\r\n\r\n",
                204,
                "A: b c",
                Length(0),
                true,
            ),
            (
                "HTTP/1.1 100 Go\n\nHTTP/1.1 103 Hint\nA: b\n\nHTTP/1.1 101 Switch\n\n",
                101,
                "",
                Length(0),
                false,
            ),
            (
                "HTTP/1.0 200 OK\nTransfer-Encoding: identity\nContent-Length: 4\n\n",
                200,
                "Content-Length: 4",
                Length(4),
                false,
            ),
            (
                "HTTP/1.0 204 OK\nConnection: Keep-Alive\n\n",
                204,
                "",
                Length(0),
                true,
            ),
            (
                "HTTP/1.1 204 OK\nConnection: a, Close\n\n",
                204,
                "Connection: a, Close",
                Length(0),
                false,
            ),
            (
                "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n",
                200,
                CHUNKED,
                ChunkSize,
                true,
            ),
            (
                "HTTP/1.0 200 OK\nConnection: keep-alive\nTransfer-Encoding: chunked\n\n",
                200,
                CHUNKED,
                ChunkSize,
                false,
            ),
            (
                "HTTP/1.1 200 OK\nContent-Length: 4\nTransfer-Encoding: chunked\n\n",
                200,
                CHUNKED,
                ChunkSize,
                false,
            ),
            (
                "HTTP/1.0 302 Found\r\n",
                302,
                "Cache-Control: no-store | Connection: close",
                UntilClose,
                false,
            ),
        ] {
            for piece in [1, 2, 5, 500] {
                let expected = Some((status, fields(expected), framing, is_persistent));
                assert_eq!(read(sent.as_bytes(), piece), expected, "{sent}");
            }
        }
    }

    #[test]
    fn what_is_not_a_response_or_has_no_bound_is_refused() {
        for sent in [
            "SSH-2.0\r\n\r\n".to_owned(),
            "HTTP/1.1 20 OK\r\n\r\n".to_owned(),
            "HTTP/1.1 200 OK\r\nA: b\r\n".to_owned(),
            format!("HTTP/1.1 200 OK\r\n{}\r\n", "A: b\r\n".repeat(9)),
            format!("HTTP/1.1 200 OK\r\nA: {}\r\n\r\n", "b".repeat(300)),
            format!("{}HTTP/1.1 200 OK\r\n\r\n", "\n".repeat(MAX_SKIPPED + 1)),
            format!(
                "{}HTTP/1.1 200 OK\r\n\r\n",
                "HTTP/1.1 102 Wait\n\n".repeat(MAX_SKIPPED / 16)
            ),
        ] {
            assert_eq!(read(sent.as_bytes(), 250), None, "{sent:.40}");
        }
    }

    #[test]
    fn fuzzed_heads_read_the_same_however_they_are_split() {
        let samples: [&[u8]; 2] = [
            b"HTTP/1.1 100 Go\r\n\r\nHTTP/1.0 302 x\nContent-Length: 4,\nTransfer-Encoding: chunked\n\n4;a\nbody\n0\n\n",
            b"HTTP/1.1 200 OK\r\nConnection: a, close\r\nA : b\r\n\tc\r\nContent-Length: 4\r\n\r\nbody",
        ];
        crate::base::fuzz::fuzz(&samples, |input| {
            assert_eq!(read(input, 1 + input.len() % 7), read(input, usize::MAX))
        });
    }
}
