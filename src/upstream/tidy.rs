//! Repairs what sloppy servers send and hyper's parser refuses: odd status lines, a missing head, chunks from
//! HTTP/1.0, and bare line feeds between chunks. It also notes how field names were spelled.

use crate::spelling::is_title_case;

/// hyper refuses the head anyway, by the configured limit.
const MAX_HEAD: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Tidier {
    phase: Phase,
    head: Vec<u8>,
    responses: u64,
    /// Whether any of the awaited response has arrived.
    pub has_begun: bool,
    /// The last head's field names that are not in Title-Case, separated by spaces.
    pub unusual_names: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Untouched,
    Head,
    Line(Line),
    Chunk(u64),
}

/// A line of a chunked body.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Line {
    size: u64,
    has_digits: bool,
    past_digits: bool,
    after_cr: bool,
    in_trailer: bool,
}

impl Tidier {
    /// To be called before each request is sent.
    pub fn expect_response(&mut self) {
        (self.phase, self.has_begun) = (Phase::Head, false);
        self.responses += 1;
        self.head.clear();
    }

    /// Takes the next bytes from the origin. True if they may pass as they are; otherwise their replacement,
    /// which may be empty, has been added to `out`.
    pub fn passes(&mut self, input: &[u8], out: &mut Vec<u8>) -> bool {
        self.has_begun = true;
        match self.phase {
            Phase::Untouched => return true,
            Phase::Chunk(left) if left > input.len() as u64 => {
                self.phase = Phase::Chunk(left - input.len() as u64);
                return true;
            }
            _ => {}
        }
        let mut rest = input;
        while !rest.is_empty() {
            let used = self.step(rest, out);
            rest = &rest[used..];
            if self.phase == Phase::Untouched && *out == input[..input.len() - rest.len()] {
                out.clear();
                return true;
            }
        }
        false
    }

    /// The rest of a head after which the origin closed instead of sending a blank line, as small devices do with
    /// redirects and errors. It may have been cut short, so it is marked as not to be stored.
    pub fn at_end(&mut self) -> Vec<u8> {
        let (mut out, code) = (Vec::new(), first_word(first_word(&self.head).1).0);
        if self.phase == Phase::Head && self.head.ends_with(b"\n") && code >= &b"204"[..] {
            self.take_head(b"Cache-Control: no-store\r\n\r\n", &mut out);
        }
        out
    }

    fn step(&mut self, input: &[u8], out: &mut Vec<u8>) -> usize {
        let used = match self.phase {
            Phase::Head => return self.take_head(input, out),
            Phase::Untouched => input.len(),
            Phase::Chunk(left) => {
                let used = left.min(input.len() as u64);
                // The line that ends a chunk has no digits, so it reads as a line to skip.
                self.phase = if used == left { Phase::Line(Line::default()) } else { Phase::Chunk(left - used) };
                used as usize
            }
            Phase::Line(line) => {
                if input[0] == b'\n' && !line.after_cr {
                    out.push(b'\r');
                }
                self.phase = line.after(input[0]);
                1
            }
        };
        out.extend_from_slice(&input[..used]);
        used
    }

    fn take_head(&mut self, input: &[u8], out: &mut Vec<u8>) -> usize {
        if self.head.is_empty() && input[0].is_ascii_whitespace() {
            return input.len() - input.trim_ascii_start().len();
        }
        if self.head.is_empty() && input[0] == b'<' && self.responses == 1 {
            // An HTTP/0.9 page. Anything else without a head is more likely another protocol.
            out.extend_from_slice(b"HTTP/1.0 200 OK\r\n\r\n");
            self.phase = Phase::Untouched;
            return 0;
        }
        let before = |at: usize, back: usize| match at.checked_sub(back) {
            Some(at) => Some(input[at]),
            None => self.head.len().checked_sub(back - at).map(|at| self.head[at]),
        };
        let ends_head =
            |&at: &usize| before(at, 1) == Some(b'\n') || (before(at, 1), before(at, 2)) == (Some(b'\r'), Some(b'\n'));
        let end = memchr::memchr_iter(b'\n', input).find(ends_head);
        let used = end.map_or(input.len(), |at| at + 1);
        self.head.extend_from_slice(&input[..used]);

        let starts_like = |name: &[u8]| self.head.iter().zip(name).all(|(got, want)| got.eq_ignore_ascii_case(want));
        if self.head.len() > MAX_HEAD || !(starts_like(b"HTTP") || starts_like(b"ICY ")) {
            out.append(&mut self.head);
            self.phase = Phase::Untouched;
        } else if end.is_some() {
            self.finish_head(out);
            self.head.clear();
            self.head.shrink_to(2048);
        }
        used
    }

