//! The header by which a load balancer names the client: HAProxy's PROXY protocol, versions 1 and
//! 2.

use std::io;
use std::net::IpAddr;

use tokio::io::{AsyncRead, AsyncReadExt};

/// Of version 2.
const SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";
/// Of version 1's line, with its CRLF.
const LONGEST_TEXT: usize = 107;

/// Reads the header and no byte more. `None` if the peer speaks for itself, as in a health check.
pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<IpAddr>> {
    let mut start = [0; 12];
    stream.read_exact(&mut start).await?;
    let header = if start == *SIGNATURE {
        let command = stream.read_u8().await?;
        let family = stream.read_u8().await?;
        let mut addresses = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut addresses).await?;
        from_binary(command, family, &addresses)
    } else {
        let mut line = start.to_vec();
        while line.starts_with(b"PROXY ") && !line.ends_with(b"\n") && line.len() < LONGEST_TEXT {
            line.push(stream.read_u8().await?);
        }
        from_text(&line)
    };
    match header.ok_or(io::ErrorKind::InvalidData)? {
        Header::Client(address) => Ok(Some(address.to_canonical())),
        Header::Local => Ok(None),
    }
}

enum Header {
    Client(IpAddr),
    Local,
}

/// Version 2. The source address comes first in `addresses`.
fn from_binary(command: u8, family: u8, addresses: &[u8]) -> Option<Header> {
    const LOCAL: u8 = 0x20;
    const PROXY: u8 = 0x21;
    const UNSPECIFIED: u8 = 0;
    const IPV4: u8 = 1;
    const IPV6: u8 = 2;
    const UNIX: u8 = 3;
    let client = match (command, family >> 4) {
        (PROXY, IPV4) if addresses.len() >= 12 => IpAddr::from(*addresses.first_chunk::<4>()?),
        (PROXY, IPV6) if addresses.len() >= 36 => IpAddr::from(*addresses.first_chunk::<16>()?),
        (LOCAL, _) | (PROXY, UNSPECIFIED | UNIX) => return Some(Header::Local),
        _ => return None,
    };
    Some(Header::Client(client))
}

/// Version 1.
fn from_text(line: &[u8]) -> Option<Header> {
    let line = str::from_utf8(line).ok()?.strip_suffix("\r\n")?;
    let words: Vec<_> = line.split(' ').collect();
    match words[..] {
        ["PROXY", "TCP4" | "TCP6", client, _, _, _] => client.parse().ok().map(Header::Client),
        ["PROXY", "UNKNOWN", ..] => Some(Header::Local),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    /// The client, and the number of bytes left unread.
    fn parse(mut sent: &[u8]) -> Option<(Option<String>, usize)> {
        let client = read(&mut sent).now_or_never().unwrap().ok()?;
        Some((client.map(|client| client.to_string()), sent.len()))
    }

    #[test]
    fn both_versions_name_the_client_and_leave_the_request() {
        let binary = |rest: &[u8]| [SIGNATURE, rest].concat();
        let named = Some((Some("10.1.2.3".to_owned()), 3));

        assert_eq!(parse(b"PROXY TCP4 10.1.2.3 10.0.0.1 5 3128\r\nGET"), named);
        assert_eq!(
            parse(&binary(
                b"\x21\x11\0\x0f\x0a\x01\x02\x03\x0a\0\0\x01\0\x05\x0c\x38\x04\0\0GET"
            )),
            named
        );
        assert_eq!(parse(b"PROXY UNKNOWN\r\nGET"), Some((None, 3)));
        assert_eq!(parse(&binary(b"\x20\0\0\0GET")), Some((None, 3)));
        assert_eq!(parse(&binary(b"\x21\x11\0\x02\x0a\x01GET")), None);
        assert_eq!(parse(b"GET http://a/ HTTP/1.1\r\n\r\n"), None);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_header_is_never_read_past_its_stated_end(command: u8, family: u8, length in 0..60_u8, rest: Vec<u8>) {
            let sent = [SIGNATURE, &[0x20 | command & 3, family, 0, length][..], &rest].concat();
            prop_assert!(parse(&sent).is_none_or(|(_, unread)| unread + usize::from(length) == rest.len()));
        }
    }

    #[test]
    fn fuzzed_headers_are_accepted_only_with_their_signature() {
        let binary = [SIGNATURE, &b"\x21\x21\0\x24"[..], &[1; 40]].concat();
        crate::base::fuzz::fuzz(
            &[
                b"PROXY TCP6 ::1 ::2 5 3128\r\nGET",
                b"PROXY UNKNOWN\r\n",
                &binary,
            ],
            |input| {
                assert!(
                    parse(input).is_none()
                        || input.starts_with(b"PROXY ")
                        || input.starts_with(SIGNATURE)
                );
            },
        );
    }
}
