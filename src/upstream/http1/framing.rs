//! Where a response's body ends (RFC 9112 §6.3), and its chunks.
//!
//! Whatever two readers could take in two ways is refused.

use bytes::{Buf, Bytes, BytesMut};
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use hyper::body::Frame;

use super::fields;
use crate::semantics::fields::{digits, head_length, members};
use crate::upstream::error::UpstreamError;

/// For a chunk's size with its extensions, and for the trailer.
const LONGEST_TEXT: usize = 16 << 10;

/// Many clients keep a length in a signed number.
const LONGEST_BODY: u64 = i64::MAX as u64;

/// What comes next of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// This many more bytes, and then the end.
    Length(u64),
    UntilClose,
    ChunkSize,
    /// This many more bytes of one chunk's data.
    Chunk(u64),
    /// The line break after a chunk's data.
    ChunkEnd,
    Trailer,
}

impl Framing {
    pub const ENDED: Self = Self::Length(0);

    /// For a response that may have a body.
    pub fn of(headers: &HeaderMap) -> Result<Self, UpstreamError> {
        let mut by_coding = None;
        for coding in members(headers, &TRANSFER_ENCODING) {
            let is = |name: &str| coding.eq_ignore_ascii_case(name.as_bytes());
            // The coding's name ends at this hop, so a client would take the coded bytes for the
            // content.
            if is("gzip") || is("x-gzip") || is("deflate") || is("compress") {
                return Err(UpstreamError::malformed(
                    "it has a transfer coding that was not asked for",
                ));
            }
            by_coding = Some(if is("chunked") {
                Self::ChunkSize
            } else {
                Self::UntilClose
            });
        }
        // The last coding decides, and overrides any Content-Length.
        if let Some(framing) = by_coding {
            return Ok(framing);
        }
        // A length may be repeated, but not contradicted (RFC 9110 §8.6).
        let mut lengths = members(headers, &CONTENT_LENGTH).map(digits);
        match lengths.next().flatten() {
            Some(length)
                if length <= LONGEST_BODY && lengths.all(|other| other == Some(length)) =>
            {
                Ok(Self::Length(length))
            }
            _ if headers.contains_key(CONTENT_LENGTH) => Err(UpstreamError::malformed(
                "its Content-Length is not one number",
            )),
            _ => Ok(Self::UntilClose),
        }
    }

    pub fn remaining(self) -> Option<u64> {
        if let Self::Length(left) = self {
            Some(left)
        } else {
            None
        }
    }

    /// Takes the next frame out of `arrived`. `None` if more must arrive first, or the body has
    /// ended.
    pub fn next(&mut self, arrived: &mut BytesMut) -> Result<Option<Frame<Bytes>>, UpstreamError> {
        while !arrived.is_empty() && *self != Self::ENDED {
            let here = arrived.len() as u64;
            let mut take = |most: u64| {
                Some(Frame::data(
                    arrived.split_to(most.min(here) as usize).freeze(),
                ))
            };
            let (frame, next) = match *self {
                Self::UntilClose => (take(here), Self::UntilClose),
                Self::Length(left) => (take(left), Self::Length(left.saturating_sub(here))),
                Self::Chunk(left) if left > here => (take(here), Self::Chunk(left - here)),
                Self::Chunk(left) => (take(left), Self::ChunkEnd),
                Self::ChunkSize => match take_text(arrived, line_length)? {
                    Some(line) => (None, chunk(&line).ok_or_else(broken)?),
                    None => break,
                },
                Self::ChunkEnd => match &arrived[..] {
                    [b'\r'] => break,
                    [b'\r', b'\n', ..] | [b'\n', ..] => {
                        arrived.advance(line_length(arrived).unwrap_or_default());
                        (None, Self::ChunkSize)
                    }
                    _ => return Err(broken()),
                },
                Self::Trailer => match take_text(arrived, trailer_length)? {
                    Some(text) => (trailer(&text)?.map(Frame::trailers), Self::ENDED),
                    None => break,
                },
            };
            *self = next;
            if frame.is_some() {
                return Ok(frame);
            }
        }
        Ok(None)
    }

    /// The connection has ended. That cuts short any body whose end would have been marked.
    pub fn close(&mut self) -> Result<(), UpstreamError> {
        if *self != Self::UntilClose {
            return Err(UpstreamError::Closed);
        }
        *self = Self::ENDED;
        Ok(())
    }
}

fn broken() -> UpstreamError {
    UpstreamError::malformed("its chunks are broken")
}

fn line_length(text: &[u8]) -> Option<usize> {
    memchr::memchr(b'\n', text).map(|at| at + 1)
}

fn trailer_length(text: &[u8]) -> Option<usize> {
    if matches!(text, [b'\r', b'\n', ..] | [b'\n', ..]) {
        line_length(text)
    } else {
        head_length(text)
    }
}