    fn finish_head(&mut self, out: &mut Vec<u8>) {
        blank_controls(&mut self.head);
        let (status_line, fields) = self.head.split_at(memchr::memchr(b'\n', &self.head).map_or(0, |at| at + 1));
        let mut replaced: Vec<(std::ops::Range<usize>, &[u8])> = Vec::new();
        let mut is_chunked = false;
        self.unusual_names.clear();
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', fields) {
            let place = std::mem::replace(&mut start, end + 1)..end;
            let line = &fields[place.clone()];
            let Some(colon) = line.iter().position(|&byte| byte == b':') else { continue };
            let name = line[..colon].trim_ascii_end();
            if name.eq_ignore_ascii_case(b"transfer-encoding") {
                let codings = line[colon + 1..].trim_ascii().to_ascii_lowercase();
                is_chunked = codings.ends_with(b"chunked");
                if codings == b"identity" {
                    replaced.push((place.start..end + 1, b""));
                }
            } else if name.eq_ignore_ascii_case(b"content-length") && line.trim_ascii_end().ends_with(b",") {
                replaced.push((place.start + line.trim_ascii_end().len() - 1..end, b"\r"));
            } else if !is_title_case(name) && name.iter().all(u8::is_ascii_graphic) {
                self.unusual_names.extend(name.iter().map(|&byte| char::from(byte)).chain([' ']));
            }
        }
        self.unusual_names.pop();

        let (version, rest) = first_word(status_line);
        let (code, reason) = first_word(rest);
        let is_modern = version.get(5..).is_some_and(|number| number > &b"1.0"[..]);
        out.extend_from_slice(if is_modern || is_chunked { b"HTTP/1.1 " } else { b"HTTP/1.0 " });
        out.extend_from_slice(code);
        out.push(b' ');
        out.extend(reason.iter().filter(|byte| !byte.is_ascii_control()));
        out.extend_from_slice(if is_chunked && !is_modern { b"\r\nConnection: close\r\n" } else { b"\r\n" });
        let mut copied = 0;
        for (place, replacement) in replaced {
            out.extend_from_slice(&fields[std::mem::replace(&mut copied, place.end)..place.start]);
            out.extend_from_slice(replacement);
        }
        out.extend_from_slice(&fields[copied..]);

        self.phase = match code {
            b"101" => Phase::Untouched,
            [b'1', ..] => Phase::Head,
            _ if is_chunked => Phase::Line(Line::default()),
            _ => Phase::Untouched,
        };
    }
}

/// Puts spaces for the control characters that a field value may not hold (RFC 9110 §5.5).
fn blank_controls(head: &mut [u8]) {
    let is_stray = |byte: u8, next: u8| {
        byte.is_ascii_control() & (byte != b'\t') & (byte != b'\n') & !((byte == b'\r') & (next == b'\n'))
    };
    // Without an early exit this is vectorised.
    let has_any =
        head.iter().zip(head.iter().skip(1)).fold(false, |found, (&byte, &next)| found | is_stray(byte, next));
    for at in (1..head.len()).take_while(|_| has_any) {
        if is_stray(head[at - 1], head[at]) {
            head[at - 1] = b' ';
        }
    }
}

fn first_word(text: &[u8]) -> (&[u8], &[u8]) {
    let (word, rest) = text.split_at(text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len()));
    (word, rest.trim_ascii())
}

