//! A scripted origin server.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};

use super::{Message, PATIENCE, Wire, field_lines};

pub const OLD_DATE: &str = "Wed, 01 Jan 2020 00:00:00 GMT";

#[derive(Clone, Default)]
pub struct Reply {
    /// Without one, `body` is sent as it is, and the connection closed.
    status: Option<u16>,
    fields: String,
    body: Vec<u8>,
    is_chunked: bool,
    cut_after: Option<usize>,
    /// Before this byte of the body, or before the head.
    pause: Option<(Option<usize>, Gate)>,
}

pub fn status(status: u16) -> Reply {
    Reply {
        status: Some(status),
        ..Reply::default()
    }
}

/// With no word on caching.
pub fn ok(body: impl AsRef<[u8]>) -> Reply {
    status(200).body(body)
}

pub fn fresh(body: impl AsRef<[u8]>) -> Reply {
    ok(body).with("Cache-Control: max-age=3600")
}

pub fn stale(body: impl AsRef<[u8]>) -> Reply {
    ok(body).with("Cache-Control: max-age=100 | Age: 200")
}

pub fn raw(bytes: impl AsRef<[u8]>) -> Reply {
    Reply::default().body(bytes)
}

pub fn hang_up() -> Reply {
    raw("")
}

/// Answers as a file server would, with a 206 for one range and a 304 for a current copy.
pub fn file(request: &Message, bytes: &[u8], tag: &str) -> Reply {
    let quoted = format!("\"{tag}\"");
    let length = bytes.len();
    let range = request.header("range");
    let range = range
        .strip_prefix("bytes=")
        .filter(|_| ["", &quoted].contains(&&*request.header("if-range")));
    let reply = match range
        .and_then(|range| range.split_once('-'))
        .filter(|(_, last)| !last.contains(','))
    {
        _ if request.header("if-none-match") == quoted => status(304),
        Some((first, last)) => {
            let (start, end) = match first.parse::<usize>() {
                Ok(start) => (
                    start,
                    last.parse()
                        .map_or(length, |last: usize| length.min(last + 1)),
                ),
                Err(_) => (length - last.parse::<usize>().unwrap().min(length), length),
            };
            match bytes.get(start..end).filter(|part| !part.is_empty()) {
                Some(part) => status(206).body(part).with(&format!(
                    "Content-Range: bytes {start}-{}/{length}",
                    end - 1
                )),
                None => status(416).with(&format!("Content-Range: bytes */{length}")),
            }
        }
        None => ok(bytes),
    };
    reply.with("Cache-Control: max-age=3600").etag(tag)
}

impl Reply {
    /// `fields` are written as `Name: value | Name: value`.
    pub fn with(mut self, fields: &str) -> Self {
        self.fields += &field_lines(fields);
        self
    }

    pub fn etag(self, tag: &str) -> Self {
        self.with(&format!("ETag: \"{tag}\""))
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self {
            body: body.as_ref().to_vec(),
            ..self
        }
    }

    pub fn code(&self) -> Option<u16> {
        self.status
    }

    /// Stands in for compression: the body becomes longer than a Content-Range says.
    pub fn coded_with(mut self, prefix: &[u8]) -> Self {
        self.body = [prefix, &self.body].concat();
        self
    }

    pub fn chunked(self) -> Self {
        Self {
            is_chunked: true,
            ..self
        }
    }

    pub fn cut_after(self, bytes: usize) -> Self {
        Self {
            cut_after: Some(bytes),
            ..self
        }
    }

    pub fn after(self, gate: &Gate) -> Self {
        Self {
            pause: Some((None, gate.clone())),
            ..self
        }
    }

    pub fn pausing_at(self, byte: usize, gate: &Gate) -> Self {
        Self {
            pause: Some((Some(byte), gate.clone())),
            ..self
        }
    }

