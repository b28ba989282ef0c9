//! Turns the bytes of a log or a list into lines of text, whatever its compression and encoding.
//!
//! No more than `LONGEST_LINE` bytes of a line are held, so a file without line ends cannot exhaust
//! the memory.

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
    /// Only the last line can lack its ending, as when its writer has not finished it.
    pub is_terminated: bool,
}

pub struct Lines<'a> {
    reader: BufReader<Stream<'a>>,
    line: Vec<u8>,
    /// An LF that comes next belongs to the last line's ending.
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    pub fn open(source: impl Read + 'a) -> io::Result<Self> {
        let unpacked = decompress(Box::new(source))?;
        // A log that was compressed already is often compressed again on its way.
        let unpacked = decompress(unpacked)?;
        let text = decode(unpacked)?;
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
            let room = LONGEST_LINE - self.line.len();
            self.line.extend_from_slice(&buffer[..length.min(room)]);
            is_terminated = end.is_some();
            self.after_carriage_return = end.is_some_and(|end| buffer[end] == b'\r');
            self.reader.consume(length + usize::from(is_terminated));
        }
        debug_assert!(self.line.len() <= LONGEST_LINE);
        if !is_terminated && self.line.is_empty() {
            return Ok(None);
        }
        Ok(Some(Line {
            text: text(&self.line),
            is_too_long: self.line.len() == LONGEST_LINE,
            is_terminated,
        }))
    }
}

/// Bytes that are not UTF-8 are taken for Latin-1.
fn text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    Cow::Owned(text)
}

/// Goes by the magic number, since a pipe has no name and a rotated log may have any.
fn decompress(mut stream: Stream) -> io::Result<Stream> {
    let magic = read_start(&mut stream)?;
    let stream = put_back(&magic, stream);
    let unsupported = |name| {
        let advice = format!("it is compressed with {name}: unpack it into a pipe");
        Err(io::Error::other(advice))
    };
    match magic[..] {
        [0x1f, 0x8b, ..] => Ok(Box::new(flate2::read::MultiGzDecoder::new(stream))),
        // A Zstandard frame, or a skippable one before it (RFC 8878, section 3.1).
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            Ok(Box::new(zstd::Decoder::new(stream)?))
        }
        [b'B', b'Z', b'h', b'1'..=b'9'] => unsupported("bzip2"),
        [0xfd, b'7', b'z', b'X'] => unsupported("xz"),
        [b'P', b'K', 3, 4] => unsupported("zip"),
        _ => Ok(stream),
    }
}

/// Turns UTF-16 into UTF-8. It shows by its byte order mark, or by ASCII characters with zeros
/// between them.
fn decode(mut stream: Stream) -> io::Result<Stream> {
    let start = read_start(&mut stream)?;
    let stream = put_back(&start, stream);
    let encoding = match start[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, 1..=0x7f, 0] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, 0, 1..=0x7f] => UTF_16BE,
        _ => return Ok(stream),
    };
    let decoder = DecodeReaderBytesBuilder::new()
        .encoding(Some(encoding))
        .build(stream);
    Ok(Box::new(decoder))
}

/// The first four bytes, or as many as there are.
fn read_start(stream: &mut Stream) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    stream.take(4).read_to_end(&mut start)?;
    Ok(start)
}

/// A pipe cannot seek.
fn put_back<'a>(start: &[u8], rest: Stream<'a>) -> Stream<'a> {
    Box::new(Cursor::new(start.to_vec()).chain(rest))
}
