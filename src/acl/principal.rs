//! On whose behalf the proxy acts.

use std::net::IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Principal {
    pub address: IpAddr,
    /// A program on this machine. It could dial any port and address itself, so the proxy lets it.
    pub is_trusted: bool,
}
