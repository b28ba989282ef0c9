//! Turns the bytes of a log into lines of text, whatever its compression and encoding.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

const LONGEST_LINE: usize = 256 << 10;
const BUFFER: usize = 64 << 10;

type Stream<'a> = Box<dyn Read + 'a>;

pub struct Line<'a> {
    /// Without its ending, and cut short if it is longer than any log line.
    pub text: Cow<'a, str>,
    pub is_too_long: bool,
    pub is_terminated: bool,
}

pub struct Lines<'a> {
    reader: BufReader<Stream<'a>>,
    line: Vec<u8>,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    pub fn open(source: impl Read + 'a) -> io::Result<Self> {
        let text = decode(decompress(decompress(Box::new(source))?)?)?;
        Ok(Self {
            reader: BufReader::with_capacity(BUFFER, text),
            line: Vec::new(),
            after_carriage_return: false,
        })
    }

    /// A line ends with LF, CRLF or CR.
    pub fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        self.line.clear();
        let mut is_terminated = false;
        while !is_terminated {
            let buffer = self.reader.fill_buf()?;
            let Some(&first) = buffer.first() else { break };
            if std::mem::take(&mut self.after_carriage_return) && first == b'\n' {
                self.reader.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            self.line
                .extend_from_slice(&buffer[..length.min(LONGEST_LINE - self.line.len())]);
            is_terminated = end.is_some();
            self.after_carriage_return = end.is_some_and(|end| buffer[end] == b'\r');
            self.reader.consume(length + usize::from(is_terminated));
        }
        let is_too_long = self.line.len() == LONGEST_LINE;
        Ok((is_terminated || !self.line.is_empty()).then(|| Line {
            text: text(&self.line),
            is_too_long,
            is_terminated,
        }))
    }
}

/// Bytes that are not UTF-8 are taken for Latin-1.
fn text(bytes: &[u8]) -> Cow<'_, str> {
    let repair = |chunk: std::str::Utf8Chunk| {
        chunk
            .valid()
            .chars()
            .chain(chunk.invalid().iter().copied().map(char::from))
            .collect::<String>()
    };
    str::from_utf8(bytes).map_or_else(|_| bytes.utf8_chunks().map(repair).collect(), Cow::Borrowed)
}

fn decompress(stream: Stream) -> io::Result<Stream> {
    let (start, stream) = peek(stream)?;
    let unsupported = |name| {
        Err(io::Error::other(format!(
            "it is compressed with {name}: unpack it into a pipe"
        )))
    };
    match start[..] {
        [0x1f, 0x8b, ..] => Ok(Box::new(flate2::read::MultiGzDecoder::new(stream))),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            Ok(Box::new(zstd::Decoder::new(stream)?))
        }
        [b'B', b'Z', b'h', b'1'..=b'9'] => unsupported("bzip2"),
        [0xfd, b'7', b'z', b'X'] => unsupported("xz"),
        [b'P', b'K', 3, 4] => unsupported("zip"),
        _ => Ok(stream),
    }
}

fn decode(stream: Stream) -> io::Result<Stream> {
    let (start, stream) = peek(stream)?;
    let encoding = match start[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f] => UTF_16BE,
        _ => return Ok(stream),
    };
    Ok(Box::new(
        DecodeReaderBytesBuilder::new()
            .encoding(Some(encoding))
            .build(stream),
    ))
}

/// The first four bytes, and a stream that still begins with them.
fn peek(mut stream: Stream) -> io::Result<(Vec<u8>, Stream)> {
    let mut start = Vec::new();
    stream.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(stream))))
}
