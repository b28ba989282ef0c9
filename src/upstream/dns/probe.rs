//! Finds out, without a thread, whether the system's resolver would answer for a host promptly.
//!
//! The name servers are asked what the resolver would ask them. Only the header of a reply is read,
//! and no address is taken from it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::timeout;

use super::search::Search;

const PORT: u16 = 53;
/// A server on the LAN needs far less for its own names.
const PATIENCE: Duration = Duration::from_secs(1);
/// A burst of queries can overflow a server's buffer.
const TRIES: usize = 4;
const HEADER: usize = 12;

#[derive(Debug, PartialEq, Eq)]
enum Reply {
    Found,
    Missing,
}

pub async fn is_answered(search: &Search, host: &str) -> bool {
    for name in search.candidates(host) {
        match ask_in_turn(&search.servers, &name).await {
            Some(Reply::Found) => return true,
            Some(Reply::Missing) => {}
            None => return false,
        }
    }
    true
}

async fn ask_in_turn(servers: &[IpAddr], name: &str) -> Option<Reply> {
    let Some(query) = query(fastrand::u16(..), name) else {
        return Some(Reply::Missing);
    };
    for &server in servers.iter().cycle().take(TRIES) {
        if let Ok(Ok(Some(reply))) = timeout(PATIENCE, ask(server, &query)).await {
            return Some(reply);
        }
    }
    None
}

async fn ask(server: IpAddr, query: &[u8]) -> io::Result<Option<Reply>> {
    let any: IpAddr = match server {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect((server, PORT)).await?;
    socket.send(query).await?;
    let mut header = [0; HEADER];
    let length = socket.recv(&mut header).await?;
    Ok(reply_to(query, &header[..length]))
}

/// For the IPv4 address of a name that ends in a dot (RFC 1035 §4.1). `None` if DNS cannot hold it.
fn query(id: u16, name: &str) -> Option<Vec<u8>> {
    const RECURSION_DESIRED: u16 = 0x0100;
    const TYPE_A_CLASS_IN: [u8; 4] = [0, 1, 0, 1];
    let mut query = [id, RECURSION_DESIRED, 1, 0, 0, 0]
        .map(u16::to_be_bytes)
        .concat();
    for label in name.strip_suffix('.')?.split('.') {
        query.push(
            u8::try_from(label.len())
                .ok()
                .filter(|it| (1..64).contains(it))?,
        );
        query.extend(label.bytes());
    }
    query.push(0);
    query.extend(TYPE_A_CLASS_IN);
    (name.len() < 255).then_some(query)
}

/// `None` also for a server's failure, after which the resolver would try again and wait.
fn reply_to(query: &[u8], reply: &[u8]) -> Option<Reply> {
    const NO_ERROR: u8 = 0;
    const NO_SUCH_NAME: u8 = 3;
    let header: &[u8; HEADER] = reply.first_chunk()?;
    let is_ours = query.starts_with(&header[..2]) && header[2] & 0x80 != 0;
    let has_answers = header[6..8] != [0, 0];
    match header[3] & 0x0f {
        NO_ERROR if is_ours && has_answers => Some(Reply::Found),
        NO_ERROR | NO_SUCH_NAME if is_ours => Some(Reply::Missing),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FOUND: [u8; HEADER] = [0, 7, 0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0];

    #[test]
    fn a_query_holds_only_names_that_dns_can() {
        assert_eq!(
            query(7, "a.bc.").unwrap()[HEADER..],
            *b"\x01a\x02bc\0\0\x01\0\x01"
        );
        for name in ["a..b.".to_owned(), "a".repeat(64) + ".", "a.".repeat(128)] {
            assert_eq!(query(7, &name), None);
        }
    }

    #[test]
    fn a_fuzzed_reply_counts_only_with_the_querys_id() {
        let query = query(7, "a.").unwrap();
        assert_eq!(reply_to(&query, &FOUND), Some(Reply::Found));
        assert_eq!(reply_to(&query, &query), None);
        crate::base::fuzz::fuzz(&[&FOUND], |input| {
            assert!(reply_to(&query, input).is_none() || input.starts_with(&[0, 7]));
        });
    }
}
