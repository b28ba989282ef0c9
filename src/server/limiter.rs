//! Counts each client's connections.
//!
//! A client without any has no entry, so the limit on all connections bounds the map.

use std::net::IpAddr;

use dashmap::DashMap;

#[derive(Default)]
pub struct ConnectionLimiter(DashMap<IpAddr, usize, foldhash::fast::RandomState>);

/// One connection, counted until this is dropped.
pub struct Counted<'a> {
    limiter: &'a ConnectionLimiter,
    client: IpAddr,
    /// How many the client had when it came, this one included.
    pub number: usize,
}

impl ConnectionLimiter {
    pub fn count(&self, client: IpAddr) -> Counted<'_> {
        let mut count = self.0.entry(client).or_default();
        *count += 1;
        Counted {
            limiter: self,
            client,
            number: *count,
        }
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.limiter.0.remove_if_mut(&self.client, |_, count| {
            debug_assert!(*count > 0);
            *count -= 1;
            *count == 0
        });
    }
}
