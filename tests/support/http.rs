//! HTTP/1.1 over a plain socket, so that tests control every byte.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::PATIENCE;

/// A request or a response, as it arrived.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub first_line: String,
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// False if the connection ended before the body did.
    pub is_whole: bool,
}

impl Message {
    fn word(&self, index: usize) -> &str {
        self.first_line.split(' ').nth(index).unwrap_or_default()
    }

    pub fn status(&self) -> u16 {
        self.word(1).parse().unwrap_or(0)
    }

    pub fn method(&self) -> &str {
        self.word(0)
    }

    pub fn target(&self) -> &str {
        self.word(1)
    }

    /// All lines of a field joined by ", ", or "" if there are none.
    pub fn header(&self, name: &str) -> String {
        let lines = self
            .fields
            .iter()
            .filter(|(found, _)| found.eq_ignore_ascii_case(name));
        lines
            .map(|(_, value)| value.as_str())
            .collect::<Vec<_>>()
            .join(", ")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn is_hit(&self) -> bool {
        self.header("cache-status").contains("; hit")
    }
}

pub struct Wire<S = TcpStream>(pub BufReader<S>);

impl Wire {
    pub fn to(address: SocketAddr) -> Self {
        Self::on(TcpStream::connect(address).unwrap())
    }

    /// From another loopback address, which the proxy takes for another client.
    pub fn between(source: &str, address: SocketAddr) -> Self {
        use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, connect, socket_with};
        let socket = socket_with(
            AddressFamily::INET,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )
        .unwrap();
        bind(&socket, &SocketAddr::new(source.parse().unwrap(), 0)).unwrap();
        connect(&socket, &address).unwrap();
        Self::on(socket.into())
    }

    pub fn on(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        _ = stream.set_nodelay(true);
        Self(BufReader::new(stream))
    }

    pub fn shut_write_side(&self) {
        self.0
            .get_ref()
            .shutdown(std::net::Shutdown::Write)
            .unwrap();
    }
}

impl<S: Read + Write> Wire<S> {
    /// False if the other side has gone.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.get_mut().write_all(bytes.as_ref()).is_ok()
    }

    /// `line` is a method and a target. `fields` are written as `Name: value | Name: value`.
    pub fn ask(&mut self, line: &str, fields: &str) -> &mut Self {
        self.send(format!("{line} HTTP/1.1\r\n{}\r\n", field_lines(fields)));
        self
    }

    pub fn response(&mut self) -> Message {
        let mut response = self.head();
        if !matches!(response.status(), 0..200 | 204 | 304) {
            self.read_body(&mut response, true);
        }
        response
    }

    /// An empty message if the connection ends first.
    pub fn head(&mut self) -> Message {
        let first_line = self.line().unwrap_or_default();
        let lines = std::iter::from_fn(|| self.line()).take_while(|line| !line.is_empty());
        let fields = lines.map(|line| {
            line.split_once(':')
                .map(|(name, value)| (name.into(), value.trim().into()))
                .unwrap()
        });
        Message {
            fields: fields.collect(),
            is_whole: !first_line.is_empty(),
            first_line,
            body: Vec::new(),
        }
    }

    pub fn read_body(&mut self, message: &mut Message, may_run_to_the_end: bool) {
        message.is_whole = if message.header("transfer-encoding") == "chunked" {
            loop {
                match self.chunk() {
                    Some(chunk) if !chunk.is_empty() => message.body.extend(chunk),
                    last => break last.is_some(),
                }
            }
        } else if let Ok(length) = message.header("content-length").parse::<usize>() {
            let rest = self.bytes(length - message.body.len());
            message.body.extend(rest);
            message.body.len() == length
        } else {
            !may_run_to_the_end || self.0.read_to_end(&mut message.body).is_ok()
        };
    }

    /// Empty for the last chunk, and `None` for a break.
    pub fn chunk(&mut self) -> Option<Vec<u8>> {
        let size = usize::from_str_radix(&self.line()?, 16).ok()?;
        let chunk = self.bytes(size);
        while !self.line()?.is_empty() {}
        (chunk.len() == size).then_some(chunk)
    }

    /// Fewer if the connection ends first.
    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        _ = (&mut self.0).take(count as u64).read_to_end(&mut bytes);
        bytes
    }

    /// Whether the other side closes without sending more, and before the test's patience runs out.
    pub fn closes(&mut self) -> bool {
        self.0.fill_buf().map_or_else(
            |error| error.kind() == std::io::ErrorKind::ConnectionReset,
            <[u8]>::is_empty,
        )
    }

    fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).ok()?;
        Some(String::from_utf8_lossy(line.strip_suffix(b"\r\n")?).into_owned())
    }
}

pub fn field_lines(fields: &str) -> String {
    fields
        .split(" | ")
        .filter(|field| !field.is_empty())
        .map(|field| format!("{field}\r\n"))
        .collect()
}