    /// False if the connection is to close.
    fn write(&self, wire: &mut Wire, is_head: bool, sent: &AtomicUsize) -> bool {
        let pause_at = |place| {
            self.pause
                .iter()
                .filter(|(at, _)| *at == place)
                .for_each(|(_, gate)| gate.wait())
        };
        pause_at(None);
        let Some(status) = self.status else {
            wire.send(&self.body);
            return false;
        };
        let framing = match () {
            _ if self.is_chunked => "Transfer-Encoding: chunked\r\n".to_owned(),
            _ if matches!(status, 204 | 304) || self.fields.contains("Content-Length") => {
                String::new()
            }
            _ => format!("Content-Length: {}\r\n", self.body.len()),
        };
        let mut out =
            format!("HTTP/1.1 {status} Scripted\r\n{}{framing}\r\n", self.fields).into_bytes();
        let end = if is_head {
            0
        } else {
            self.cut_after.unwrap_or(usize::MAX).min(self.body.len())
        };
        let mut at = 0;
        while at < end {
            pause_at(Some(at));
            let pause = self
                .pause
                .as_ref()
                .and_then(|(pause, _)| pause.filter(|&pause| pause > at));
            let piece = &self.body[at..end.min(at + (64 << 10)).min(pause.unwrap_or(end))];
            let (before, after) = if self.is_chunked {
                (format!("{:x}\r\n", piece.len()), "\r\n")
            } else {
                (String::new(), "")
            };
            sent.fetch_add(piece.len(), SeqCst);
            if !wire.send(
                [
                    &std::mem::take(&mut out),
                    before.as_bytes(),
                    piece,
                    after.as_bytes(),
                ]
                .concat(),
            ) {
                return false;
            }
            at += piece.len();
        }
        if self.is_chunked && self.cut_after.is_none() && !is_head {
            out.extend(b"0\r\n\r\n");
        }
        wire.send(out) && self.cut_after.is_none()
    }
}

/// Holds a reply back until the test opens it.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    pub fn open(&self) {
        *self.0.0.lock().unwrap() = true;
        self.0.1.notify_all();
    }

    pub fn wait(&self) {
        drop(
            self.0
                .1
                .wait_timeout_while(self.0.0.lock().unwrap(), 2 * PATIENCE, |is_open| !*is_open),
        );
    }
}

pub struct Origin {
    pub address: SocketAddr,
    record: Arc<Record>,
}

#[derive(Default)]
struct Record {
    requests: Mutex<Vec<Message>>,
    connections: AtomicUsize,
    bytes_sent: AtomicUsize,
    is_closed: AtomicBool,
}

impl Origin {
    /// Gives these replies in turn, and then the last again and again.
    pub fn replying(replies: impl Into<Vec<Reply>>) -> Self {
        let replies = replies.into();
        let turn = AtomicUsize::new(0);
        Self::new(move |_| replies[turn.fetch_add(1, SeqCst).min(replies.len() - 1)].clone())
    }

    pub fn new(answer: impl Fn(&Message) -> Reply + Send + Sync + 'static) -> Self {
        Self::new_on("127.0.0.1:0", answer)
    }

    pub fn new_on(
        address: &str,
        answer: impl Fn(&Message) -> Reply + Send + Sync + 'static,
    ) -> Self {
        Self::listen(address, move |mut wire, record| {
            loop {
                let mut request = wire.head();
                if !request.is_whole || record.is_closed.load(SeqCst) {
                    return;
                }
                wire.read_body(&mut request, false);
                record.requests.lock().unwrap().push(request.clone());
                if !answer(&request).write(
                    &mut wire,
                    request.method() == "HEAD",
                    &record.bytes_sent,
                ) {
                    return;
                }
            }
        })
    }

    /// Hands each connection over as it is.
    pub fn speaking(converse: impl Fn(Wire) + Send + Sync + 'static) -> Self {
        Self::listen("127.0.0.1:0", move |wire, _| converse(wire))
    }

    fn listen(address: &str, converse: impl Fn(Wire, &Record) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let converse = Arc::new(converse);
        let origin = Self {
            address: listener.local_addr().unwrap(),
            record: Arc::default(),
        };
        let record = origin.record.clone();
        std::thread::spawn(move || {
            for stream in listener
                .incoming()
                .flatten()
                .take_while(|_| !record.is_closed.load(SeqCst))
            {
                record.connections.fetch_add(1, SeqCst);
                let converse = converse.clone();
                let record = record.clone();
                std::thread::spawn(move || converse(Wire::on(stream), &record));
            }
        });
        origin
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn requests(&self) -> Vec<Message> {
        self.record.requests.lock().unwrap().clone()
    }

    pub fn count(&self) -> usize {
        self.record.requests.lock().unwrap().len()
    }

    pub fn connections(&self) -> usize {
        self.record.connections.load(SeqCst)
    }

    /// Of bodies.
    pub fn bytes_sent(&self) -> usize {
        self.record.bytes_sent.load(SeqCst)
    }

    pub fn go_down(&self) {
        self.record.is_closed.store(true, SeqCst);
        drop(TcpStream::connect(self.address));
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        if !self.record.is_closed.load(SeqCst) {
            self.go_down();
        }
    }
}

/// An address on which nothing listens. Other tests' ports are on 127.0.0.1, so none can come to
/// have it.
pub fn dead_address() -> SocketAddr {
    TcpListener::bind("127.0.0.99:0")
        .unwrap()
        .local_addr()
        .unwrap()
}
