//! Reads the head of a response as leniently as browsers do: odd status lines, bare line feeds,
//! folds, stray lines and control characters all pass. Only doubt about where the body ends is
//! refused.

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use http::header;
use http::response::Parts;
use http::{HeaderMap, Method, Response, StatusCode};
use hyper::ext::ReasonPhrase;

use super::fields::{self, Field};
use super::framing::Framing;
use crate::base::header_case::HeaderCase;
use crate::semantics::fields::{head_length, split_list};
use crate::upstream::error::UpstreamError;

/// Interim responses and blank lines before one final response, in bytes.
const MAX_SKIPPED: usize = 1 << 20;
/// Room for the fields of most responses, and for ours.
const USUAL_FIELDS: usize = 12;

#[derive(Clone, Copy, Debug, Default)]
pub struct HeadLimits {
    pub bytes: usize,
    pub fields: usize,
}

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
    limits: HeadLimits,
    /// After a first response, bytes without a head are left over from it, and no HTTP/0.9 page.
    has_answered: bool,
    /// Counted against [`MAX_SKIPPED`].
    skipped: usize,
    /// How much of the arriving head is known not to hold its end.
    searched: usize,
    /// The last head's field names that are not in Title-Case, separated by spaces.
    unusual_names: Vec<u8>,
    last_case: Option<Arc<HeaderCase>>,
}

impl HeadReader {
    pub fn new(limits: HeadLimits) -> Self {
        Self {
            limits,
            ..Self::default()
        }
    }

    /// Takes the next head that matters out of `arrived`, if it is all there. `has_ended` says that
    /// no more will arrive.
    pub fn next(
        &mut self,
        arrived: &mut BytesMut,
        has_ended: bool,
        method: &Method,
    ) -> Result<Option<Head>, UpstreamError> {
        while let Some(text) = self.take_text(arrived, has_ended)? {
            let (mut parts, mut is_persistent) = self.parse(&text)?;
            let code = parts.status.as_u16();
            // Interim responses (RFC 9110 §15.2). A 101 is the last that HTTP has to say here.
            if matches!(code, 100 | 102..200) {
                self.skipped += text.len();
                if code == 100 {
                    return Ok(Some(Head::Continue));
                }
                continue;
            }
            // RFC 9112 §6.3
            let has_switched =
                code == 101 || method == Method::CONNECT && parts.status.is_success();
            let has_no_body = has_switched || code == 204 || code == 304 || method == Method::HEAD;
            let framing = if has_no_body {
                Framing::ENDED
            } else {
                Framing::of(&parts.headers)?
            };
            // A length beside a transfer coding is wrong, and nothing after it is trusted.
            let had_both = parts.headers.contains_key(header::TRANSFER_ENCODING)
                && parts.headers.remove(header::CONTENT_LENGTH).is_some();
            if has_switched || had_both || framing == Framing::UntilClose {
                is_persistent = false;
            }
            self.has_answered = true;
            self.skipped = 0;
            return Ok(Some(Head::Final {
                parts,
                framing,
                is_persistent,
            }));
        }
        Ok(None)
    }

    /// Of the last head. An origin mostly repeats itself, so the last one is kept.
    pub fn header_case(&mut self) -> Option<Arc<HeaderCase>> {
        let names = self.unusual_names.trim_ascii_end();
        let is_repeated = |last: &HeaderCase| last.names().as_bytes() == names;
        if !self.last_case.as_deref().is_some_and(is_repeated) {
            self.last_case = str::from_utf8(names).ok().and_then(HeaderCase::of);
        }
        self.last_case.clone()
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
        // SHOUTcast radio servers say `ICY 200 OK`.
        if !may_start_with(arrived, b"HTTP") && !may_start_with(arrived, b"ICY ") {
            return Err(UpstreamError::malformed(
                "it does not start with a status line",
            ));
        }
        // The blank line may have begun in the part already searched.
        let from = self.searched.saturating_sub(2);
        let length = head_length(&arrived[from..]).map(|length| from + length);
        if length.unwrap_or(arrived.len()) > self.limits.bytes {
            return Err(UpstreamError::malformed(
                "its head is larger than limits.head",
            ));
        }
        let text = match length {
            Some(length) => arrived.split_to(length).freeze(),
            // It may have been cut short, so it is not stored.
            None if has_ended && is_unended_head(arrived) => {
                let ending = b"Cache-Control: no-store\r\nConnection: close\r\n\r\n";
                [&arrived.split()[..], ending].concat().into()
            }
            None => {
                self.searched = arrived.len();
                return Ok(None);
            }
        };
        self.searched = 0;
        Ok(Some(text))
    }

