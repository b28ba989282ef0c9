//! Decodes a body as it arrives, a bounded piece at a time.

use std::io::{self, BufRead, ErrorKind, Read};

use bytes::{Buf, Bytes};
use flate2::bufread::MultiGzDecoder;
use http_body_util::BodyExt;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::payload::Payload;
use crate::semantics::coding::Coding;
use crate::store::BodyError;

const PIECE: usize = 64 << 10;
/// A body may grow to this, or to `MAX_RATIO` times its coded size if that is more. Real text
/// stays far below, and a bomb is cut off.
const ALWAYS_ALLOWED: u64 = 32 << 20;
const MAX_RATIO: u64 = 200;
/// 8 MiB, as for browsers (RFC 9659).
const ZSTD_WINDOW_LOG: u32 = 23;
/// Brotli and Zstandard may each need up to 16 MiB for their window.
static LARGE_WINDOWS: Semaphore = Semaphore::const_new(8);

pub struct Decoder {
    coded: Payload,
    codec: Codec,
    coded_bytes: u64,
    decoded_bytes: u64,
    _window: Option<SemaphorePermit<'static>>,
}

enum Codec {
    Gzip(Box<MultiGzDecoder<Input>>),
    Brotli(Box<brotli_decompressor::Decompressor<Input>>),
    Zstd(zstd::Decoder<'static, Input>),
}

/// What has arrived. When that is used up it says "would block", from which all three resume.
#[derive(Default)]
struct Input {
    arrived: Bytes,
    has_ended: bool,
}

impl Decoder {
    /// `None` if there is no memory for it just now.
    pub fn new(coding: Coding, coded: Payload) -> Option<Self> {
        let window = match coding {
            Coding::Gzip => None,
            Coding::Brotli | Coding::Zstd => Some(LARGE_WINDOWS.try_acquire().ok()?),
        };
        let input = Input::default();
        let codec = match coding {
            Coding::Gzip => Codec::Gzip(Box::new(MultiGzDecoder::new(input))),
            Coding::Brotli => Codec::Brotli(Box::new(brotli_decompressor::Decompressor::new(
                input, PIECE,
            ))),
            Coding::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input).ok()?;
                decoder.window_log_max(ZSTD_WINDOW_LOG).ok()?;
                Codec::Zstd(decoder)
            }
        };
        Some(Self {
            coded,
            codec,
            coded_bytes: 0,
            decoded_bytes: 0,
            _window: window,
        })
    }

    /// Never empty. `None` at the end. Nothing is lost if its future is dropped.
    pub async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        let mut piece = vec![0; PIECE];
        loop {
            match self.codec.read(&mut piece) {
                Ok(0) => return Ok(None),
                Ok(count) => {
                    self.decoded_bytes += count as u64;
                    if self.decoded_bytes > ALWAYS_ALLOWED.max(MAX_RATIO * self.coded_bytes) {
                        return Err(BodyError::Undecodable("it expands too much".to_owned()));
                    }
                    piece.truncate(count);
                    piece.shrink_to_fit();
                    return Ok(Some(piece.into()));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.take_more().await?,
                Err(_) if self.decoded_bytes > 0 && self.codec.is_between_members() => {
                    return Ok(None);
                }
                // Some origins mark an empty body as coded.
                Err(_) if self.coded_bytes == 0 => return Ok(None),
                Err(error) => return Err(BodyError::Undecodable(error.to_string())),
            }
        }
    }

    async fn take_more(&mut self) -> Result<(), BodyError> {
        let frame = self.coded.frame().await.transpose()?;
        let input = self.codec.input();
        input.has_ended = frame.is_none();
        input.arrived = frame
            .and_then(|frame| frame.into_data().ok())
            .unwrap_or_default();
        self.coded_bytes += input.arrived.len() as u64;
        Ok(())
    }
}

impl Codec {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Gzip(decoder) => decoder.read(out),
            Self::Brotli(decoder) => decoder.read(out),
            Self::Zstd(decoder) => decoder.read(out),
        }
    }

    /// What follows a whole gzip member and is no other is padding, which browsers ignore too.
    fn is_between_members(&self) -> bool {
        matches!(self, Self::Gzip(decoder) if decoder.header().is_none())
    }

    fn input(&mut self) -> &mut Input {
        match self {
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Brotli(decoder) => decoder.get_mut(),
            Self::Zstd(decoder) => decoder.get_mut(),
        }
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.arrived.is_empty() && !self.has_ended {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok(&self.arrived)
    }

    fn consume(&mut self, count: usize) {
        self.arrived.advance(count);
    }
}

impl Read for Input {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use futures_util::{FutureExt, StreamExt, stream};
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    /// One uncompressed meta-block and an empty last one (RFC 7932 §9.2).
    fn brotli(text: &[u8]) -> Vec<u8> {
        let header = (text.len() as u32 - 1) << 4 | 1 << 20;
        [&header.to_le_bytes()[..3], text, &[3]].concat()
    }

    fn encode(coding: Coding, text: &[u8]) -> Vec<u8> {
        match coding {
            Coding::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
                encoder.write_all(text).unwrap();
                encoder.finish().unwrap()
            }
            Coding::Brotli => brotli(text),
            Coding::Zstd => zstd::encode_all(text, 1).unwrap(),
        }
    }

    fn decode(coding: Coding, coded: &[u8], piece: usize) -> Result<Vec<u8>, BodyError> {
        let pieces: Vec<_> = coded.chunks(piece).map(Bytes::copy_from_slice).collect();
        let pieces = stream::iter(pieces).map(Ok).boxed();
        let mut decoder = Decoder::new(coding, Payload::Pieces { pieces, left: None }).unwrap();
        let mut text = Vec::new();
        while let Some(piece) = decoder.next().now_or_never().unwrap()? {
            text.extend_from_slice(&piece);
        }
        Ok(text)
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_cutting_gives_the_text_and_any_truncation_an_error(
            coding in prop::sample::select(&Coding::ALL[..]),
            text in "[a-c ]{1,600}",
            piece in 1..40_usize,
            cut: prop::sample::Index,
        ) {
            let coded = encode(coding, text.as_bytes());
            prop_assert_eq!(decode(coding, &coded, piece), Ok(text.into_bytes()));
            let short = &coded[..1 + cut.index(coded.len() - 1)];
            prop_assert!(decode(coding, short, piece).is_err());
        }
    }

    #[test]
    fn padding_after_gzip_is_ignored_and_a_wrong_checksum_is_not() {
        let mut coded = encode(Coding::Gzip, b"text");
        for padding in [&b"\n"[..], &[0; 30]] {
            assert_eq!(
                decode(Coding::Gzip, &[&coded, padding].concat(), 3),
                Ok(b"text".to_vec())
            );
        }
        let checksum = coded.len() - 5;
        coded[checksum] ^= 1;
        assert!(decode(Coding::Gzip, &coded, 3).is_err());
    }

    #[test]
    fn a_bomb_is_cut_off_and_an_empty_body_is_no_error() {
        let bomb = encode(Coding::Zstd, &vec![0; 2 * ALWAYS_ALLOWED as usize]);
        let expands = BodyError::Undecodable("it expands too much".to_owned());

        assert_eq!(
            decode(Coding::Zstd, &bomb, 1000).map(|text| text.len()),
            Err(expands)
        );
        for coding in Coding::ALL {
            assert_eq!(decode(coding, &[], 1), Ok(Vec::new()));
        }
    }
}
