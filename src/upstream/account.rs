//! Whom a request's bytes from origins are charged to, and the rates and quotas that bind it.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::acl::{Denied, Limit, Principal, Terms};
use crate::base::clock::LocalTime;
use crate::base::traffic::Id;
use crate::base::units::Size;
use crate::link::Bucket;
use crate::telemetry::usage::{Count, Payer, Spent, Tally, Usage};

const MAX_BUCKETS: usize = 65_536;
/// A limited transfer moves in pieces of a twentieth of a second, so that those who share a rate
/// take turns.
const PIECES_A_SECOND: f64 = 20.0;

pub struct Accounts {
    usage: Arc<Usage>,
    buckets: Mutex<LruCache<Id, Arc<Mutex<Bucket>>>>,
}

#[derive(Clone, Default)]
pub struct Account {
    pub tally: Option<Arc<Tally>>,
    pub allowances: Option<Allowances>,
}

/// One holder's part in each limit. Never empty.
#[derive(Clone)]
pub struct Allowances(Arc<[Allowance]>);

struct Allowance {
    limit: Arc<Limit>,
    bucket: Option<Arc<Mutex<Bucket>>>,
    spent: Option<Arc<Spent>>,
}

impl Accounts {
    pub fn new(usage: Arc<Usage>) -> Self {
        let buckets = Mutex::new(LruCache::new(MAX_BUCKETS));
        Self { usage, buckets }
    }

    pub fn open(&self, client: Principal, host: &str, terms: &Terms, now: LocalTime) -> Account {
        Account {
            tally: self
                .usage
                .tally(Payer::Client(client.address, client.user), host, now),
            allowances: self.allowances(client, terms),
        }
    }

    pub fn open_for_prefill(&self, host: &str) -> Account {
        Account {
            tally: self.usage.tally(Payer::Prefill, host, LocalTime::now()),
            allowances: None,
        }
    }

    pub fn allowances(&self, client: Principal, terms: &Terms) -> Option<Allowances> {
        let allowance = |limit: &Arc<Limit>| {
            let holder = limit.holder(client);
            let bucket = |_| {
                let mut buckets = self.buckets.lock();
                let bucket = buckets.get(&holder).cloned().unwrap_or_default();
                buckets.insert(holder, bucket.clone());
                bucket
            };
            Allowance {
                bucket: limit.rate.map(bucket),
                spent: limit
                    .daily_quota
                    .or(limit.monthly_quota)
                    .map(|_| self.usage.spent_by(holder)),
                limit: limit.clone(),
            }
        };
        (!terms.limits.is_empty()).then(|| Allowances(terms.limits.iter().map(allowance).collect()))
    }
}

impl Account {
    pub fn charge(&self, bytes: usize) {
        if let Some(tally) = &self.tally {
            tally.add(Count::OriginBytes, bytes as u64);
        }
        if let Some(Allowances(all)) = &self.allowances {
            let today = LocalTime::now().date();
            all.iter()
                .flat_map(|it| &it.spent)
                .for_each(|spent| spent.add(bytes as u64, today));
        }
    }
}

impl Allowances {
    pub fn check_quotas(&self) -> Result<(), Denied> {
        for Allowance { limit, spent, .. } in self.0.iter() {
            let Some(spent) = spent else { continue };
            let balance = spent.balance(LocalTime::now().date());
            let is_reached =
                |quota: Option<Size>, bytes| quota.is_some_and(|quota| bytes >= quota.0);
            if is_reached(limit.monthly_quota, balance.in_month) {
                return Err(Denied::MonthlyQuota(limit.label.clone()));
            }
            if is_reached(limit.daily_quota, balance.in_day) {
                return Err(Denied::DailyQuota(limit.label.clone()));
            }
        }
        Ok(())
    }

    /// The most that is to be moved at once.
    pub fn piece(&self) -> usize {
        let rates = self.0.iter().filter_map(|it| it.limit.rate);
        let sizes = rates.map(|rate| (rate.bytes_per_second() / PIECES_A_SECOND) as usize);
        sizes.fold(256 << 10, usize::min).max(512)
    }

    /// How long these bytes have to wait.
    pub fn take(&self, bytes: usize) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        let now = START.elapsed().as_secs_f64();
        let wait = |it: &Allowance| {
            Some(
                it.bucket
                    .as_ref()?
                    .lock()
                    .take(bytes, it.limit.rate?.bytes_per_second(), now),
            )
        };
        Duration::from_secs_f64(self.0.iter().filter_map(wait).fold(0.0, f64::max))
    }
}
