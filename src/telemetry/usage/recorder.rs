//! Gives requests their counters, and moves those to the database.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::HashMap;
use jiff::civil::Date;
use parking_lot::Mutex;

use super::database::Database;
use super::report::{Query, Row};
use super::spent::{Balance, Spent};
use super::tally::{Payer, Tallies, Tally};
use crate::base::clock::LocalTime;
use crate::base::traffic::Id;
use crate::config::Config;
use crate::config::values::{Network, any_contains};
use crate::telemetry::health::Health;

/// A crash loses no more than this.
const WRITE_EVERY: Duration = Duration::from_secs(2);
/// Beyond this, all newcomers share one quota.
const MAX_HOLDERS: usize = 200_000;

pub struct Settings {
    /// Zero if nothing is recorded.
    days: i64,
    size: u64,
    excluded: Vec<Network>,
}

impl Settings {
    pub fn new(config: &Config) -> Self {
        Self {
            days: config.usage.keep.0.as_secs().div_ceil(24 * 3600) as i64,
            size: config.usage.size.0,
            excluded: config.log.exclude.clone(),
        }
    }
}

pub struct Usage {
    settings: ArcSwap<Settings>,
    tallies: Tallies,
    quotas: Mutex<HashMap<Id, Arc<Spent>>>,
    writer: Mutex<Writer>,
    must_forget: AtomicBool,
}

struct Writer {
    database: Database,
    is_full: bool,
    trimmed_on: Option<Date>,
}

impl Usage {
    /// Without a file that it can use, it keeps the figures in memory.
    pub fn start(
        settings: Settings,
        data_dir: &Path,
        health: &Health,
    ) -> anyhow::Result<Arc<Self>> {
        let path = data_dir.join("usage.sqlite");
        let opened =
            Database::open(&path).and_then(|database| Ok((database.balances()?, database)));
        let (balances, database) = opened.or_else(|error| {
            tracing::warn!(
                "usage and quotas will not outlast a stop, as {} cannot be used: {error:#}",
                path.display()
            );
            anyhow::Ok((Vec::new(), Database::in_memory()?))
        })?;
        let restored = balances
            .into_iter()
            .map(|(holder, balance)| (holder, Arc::new(Spent::restored(balance))));
        let usage = Arc::new(Self {
            settings: ArcSwap::from_pointee(settings),
            tallies: Tallies::default(),
            quotas: Mutex::new(restored.collect()),
            writer: Mutex::new(Writer {
                database,
                is_full: false,
                trimmed_on: None,
            }),
            must_forget: AtomicBool::new(true),
        });
        let writing = usage.clone();
        health.spawn("usage", move || writing.keep_writing())?;
        Ok(usage)
    }

    pub fn reconfigure(&self, settings: Settings) {
        self.settings.store(Arc::new(settings));
        self.must_forget.store(true, Relaxed);
    }

    /// `None` for what is not recorded.
    pub fn tally(&self, payer: Payer, host: &str, now: LocalTime) -> Option<Arc<Tally>> {
        let settings = self.settings.load();
        let is_excluded =
            matches!(payer, Payer::Client(address, _) if any_contains(&settings.excluded, address));
        let host = host.trim_end_matches('.');
        (settings.days > 0 && !is_excluded).then(|| self.tallies.get(payer, host, now))
    }

    pub fn spent_by(&self, holder: Id) -> Arc<Spent> {
        let mut quotas = self.quotas.lock();
        let has_room = quotas.len() < MAX_HOLDERS || quotas.contains_key(&holder);
        quotas
            .entry(if has_room { holder } else { Id(0) })
            .or_default()
            .clone()
    }

    /// Blocks.
    pub fn report(&self, query: &Query) -> anyhow::Result<Vec<Row>> {
        let mut writer = self.writer.lock();
        self.write(&mut writer)?;
        Ok(writer.database.report(query)?)
    }

    /// Blocks.
    pub fn finish(&self) {
        let mut writer = self.writer.lock();
        if let Err(error) = self
            .write(&mut writer)
            .and_then(|()| writer.database.checkpoint())
        {
            tracing::warn!("the last of the usage is lost: {error}");
        }
    }

    fn keep_writing(&self) {
        let mut was_failing = false;
        loop {
            std::thread::sleep(WRITE_EVERY);
            let written = self.write(&mut self.writer.lock());
            if let Err(error) = &written
                && !was_failing
            {
                tracing::warn!("cannot write usage.sqlite, so the figures wait in memory: {error}");
            }
            was_failing = written.is_err();
        }
    }

    fn write(&self, writer: &mut Writer) -> rusqlite::Result<()> {
        let settings = self.settings.load_full();
        let is_excluded = |client: &str| {
            client
                .parse()
                .is_ok_and(|it| any_contains(&settings.excluded, it))
        };
        let now = LocalTime::now();
        let today = now.date();

        // A request may have begun before its client was excluded.
        let (dropped, tallies): (Vec<_>, _) = self
            .tallies
            .unwritten()
            .into_iter()
            .partition(|(tally, _)| is_excluded(&tally.client));
        dropped
            .iter()
            .for_each(|(tally, counts)| tally.subtract(counts));
        let balances = self.unwritten_balances(today);
        let has_news = !tallies.is_empty() || !balances.is_empty();
        if has_news {
            writer.database.add(&tallies, &balances, writer.is_full)?;
            tallies
                .iter()
                .for_each(|(tally, counts)| tally.subtract(counts));
            for (holder, balance) in balances {
                self.spent_by(holder).note_written(balance);
            }
        }

        let must_forget = self.must_forget.swap(false, Relaxed);
        if must_forget && !settings.excluded.is_empty() {
            let forgotten = writer.database.forget(is_excluded);
            forgotten.inspect_err(|_| self.must_forget.store(true, Relaxed))?;
        }
        if has_news || must_forget || writer.trimmed_on != Some(today) {
            // With recording off, what was recorded stays.
            let kept = if settings.days > 0 {
                settings.days
            } else {
                now.day()
            };
            let first = LocalTime(now.0 - (kept - 1).min(now.day()) * 24 * 60).date();
            writer.is_full = writer.database.trim(first, today, settings.size)?;
            writer.trimmed_on = Some(today);
        }
        Ok(())
    }

    /// Also lets go of the holders that have spent nothing this month.
    fn unwritten_balances(&self, today: Date) -> Vec<(Id, Balance)> {
        let mut quotas = self.quotas.lock();
        quotas.retain(|_, spent| Arc::strong_count(spent) > 1 || spent.balance(today).in_month > 0);
        let all = quotas.iter();
        all.filter_map(|(&holder, spent)| Some((holder, spent.unwritten()?)))
            .collect()
    }
}