impl Line {
    fn after(self, byte: u8) -> Phase {
        let line = Self { after_cr: byte == b'\r', ..self };
        match char::from(byte).to_digit(16) {
            _ if byte == b'\n' && self.size > 0 => Phase::Chunk(self.size),
            _ if byte == b'\n' => {
                Phase::Line(Self { in_trailer: self.in_trailer || self.has_digits, ..Self::default() })
            }
            Some(digit) if !self.past_digits && !self.in_trailer => {
                let size = self.size.saturating_mul(16).saturating_add(digit.into());
                Phase::Line(Self { size, has_digits: true, ..line })
            }
            _ => Phase::Line(Self { past_digits: true, ..line }),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    fn tidied(input: &str, piece: usize) -> String {
        let (mut tidier, mut result) = (Tidier::default(), Vec::new());
        tidier.expect_response();
        for piece in input.as_bytes().chunks(piece) {
            let mut out = Vec::new();
            result.extend_from_slice(if tidier.passes(piece, &mut out) { piece } else { &out });
        }
        String::from_utf8_lossy(&result).into_owned()
    }

    #[test]
    fn sloppy_responses_are_repaired_however_they_are_split() {
        for (sent, expected) in [
            ("\r\nICY 200 OK\r\n\r\nx\n", "HTTP/1.0 200 OK\r\n\r\nx\n"),
            ("http/2  404\nA: b\n\n", "HTTP/1.1 404 \r\nA: b\n\n"),
            (
                "HTTP/1.0 200 OK\r\nTransfer-Encoding: identity\r\nA: \x01b\r\r\nContent-Length: 4,\r\n\r\n",
                "HTTP/1.0 200 OK\r\nA:  b \r\nContent-Length: 4\r\n\r\n",
            ),
            ("<html>", "HTTP/1.0 200 OK\r\n\r\n<html>"),
            ("SSH-2.0\r\n", "SSH-2.0\r\n"),
            (
                "HTTP/1.0 200 OK\nTransfer-Encoding: chunked\n\n2;x=9\n\n\n\n0\nA: 1\n\n",
                "HTTP/1.1 200 OK\r\nConnection: close\r\nTransfer-Encoding: chunked\n\n2;x=9\r\n\n\n\r\n0\r\nA: 1\r\n\r\n",
            ),
        ] {
            for piece in [1, 2, 5, 500] {
                assert_eq!(tidied(sent, piece), expected);
            }
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_correct_response_is_left_as_it_is(chunks in prop::collection::vec("[0a\r\n]{1,40}", 0..5), piece in 1..90_usize) {
            let body: String = chunks.iter().map(|chunk| format!("{:x}\r\n{chunk}\r\n", chunk.len())).collect();
            let sent = format!("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{body}0\r\n\r\n");
            prop_assert_eq!(tidied(&sent, piece), sent);
        }

        #[test]
        fn splitting_never_changes_the_result(sent in "(HTTP/1.[01]|ICY)( 100| 200|\\PC|\r|\n|Transfer-Encoding:chunked\n|[0-9f]){0,24}", piece in 1..9_usize) {
            prop_assume!(!sent.starts_with("ICY") || sent.starts_with("ICY "));
            let (whole, split) = (tidied(&sent, 9999), tidied(&sent, piece));
            prop_assert_eq!(whole, split);
        }
    }

    #[test]
    fn fuzzed_responses_grow_by_a_bounded_amount() {
        let sample = b"HTTP/1.1 100 Go\r\n\r\nHTTP/1.0 302 x\nContent-Length: 4,\nTransfer-Encoding: identity\nTransfer-Encoding: chunked\n\n4;a\nbody\n0\n\n";
        crate::fuzz::fuzz(&[sample], |input| {
            let (mut tidier, mut written) = (Tidier::default(), 0);
            tidier.expect_response();
            for piece in input.chunks(1 + input.len() % 50) {
                let mut out = Vec::new();
                written += if tidier.passes(piece, &mut out) { piece.len() } else { out.len() };
            }
            assert!(written + tidier.at_end().len() <= 3 * input.len() + 64);
        });
    }
}
