//! On whose behalf the proxy acts.

use std::collections::BTreeSet;
use std::net::IpAddr;

use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Principal {
    pub address: IpAddr,
    /// A program on this machine. It could dial any port and address itself, so the proxy lets it.
    pub is_trusted: bool,
    /// Who has signed in.
    pub user: Option<User>,
}

/// A name from the password file. Each is kept for the life of the process, so that a principal
/// costs nothing to copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct User(&'static str);

impl User {
    /// Never for a name that only a client has given.
    pub fn named(name: &str) -> Self {
        static NAMES: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
        let mut names = NAMES.lock();
        let kept = names
            .get(name)
            .copied()
            .unwrap_or_else(|| String::from(name).leak());
        names.insert(kept);
        Self(kept)
    }

    pub fn name(self) -> &'static str {
        self.0
    }
}
