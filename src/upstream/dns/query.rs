//! One blocking call of the system's resolver.

use std::net::IpAddr;

use dns_lookup::{AddrInfoHints, LookupErrorKind, SockType, getaddrinfo};

const MAX_ADDRESSES: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// One address at least.
    Found(Vec<IpAddr>),
    /// A server has said that there is none.
    Missing,
    /// No server has said anything, as when the link is down.
    Unavailable,
    /// The lookup has panicked.
    Fault,
}

pub fn ask_system(host: &str) -> Outcome {
    let hints = AddrInfoHints {
        socktype: SockType::Stream.into(),
        ..AddrInfoHints::default()
    };
    match getaddrinfo(Some(host), None, Some(hints)) {
        Ok(found) => {
            let found = found.flatten().take(MAX_ADDRESSES);
            let addresses: Vec<_> = found.map(|it| it.sockaddr.ip()).collect();
            if addresses.is_empty() {
                return Outcome::Missing;
            }
            Outcome::Found(addresses)
        }
        Err(error) => match error.kind() {
            LookupErrorKind::NoName | LookupErrorKind::NoData => Outcome::Missing,
            _ => Outcome::Unavailable,
        },
    }
}
