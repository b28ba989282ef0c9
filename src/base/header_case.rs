//! The letter case of field names, which some clients and origins depend on.
//!
//! hyper writes names in Title-Case unless a response carries a private extension that only its own
//! parser can make. So the unusual names are kept as text, and parsed by hyper once for each
//! distinct list of them.

use std::io::Cursor;
use std::pin::{Pin, pin};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Waker};

use dashmap::DashMap;
use futures_util::FutureExt;
use http::{Extensions, HeaderName};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const MAX_REMEMBERED: usize = 512;
const MAX_NAMES_LENGTH: usize = 2048;

static REMEMBERED: LazyLock<DashMap<Box<str>, Arc<HeaderCase>, foldhash::fast::RandomState>> =
    LazyLock::new(DashMap::default);

/// Of a response.
#[derive(Debug)]
pub struct HeaderCase {
    names: Box<str>,
    extensions: Extensions,
}

impl HeaderCase {
    /// `names` are separated by spaces.
    pub fn of(names: &str) -> Option<Arc<Self>> {
        if names.is_empty() || names.len() > MAX_NAMES_LENGTH {
            return None;
        }
        if let Some(known) = REMEMBERED.get(names) {
            return Some(known.clone());
        }
        let case = Arc::new(Self {
            names: names.into(),
            extensions: parse_with_hyper(names)?,
        });
        if REMEMBERED.len() >= MAX_REMEMBERED {
            REMEMBERED.clear();
        }
        REMEMBERED.insert(names.into(), case.clone());
        Some(case)
    }

    pub fn names(&self) -> &str {
        &self.names
    }

    pub fn extensions(&self) -> Extensions {
        self.extensions.clone()
    }

    /// The memory that this takes, if nothing else uses it.
    pub fn unshared_bytes(self: &Arc<Self>) -> u64 {
        // The table above, the response and the stored head hold one each.
        if Arc::strong_count(self) > 4 {
            0
        } else {
            256 + 12 * self.names.len() as u64
        }
    }
}

/// The names in a request's head that are not in Title-Case.
#[derive(Default)]
pub struct AsSent<'a>(Vec<&'a [u8]>);

impl<'a> AsSent<'a> {
    pub fn in_head(text: &'a [u8]) -> Self {
        let lines = memchr::memchr_iter(b'\n', text).map(|at| &text[at + 1..]);
        let names =
            lines.filter_map(|line| line.split(|&byte| byte == b':' || byte == b'\n').next());
        Self(names.filter(|name| !is_title_case(name)).collect())
    }

    pub fn write(&self, name: &HeaderName, out: &mut Vec<u8>) {
        let name = name.as_str().as_bytes();
        match self.0.iter().find(|sent| sent.eq_ignore_ascii_case(name)) {
            Some(sent) => out.extend_from_slice(sent),
            None => out.extend(title_case(name)),
        }
    }
}

fn title_case(name: &[u8]) -> impl Iterator<Item = u8> {
    let mut before = b'-';
    name.iter()
        .map(move |byte| match std::mem::replace(&mut before, *byte) {
            b'-' => byte.to_ascii_uppercase(),
            _ => byte.to_ascii_lowercase(),
        })
}

/// Whether hyper would write `name` like this unasked.
pub fn is_title_case(name: &[u8]) -> bool {
    title_case(name)
        .zip(name)
        .all(|(expected, &byte)| byte == expected)
}

fn parse_with_hyper(names: &str) -> Option<Extensions> {
    let lines: String = names
        .split(' ')
        .map(|name| format!("{name}: 0\r\n"))
        .collect();
    let reply = Cursor::new(format!("HTTP/1.1 204 No Content\r\n{lines}\r\n"));
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder
        .preserve_header_case(true)
        .ignore_invalid_headers_in_responses(true)
        .max_headers(MAX_NAMES_LENGTH / 2);
    let (mut sender, connection) = builder
        .handshake(TokioIo::new(Canned {
            reply,
            asked: false,
        }))
        .now_or_never()?
        .ok()?;
    let response = sender.send_request(http::Request::new(String::new()));

    let mut exchange = pin!(tokio::task::coop::unconstrained(
        futures_util::future::select(Box::pin(response), connection)
    ));
    let mut context = Context::from_waker(Waker::noop());
    let answered = (0..8).find_map(|_| match exchange.as_mut().poll(&mut context) {
        Poll::Ready(futures_util::future::Either::Left((response, _))) => Some(response.ok()),
        Poll::Ready(_) => Some(None),
        Poll::Pending => None,
    });
    Some(answered??.into_parts().0.extensions)
}

/// A connection that answers its one request from memory.
struct Canned {
    reply: Cursor<String>,
    asked: bool,
}

impl AsyncRead for Canned {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<std::io::Result<()>> {
        let has_more = self.asked && self.reply.position() < self.reply.get_ref().len() as u64;
        if has_more {
            Pin::new(&mut self.reply).poll_read(cx, buffer)
        } else {
            Poll::Pending
        }
    }
}

impl AsyncWrite for Canned {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        bytes: &[u8],
    ) -> Poll<std::io::Result<usize>> {
        self.asked = true;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unusual_names_need_remembering() {
        assert!(is_title_case(b"X-1st-Thing"));
        assert!(!is_title_case(b"ETag"));
        assert!(!is_title_case(b"date"));
    }

    #[test]
    fn hyper_makes_its_extension_from_the_names() {
        assert_eq!(
            HeaderCase::of("ETag content-length transfer-encoding")
                .unwrap()
                .extensions()
                .len(),
            1
        );
    }
}
