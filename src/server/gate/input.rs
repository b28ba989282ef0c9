//! The bytes that a client has sent and hyper has not been given, and the heads among them.
//!
//! A head is taken out only once it is whole or can never be, so how the bytes were cut on their
//! way makes no difference.

use bytes::{Buf, Bytes, BytesMut};

use super::repair::repaired;
use crate::semantics::fields::head_length;

pub struct Input {
    bytes: BytesMut,
    longest_head: usize,
    /// How much of the arriving head is known not to hold its end, which keeps the search linear.
    searched: usize,
    has_request_line: bool,
}

impl Input {
    pub fn new(longest_head: usize) -> Self {
        Self {
            bytes: BytesMut::new(),
            longest_head,
            searched: 0,
            has_request_line: false,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn push(&mut self, arrived: &[u8]) {
        self.bytes.extend_from_slice(arrived);
    }

    /// Drops bytes that have been passed on as part of a body.
    pub fn consume(&mut self, count: usize) {
        debug_assert_eq!(self.searched, 0, "a body began inside a head");
        self.bytes.advance(count);
    }

    /// Gives the buffer back to the allocator, unless it holds something.
    pub fn release(&mut self) {
        if self.bytes.is_empty() {
            self.bytes = BytesMut::new();
        }
    }

    /// The next head, repaired. What is too long or is no request comes out as it stands, for hyper
    /// to refuse with the right status.
    pub fn take_head(&mut self) -> Option<Bytes> {
        self.skip_blank_lines();
        let window = &self.bytes[..self.bytes.len().min(self.longest_head)];
        // The blank line may have begun in the last two bytes that were searched.
        let from = self.searched.saturating_sub(2);
        if let Some(length) = head_length(&window[from..]) {
            let head = self.take(from + length);
            return Some(repaired(&head).map_or(head, Bytes::from));
        }
        let length = window.len();
        if length == self.longest_head || self.cannot_be_a_request() {
            return Some(self.take(length));
        }
        self.searched = length;
        None
    }

    /// Old clients send one after a body (RFC 9112 §2.2).
    fn skip_blank_lines(&mut self) {
        loop {
            match self.bytes[..] {
                [b'\r', b'\n', ..] => self.bytes.advance(2),
                [b'\n', ..] => self.bytes.advance(1),
                _ => return,
            }
            self.searched = 0;
        }
    }

    /// A client that speaks TLS, SOCKS or SSH to this port waits for an answer, and never sends a
    /// blank line.
    fn cannot_be_a_request(&mut self) -> bool {
        match self.bytes[..] {
            [] | [b'\r'] => return false,
            [first, ..] if !first.is_ascii_graphic() => return true,
            _ if self.has_request_line => return false,
            _ => {}
        }
        let Some(offset) = memchr::memchr(b'\n', &self.bytes[self.searched..]) else {
            return false;
        };
        let line = &self.bytes[..self.searched + offset];
        self.has_request_line = memchr::memmem::find(line, b" HTTP/1.").is_some();
        !self.has_request_line
    }

    fn take(&mut self, length: usize) -> Bytes {
        self.searched = 0;
        self.has_request_line = false;
        self.bytes.split_to(length).freeze()
    }
}

/// How much of `bytes` can be passed on without passing a point at which a chunked body might end.
///
/// Such a body ends in CRLF CRLF (RFC 9112 §7.1), whose first bytes may have gone already. Whether
/// it does end there is left to hyper.
pub fn until_possible_end(bytes: &[u8]) -> usize {
    match bytes {
        [b'\n', ..] => 1,
        [b'\r', b'\n', ..] => 2,
        _ => memchr::memmem::find(bytes, b"\n\r\n").map_or(bytes.len(), |at| at + 3),
    }
}
