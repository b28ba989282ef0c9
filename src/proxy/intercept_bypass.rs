//! The clients that have refused our certificate for a host, and until when they are tunnelled to
//! it.
//!
//! A program that pins its certificates then fails once, and works when it tries again.

use std::net::IpAddr;

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::base::traffic::{Id, Millis};

const MAX_ENTRIES: usize = 4096;

pub struct InterceptBypass(Mutex<LruCache<(IpAddr, Id), Millis>>);

impl Default for InterceptBypass {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_ENTRIES)))
    }
}

impl InterceptBypass {
    pub fn insert(&self, client: IpAddr, host: &str, until: Millis) {
        self.0.lock().insert((client, Id::of(host)), until);
    }

    pub fn contains(&self, client: IpAddr, host: &str, now: Millis) -> bool {
        let mut entries = self.0.lock();
        entries
            .get(&(client, Id::of(host)))
            .is_some_and(|&until| now < until)
    }
}