    /// Also says whether the origin means to keep the connection (RFC 9112 §9.3).
    fn parse(&mut self, text: &Bytes) -> Result<(Parts, bool), UpstreamError> {
        let line_end = memchr::memchr(b'\n', text).unwrap_or_default();
        let (version, rest) = first_word(&text[..line_end]);
        let mut parts = parse_status(rest)?;
        // HTTP/1.1 or later, whose connections persist unless they say otherwise.
        let is_modern = version.get(5..).is_some_and(|number| number > &b"1.0"[..]);
        let mut says_keep_alive = false;
        let mut must_close = false;
        let is = |text: &[u8], word: &str| text.eq_ignore_ascii_case(word.as_bytes());

        parts.headers = HeaderMap::with_capacity(USUAL_FIELDS);
        self.unusual_names.clear();
        for Field {
            name,
            value,
            unusual_case,
        } in fields::parse(&text.slice(line_end + 1..))
        {
            match name {
                // By far the commonest value, and left out now to spare its removal later.
                header::CONNECTION if is(value.as_bytes(), "keep-alive") => {
                    says_keep_alive = true;
                    continue;
                }
                header::CONNECTION => {
                    for option in split_list(value.as_bytes()) {
                        says_keep_alive |= is(option, "keep-alive");
                        must_close |= is(option, "close");
                    }
                }
                header::TRANSFER_ENCODING if is(value.as_bytes(), "identity") => continue,
                // HTTP/1.0 has no transfer codings, so its framing is in doubt (§6.1).
                header::TRANSFER_ENCODING => must_close |= !is_modern,
                _ => {
                    if let Some(as_sent) = unusual_case {
                        self.unusual_names.extend_from_slice(as_sent);
                        self.unusual_names.push(b' ');
                    }
                }
            }
            let is_full = parts.headers.len() >= self.limits.fields;
            if is_full || parts.headers.try_append(name, value).is_err() {
                return Err(UpstreamError::malformed(
                    "it has more fields than limits.fields",
                ));
            }
        }
        Ok((parts, (is_modern || says_keep_alive) && !must_close))
    }
}

/// `line` is the status line after its version.
fn parse_status(line: &[u8]) -> Result<Parts, UpstreamError> {
    let (code, reason) = first_word(line);
    let (mut parts, ()) = Response::new(()).into_parts();
    parts.status = StatusCode::from_bytes(code)
        .map_err(|_| UpstreamError::malformed("its status is not a number"))?;
    // hyper writes the usual phrase by itself, so only another one is kept.
    if parts.status.canonical_reason().map(str::as_bytes) != Some(reason) {
        let printable = |&byte: &u8| if byte.is_ascii_control() { b' ' } else { byte };
        let reason: Vec<_> = reason.iter().map(printable).collect();
        if let Ok(reason) = ReasonPhrase::try_from(reason) {
            parts.extensions.insert(reason);
        }
    }
    Ok(parts)
}

/// True as well if too little has arrived to tell.
fn may_start_with(arrived: &[u8], word: &[u8]) -> bool {
    arrived
        .iter()
        .zip(word)
        .all(|(got, wanted)| got.eq_ignore_ascii_case(wanted))
}

/// Small devices close the connection instead of ending the head of a redirect or an error.
fn is_unended_head(arrived: &[u8]) -> bool {
    let (_version, rest) = first_word(arrived);
    let (code, _) = first_word(rest);
    arrived.ends_with(b"\n") && code >= &b"204"[..]
}

fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let blank = text.iter().position(u8::is_ascii_whitespace);
    let (word, rest) = text.split_at(blank.unwrap_or(text.len()));
    (word, rest.trim_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    type Read = (u16, HeaderMap, Framing, bool);

    /// The final head, when `sent` comes in pieces and the connection then closes.
    fn read(sent: &[u8], piece: usize) -> Option<Read> {
        let mut reader = HeadReader::new(HeadLimits {
            bytes: 300,
            fields: 8,
        });
        let mut arrived = BytesMut::new();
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
