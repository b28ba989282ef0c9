//! Repairs request heads that real clients send and hyper's parser refuses: raw spaces, quotes and
//! other bytes in the URL, and folded field lines. Framing is never changed.

use percent_encoding::percent_encode_byte;

/// `head` is one whole head. `None` if it needs no repair.
pub fn repaired(head: &[u8]) -> Option<Vec<u8>> {
    let (line, fields) = head.split_at(memchr::memchr(b'\n', head)?);
    let escaped = escape_target(line);
    let unfolded = unfold(fields);
    if escaped.is_none() && unfolded.is_none() {
        return None;
    }
    Some(
        [
            escaped.as_deref().unwrap_or(line),
            unfolded.as_deref().unwrap_or(fields),
        ]
        .concat(),
    )
}

fn is_suspect(byte: u8) -> bool {
    matches!(byte, b' ' | b'"' | b'<' | b'>' | b'`' | 0x80..)
}

/// A target that hyper takes is left alone, as an origin may tell `"` from `%22`.
fn escape_target(line: &[u8]) -> Option<Vec<u8>> {
    let start = memchr::memchr(b' ', line)? + 1;
    let end = memchr::memrchr(b' ', line)?;
    if end <= start || !line[end..].starts_with(b" HTTP/1.") {
        return None;
    }
    let target = line[start..end].trim_ascii();
    // Without an early exit this is vectorised.
    let has_suspect = target
        .iter()
        .fold(false, |found, &byte| found | is_suspect(byte));
    if !has_suspect || http::Uri::try_from(target).is_ok() {
        return None;
    }
    let mut escaped = line[..start].to_vec();
    for &byte in target {
        if is_suspect(byte) {
            escaped.extend_from_slice(percent_encode_byte(byte).as_bytes());
        } else {
            escaped.push(byte);
        }
    }
    escaped.extend_from_slice(&line[end..]);
    Some(escaped)
}

/// Replaces each fold with spaces (RFC 9112 §5.2). `fields` starts with the request line's line
/// feed.
fn unfold(fields: &[u8]) -> Option<Vec<u8>> {
    let mut unfolded: Option<Vec<u8>> = None;
    let mut may_be_folded = false;
    let mut field_start = None;
    for at in memchr::memchr_iter(b'\n', fields) {
        match fields.get(at + 1) {
            Some(b' ' | b'\t') => {
                // Looked at once for each field, so that many folds do not take quadratic time.
                if let Some(start) = field_start.take() {
                    may_be_folded = !is_framing_field(&fields[start..at]);
                }
                if !may_be_folded {
                    return None;
                }
                let from = if fields[at - 1] == b'\r' { at - 1 } else { at };
                unfolded.get_or_insert_with(|| fields.to_vec())[from..=at].fill(b' ');
            }
            Some(b'\r' | b'\n') | None => break,
            Some(_) => field_start = Some(at + 1),
        }
    }
    unfolded
}

/// Another reader might not unfold these, and would then see another request (RFC 9112 §11.2).
fn is_framing_field(line: &[u8]) -> bool {
    let name = line.split(|&byte| byte == b':').next().unwrap_or_default();
    name.eq_ignore_ascii_case(b"content-length") || name.eq_ignore_ascii_case(b"transfer-encoding")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    #[test]
    fn only_what_hyper_would_refuse_is_changed() {
        for (sent, expected) in [
            (
                &b"GET http://a/x y?q=\"<\xe9>\" HTTP/1.1\r\n\r\n"[..],
                Some("GET http://a/x%20y?q=%22%3C%E9%3E%22 HTTP/1.1\r\n\r\n"),
            ),
            (
                b"GET / HTTP/1.1\r\nA: b\r\n\tc\r\n\r\nx\n y",
                Some("GET / HTTP/1.1\r\nA: b  \tc\r\n\r\nx\n y"),
            ),
            ("GET http://a/{\"é\"}?`| HTTP/1.1\r\n\r\n".as_bytes(), None),
            (
                b"POST / HTTP/1.1\r\nTransfer-Encoding:\r\n chunked\r\n\r\n",
                None,
            ),
            (b"GET / HTTP/1.1\r\n A: b\r\n\r\n", None),
        ] {
            assert_eq!(repaired(sent).as_deref(), expected.map(str::as_bytes));
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_follows_the_head_is_never_touched(head in "GET [ -~é]{0,12} HTTP/1.1(\r\n[ \tA:]{1,4}){0,4}", body in "[ \t\r\n<a]{0,12}") {
            let ending = format!("\r\n\r\n{body}");
            let sent = format!("{head}{ending}");
            prop_assert!(repaired(sent.as_bytes()).is_none_or(|repaired| repaired.ends_with(ending.as_bytes())));
        }
    }
}
