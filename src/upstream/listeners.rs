//! The proxy's own addresses, which it must never dial.
//!
//! Through the admin port a client would pass for this machine, and the proxy port would loop.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use crate::acl::{Denied, reaches};

#[derive(Clone, Copy, Debug)]
pub struct Listeners {
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
    pub transparent: Option<SocketAddr>,
}

impl Listeners {
    pub(super) fn is_proxy(&self, address: SocketAddr) -> bool {
        reaches(self.proxy, address, is_local)
    }

    pub(super) fn refuse_own(&self, address: SocketAddr) -> Result<(), Denied> {
        let mut all = [self.proxy, self.admin].into_iter().chain(self.transparent);
        if all.any(|own| reaches(own, address, is_local)) {
            return Err(Denied::OwnListener);
        }
        Ok(())
    }
}

/// Only an address of this machine can be bound, and the list of those may change at any time.
fn is_local(address: IpAddr) -> bool {
    address.is_loopback() || UdpSocket::bind((address, 0)).is_ok()
}
