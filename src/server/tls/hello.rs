//! Looks at the first bytes in a tunnel, to tell whether it can be decrypted.

use std::net::IpAddr;
use std::sync::Arc;

use rustls::server::{Acceptor, ClientHello};
use rustls::{CipherSuite, NamedGroup, ServerConfig, ServerConnection, SignatureScheme};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

const LONGEST_HELLO: usize = 64 << 10;
/// The first byte of a handshake record (RFC 8446 §5.1).
pub const HANDSHAKE: u8 = 22;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hello {
    /// HTTPS, to the host that the CONNECT named.
    Agrees(Vintage),
    NamesAnotherHost,
    /// TLS that we do not speak.
    Incompatible,
    /// It can only be carried as it is.
    Foreign,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vintage {
    /// It offers all that our side of a handshake needs.
    Modern,
    /// Only [`can_answer`] can tell.
    Other,
}

/// Reads as far as the end of the ClientHello, and adds every byte to `received`. `None` if the
/// client leaves first.
pub async fn read(socket: &mut TcpStream, received: &mut Vec<u8>, host: &str) -> Option<Hello> {
    let read = read_with(socket, received, |hello| classify(hello, host)).await?;
    Some(read.unwrap_or_else(|unread| unread))
}

/// The same, for the name that the client asks for, if it names one.
pub async fn server_name(socket: &mut TcpStream, received: &mut Vec<u8>) -> Option<Option<String>> {
    let name = |hello: &ClientHello| hello.server_name().map(str::to_owned);
    Some(read_with(socket, received, name).await?.unwrap_or(None))
}

/// The error says why there is no ClientHello to look at.
async fn read_with<T>(
    socket: &mut TcpStream,
    received: &mut Vec<u8>,
    look: impl Fn(&ClientHello) -> T,
) -> Option<Result<T, Hello>> {
    let mut acceptor = Acceptor::default();
    let mut fed = 0;
    loop {
        if fed == received.len() {
            received.reserve(4096);
            if !matches!(socket.read_buf(received).await, Ok(1..)) {
                return None;
            }
        }
        if received[0] != HANDSHAKE || received.len() > LONGEST_HELLO {
            return Some(Err(Hello::Foreign));
        }
        match acceptor.read_tls(&mut &received[fed..]) {
            Ok(count) => fed += count,
            Err(_) => return Some(Err(Hello::Foreign)),
        }
        match acceptor.accept() {
            Ok(Some(accepted)) => return Some(Ok(look(&accepted.client_hello()))),
            Ok(None) => {}
            Err((rustls::Error::PeerIncompatible(_), _)) => return Some(Err(Hello::Incompatible)),
            Err(_) => return Some(Err(Hello::Foreign)),
        }
    }
}

fn classify(hello: &ClientHello, host: &str) -> Hello {
    let is_http = |protocol: &[u8]| protocol == b"h2" || protocol.starts_with(b"http/1");
    if !hello.alpn().is_none_or(|mut offered| offered.any(is_http)) {
        return Hello::Foreign;
    }
    match hello.server_name().map(|name| name.trim_end_matches('.')) {
        // The client resolved the name itself. Nothing shows that the address is that name's.
        Some(name) if name != host && host.parse::<IpAddr>().is_ok() => Hello::Foreign,
        Some(name) if !name.eq_ignore_ascii_case(host) => Hello::NamesAnotherHost,
        _ if lacks_our_curve(hello) => Hello::Incompatible,
        _ => Hello::Agrees(vintage(hello)),
    }
}

/// Before TLS 1.3, the groups limit the certificate's key too (RFC 8422 §5.1), which rustls does
/// not check.
fn lacks_our_curve(hello: &ClientHello) -> bool {
    let is_tls13 = |suite: &CipherSuite| u16::from(*suite) >> 8 == 0x13;
    !hello.cipher_suites().iter().any(is_tls13)
        && hello
            .named_groups()
            .is_some_and(|groups| !groups.contains(&NamedGroup::secp256r1))
}

fn vintage(hello: &ClientHello) -> Vintage {
    let has_group = |groups: &[NamedGroup]| {
        groups.contains(&NamedGroup::X25519) || groups.contains(&NamedGroup::secp256r1)
    };
    let is_modern = hello
        .cipher_suites()
        .contains(&CipherSuite::TLS13_AES_128_GCM_SHA256)
        && hello
            .signature_schemes()
            .contains(&SignatureScheme::ECDSA_NISTP256_SHA256)
        && hello.named_groups().is_some_and(has_group);
    if is_modern {
        Vintage::Modern
    } else {
        Vintage::Other
    }
}

/// Tries our side of the handshake without sending it, as after an alert it is too late to tunnel.
pub fn can_answer(mut received: &[u8], config: Arc<ServerConfig>) -> Result<(), rustls::Error> {
    let mut trial = ServerConnection::new(config)?;
    while let Ok(1..) = trial.read_tls(&mut received) {
        trial.process_new_packets()?;
    }
    Ok(())
}