/// `length` finds where the text ends. `None` until all of it has arrived.
fn take_text(
    arrived: &mut BytesMut,
    length: fn(&[u8]) -> Option<usize>,
) -> Result<Option<Bytes>, UpstreamError> {
    match length(&arrived[..arrived.len().min(LONGEST_TEXT)]) {
        None if arrived.len() >= LONGEST_TEXT => Err(broken()),
        length => Ok(length.map(|length| arrived.split_to(length).freeze())),
    }
}

/// What follows a chunk's size line. Its extensions mean nothing to us (RFC 9112 §7.1.1).
fn chunk(line: &[u8]) -> Option<Framing> {
    let digits = line.split(|&byte| byte == b';').next()?.trim_ascii_end();
    // `from_str_radix` alone would take a sign.
    if !digits.iter().all(u8::is_ascii_hexdigit) {
        return None;
    }
    match u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()? {
        0 => Some(Framing::Trailer),
        size => Some(Framing::Chunk(size)),
    }
}

fn trailer(text: &Bytes) -> Result<Option<HeaderMap>, UpstreamError> {
    let mut trailer = HeaderMap::new();
    for field in fields::parse(text) {
        trailer
            .try_append(field.name, field.value)
            .map_err(|_| broken())?;
    }
    Ok((!trailer.is_empty()).then_some(trailer))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::{fields, seeded};

    /// The body, its trailer, and what is left over; or `None` if it is broken or unfinished.
    fn decode(sent: &[u8], piece: usize) -> Option<(Vec<u8>, HeaderMap, Vec<u8>)> {
        let mut framing = Framing::ChunkSize;
        let mut arrived = BytesMut::new();
        let mut body = Vec::new();
        let mut trailer = HeaderMap::new();
        for piece in sent.chunks(piece) {
            arrived.extend_from_slice(piece);
            while let Some(frame) = framing.next(&mut arrived).ok()? {
                body.extend(frame.data_ref().into_iter().flatten());
                trailer.extend(frame.into_trailers().unwrap_or_default());
            }
        }
        (framing == Framing::ENDED).then(|| (body, trailer, arrived.to_vec()))
    }

    #[test]
    fn the_fields_decide_where_a_body_ends() {
        for (sent, expected) in [
            ("", Some(Framing::UntilClose)),
            (
                "Content-Length: 4 | Content-Length: 4, 4,",
                Some(Framing::Length(4)),
            ),
            (
                "Content-Length: x | Transfer-Encoding: Chunked",
                Some(Framing::ChunkSize),
            ),
            (
                "Content-Length: 4 | Transfer-Encoding: chunked, x",
                Some(Framing::UntilClose),
            ),
            ("Content-Length: 4, 5", None),
            ("Content-Length: +4", None),
            ("Content-Length: ,", None),
            ("Content-Length: 99999999999999999999", None),
            ("Transfer-Encoding: gzip, chunked", None),
        ] {
            assert_eq!(Framing::of(&fields(sent)).ok(), expected, "{sent}");
        }
    }

    #[test]
    fn sloppy_chunks_are_read_however_they_are_split() {
        for piece in [1, 2, 5, 500] {
            let decoded = decode(b"2 ;x=9\n\n\n\n00A\r\n0123456789\r\n0\nA: 1\n\nnext", piece);
            assert_eq!(
                decoded,
                Some((b"\n\n0123456789".to_vec(), fields("A: 1"), b"next".to_vec()))
            );
        }
    }

    #[test]
    fn chunks_that_could_be_read_two_ways_are_refused() {
        let endless = format!("1;{}\r\na\r\n", "x".repeat(LONGEST_TEXT));
        for start in [
            "1\r\nab\r\n",
            "\r\n",
            "+1\r\na\r\n",
            "0x1\r\na\r\n",
            "1 1\r\na\r\n",
            "10000000000000001\r\na\r\n",
            &endless,
        ] {
            assert_eq!(
                decode(format!("{start}0\r\n\r\n").as_bytes(), 999),
                None,
                "{start:.30}"
            );
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_body_is_whole_only_with_its_last_byte(chunks in prop::collection::vec("[0a\r\n]{1,40}", 0..5), piece in 1..90_usize, cut: prop::sample::Index) {
            let sent: String = chunks.iter().chain([&String::new()]).map(|chunk| format!("{:x}\r\n{chunk}\r\n", chunk.len())).collect();
            prop_assert_eq!(decode(sent.as_bytes(), piece).map(|decoded| decoded.0), Some(chunks.concat().into_bytes()));
            prop_assert_eq!(decode(&sent.as_bytes()[..cut.index(sent.len())], piece), None);
        }
    }

    #[test]
    fn fuzzed_chunks_read_the_same_however_they_are_split() {
        crate::base::fuzz::fuzz(
            &[b"4;a=b\r\nbody\r\nA\n0123456789\n0\r\nA: 1\r\n b\r\n\r\nrest"],
            |input| {
                assert_eq!(
                    decode(input, 1 + input.len() % 7),
                    decode(input, usize::MAX)
                );
            },
        );
    }
}
