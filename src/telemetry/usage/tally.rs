//! The counts that have not been written yet.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::DashMap;
use foldhash::quality::RandomState;
use jiff::civil::Date;

use crate::acl::User;
use crate::base::clock::LocalTime;

/// Beyond this, as while the disk is full, further counts lose their names and not their sums.
const MAX_TALLIES: usize = 100_000;
pub const OTHERS: &str = "(others)";
pub const NOBODY: &str = "-";

/// Each is a column, and a field of a report's rows. docs/admin.md says what they count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Count {
    Requests,
    Bytes,
    OriginBytes,
    Denied,
    PasswordPrompts,
    Failed,
}

impl Count {
    pub const ALL: &[Self] = &[
        Self::Requests,
        Self::Bytes,
        Self::OriginBytes,
        Self::Denied,
        Self::PasswordPrompts,
        Self::Failed,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Bytes => "bytes",
            Self::OriginBytes => "origin_bytes",
            Self::Denied => "denied",
            Self::PasswordPrompts => "password_prompts",
            Self::Failed => "failed",
        }
    }
}

pub type Counts = [u64; Count::ALL.len()];

/// For whom bytes move.
#[derive(Clone, Copy)]
pub enum Payer {
    Client(IpAddr, Option<User>),
    Prefill,
}

/// One row's counts since they were last taken.
pub struct Tally {
    pub(super) day: Date,
    pub(super) client: Box<str>,
    pub(super) user: &'static str,
    pub(super) host: Box<str>,
    counts: [AtomicU64; Count::ALL.len()],
}

impl Tally {
    pub fn add(&self, count: Count, amount: u64) {
        self.counts[count as usize].fetch_add(amount, Relaxed);
    }

    pub(super) fn read(&self) -> Counts {
        self.counts.each_ref().map(|count| count.load(Relaxed))
    }

    /// These have been written.
    pub(super) fn subtract(&self, written: &Counts) {
        for (count, &amount) in self.counts.iter().zip(written) {
            count.fetch_sub(amount, Relaxed);
        }
    }
}

/// By a hash of their names, whose seed is random.
#[derive(Default)]
pub struct Tallies {
    by_hash: DashMap<u64, Arc<Tally>, foldhash::fast::RandomState>,
    hasher: RandomState,
    length: AtomicUsize,
}

impl Tallies {
    pub fn get(&self, payer: Payer, host: &str, now: LocalTime) -> Arc<Tally> {
        let (address, user) = match payer {
            Payer::Client(address, user) => (Some(address), user.map_or(NOBODY, User::name)),
            Payer::Prefill => (None, NOBODY),
        };
        let hash = self.hasher.hash_one((now.day(), address, user, host));
        if let Some(known) = self.by_hash.get(&hash) {
            return known.clone();
        }
        if self.length.load(Relaxed) >= MAX_TALLIES {
            return self.insert(self.hasher.hash_one(now.day()), now, OTHERS, NOBODY, OTHERS);
        }
        let client = address.map_or_else(|| "(prefill)".to_owned(), |address| address.to_string());
        self.insert(hash, now, &client, user, host)
    }

    fn insert(
        &self,
        hash: u64,
        now: LocalTime,
        client: &str,
        user: &'static str,
        host: &str,
    ) -> Arc<Tally> {
        let new = || {
            self.length.fetch_add(1, Relaxed);
            Arc::new(Tally {
                day: now.date(),
                client: client.into(),
                user,
                host: host.into(),
                counts: Default::default(),
            })
        };
        self.by_hash.entry(hash).or_insert_with(new).clone()
    }

    /// Those with something to write. Any other that no request holds is let go.
    pub fn unwritten(&self) -> Vec<(Arc<Tally>, Counts)> {
        let mut found = Vec::new();
        self.by_hash.retain(|_, tally| {
            // Before the counts are read, so that nobody can add to one that is let go.
            let is_held = Arc::get_mut(tally).is_none();
            let counts = tally.read();
            let has_counts = counts != Counts::default();
            found.extend(has_counts.then(|| (tally.clone(), counts)));
            self.length
                .fetch_sub(usize::from(!is_held && !has_counts), Relaxed);
            is_held || has_counts
        });
        found
    }
}
