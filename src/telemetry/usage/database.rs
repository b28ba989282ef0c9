//! `usage.sqlite`. docs/formats.md describes its tables, which operators may query themselves.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use jiff::civil::Date;
use rusqlite::types::Value;
use rusqlite::{Connection, ErrorCode, params, params_from_iter};

use super::report::{Dimension, Query, Row};
use super::spent::Balance;
use super::tally::{Count, Counts, NOBODY, OTHERS, Tally};
use crate::base::traffic::Id;

const FORMAT: i64 = 1;
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS usage (
        day TEXT NOT NULL, client TEXT NOT NULL, user TEXT NOT NULL, host TEXT NOT NULL,
        requests INTEGER NOT NULL, bytes INTEGER NOT NULL, origin_bytes INTEGER NOT NULL,
        denied INTEGER NOT NULL, password_prompts INTEGER NOT NULL, failed INTEGER NOT NULL,
        PRIMARY KEY (day, client, user, host)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS quotas (
        holder INTEGER PRIMARY KEY, day TEXT NOT NULL, in_day INTEGER NOT NULL, in_month INTEGER NOT NULL
    );";
/// For an operator's own program that is writing.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Database(Connection);

impl Database {
    /// One that is no database is set aside. One of a later release is an error, and is left alone.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let open = || {
            OpenOptions::new()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(path)?;
            Self::prepare(Connection::open(path)?)
        };
        let is_damage = |error: &anyhow::Error| {
            let code = error
                .downcast_ref()
                .and_then(rusqlite::Error::sqlite_error_code);
            matches!(
                code,
                Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt)
            )
        };
        match open() {
            Err(error) if is_damage(&error) => {
                let aside = path.with_added_extension("unreadable");
                tracing::warn!(
                    "{} is set aside as {}: {error}",
                    path.display(),
                    aside.display()
                );
                fs::rename(path, aside)?;
                open()
            }
            opened => opened,
        }
    }

    pub fn in_memory() -> anyhow::Result<Self> {
        Self::prepare(Connection::open_in_memory()?)
    }

    fn prepare(connection: Connection) -> anyhow::Result<Self> {
        connection.busy_timeout(BUSY_TIMEOUT)?;
        let format: i64 = connection.query_row("PRAGMA user_version", [], |row| row.get(0))?;
        ensure!(
            format <= FORMAT,
            "it has format {format}, and this release reads format {FORMAT}"
        );
        // With a write-ahead log, an operator's long query holds up no write.
        connection.execute_batch(&format!(
            "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
             PRAGMA secure_delete = ON; PRAGMA journal_size_limit = 1048576; PRAGMA temp_store = MEMORY;
             {SCHEMA} PRAGMA user_version = {FORMAT};"
        ))?;
        Ok(Self(connection))
    }

    /// All or nothing. If `is_full`, a row that is not there yet goes to the day's others.
    pub fn add(
        &mut self,
        tallies: &[(Arc<Tally>, Counts)],
        balances: &[(Id, Balance)],
        is_full: bool,
    ) -> rusqlite::Result<()> {
        let transaction = self.0.transaction()?;
        let sums = columns(|name| format!("{name} = {name} + excluded.{name}"));
        let mut add = transaction.prepare(&format!(
            "INSERT INTO usage VALUES (?, ?, ?, ?, {}) ON CONFLICT DO UPDATE SET {sums}",
            columns(|_| "?".to_owned())
        ))?;
        let mut find = transaction
            .prepare("SELECT 1 FROM usage WHERE (day, client, user, host) = (?, ?, ?, ?)")?;
        for (tally, counts) in tallies {
            let day = tally.day.to_string();
            let mut names = [&day, &*tally.client, tally.user, &*tally.host];
            if is_full && !find.exists(names)? {
                names = [&day, OTHERS, NOBODY, OTHERS];
            }
            let names = names.map(|name| Value::from(name.to_owned()));
            add.execute(params_from_iter(
                names
                    .into_iter()
                    .chain(counts.map(|it| Value::from(it as i64))),
            ))?;
        }
        drop((add, find));
        for (
            holder,
            Balance {
                day,
                in_day,
                in_month,
            },
        ) in balances
        {
            let values = params![
                holder.0 as i64,
                day.to_string(),
                *in_day as i64,
                *in_month as i64
            ];
            transaction.execute("REPLACE INTO quotas VALUES (?, ?, ?, ?)", values)?;
        }
        transaction.commit()
    }

    pub fn balances(&self) -> rusqlite::Result<Vec<(Id, Balance)>> {
        let mut select = self
            .0
            .prepare("SELECT holder, day, in_day, in_month FROM quotas")?;
        let rows = select.query_map([], |row| {
            let balance = Balance {
                day: row.get::<_, String>(1)?.parse().unwrap_or_default(),
                in_day: row.get::<_, i64>(2)?.max(0) as u64,
                in_month: row.get::<_, i64>(3)?.max(0) as u64,
            };
            Ok((Id(row.get::<_, i64>(0)? as u64), balance))
        })?;
        rows.collect()
    }

    pub fn report(&self, query: &Query) -> rusqlite::Result<Vec<Row>> {
        let mut conditions = String::from("day BETWEEN ? AND ?");
        let mut values = vec![
            query.from.map_or_else(String::new, |day| day.to_string()),
            query.to.unwrap_or(Date::MAX).to_string(),
        ];
        for (dimension, name) in &query.only {
            conditions += &format!(" AND {} = ?", dimension.name());
            values.push(name.clone());
        }
        let order = match (query.order, query.by) {
            (None, Dimension::Day) => String::new(),
            // A browser is asked for a password as a matter of course.
            (Some(Count::Denied), _) => "sum(denied - password_prompts) DESC,".to_owned(),
            (order, _) => format!("sum({}) DESC,", order.unwrap_or(Count::Bytes).name()),
        };
        let mut select = self.0.prepare(&format!(
            "SELECT {}, {} FROM usage WHERE {conditions} GROUP BY 1 ORDER BY {order} 1 LIMIT {}",
            query.by.name(),
            columns(|name| format!("sum({name})")),
            query.limit
        ))?;
        let rows = select.query_map(params_from_iter(values), |row| {
            let mut counts = Counts::default();
            for (index, count) in counts.iter_mut().enumerate() {
                *count = row.get::<_, i64>(index + 1)? as u64;
            }
            Ok(Row {
                name: row.get(0)?,
                counts,
            })
        })?;
        rows.collect()
    }

    /// Removes the days before `first`, and then the oldest until it is within `size`. True if it
    /// is still not, with only today left.
    pub fn trim(&self, first: Date, today: Date, size: u64) -> rusqlite::Result<bool> {
        self.0
            .execute("DELETE FROM usage WHERE day < ?", [first.to_string()])?;
        self.0.execute(
            "DELETE FROM quotas WHERE day < ?",
            [today.first_of_month().to_string()],
        )?;
        let oldest = "DELETE FROM usage WHERE day = (SELECT min(day) FROM usage) AND day < ?";
        while self.size()? > size && self.0.execute(oldest, [today.to_string()])? > 0 {}
        let mut vacuum = self.0.prepare("PRAGMA incremental_vacuum")?;
        let mut steps = vacuum.query([])?;
        while steps.next()?.is_some() {}
        Ok(self.size()? > size)
    }

    fn size(&self) -> rusqlite::Result<u64> {
        let select = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        Ok(self.0.query_row(select, [], |row| row.get::<_, i64>(0))? as u64)
    }

    pub fn forget(&self, is_forgotten: impl Fn(&str) -> bool) -> rusqlite::Result<()> {
        let mut select = self.0.prepare("SELECT DISTINCT client FROM usage")?;
        let clients: Vec<String> = select
            .query_map([], |row| row.get(0))?
            .collect::<Result<_, _>>()?;
        for client in clients.iter().filter(|client| is_forgotten(client)) {
            self.0
                .execute("DELETE FROM usage WHERE client = ?", [client])?;
        }
        self.checkpoint()
    }

    /// After this, the main file alone has everything.
    pub fn checkpoint(&self) -> rusqlite::Result<()> {
        self.0.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
    }
}

/// Something for each count, with commas between.
fn columns(each: impl Fn(&str) -> String) -> String {
    let all: Vec<_> = Count::ALL.iter().map(|count| each(count.name())).collect();
    all.join(", ")
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;
    use crate::base::clock::LocalTime;
    use crate::telemetry::usage::tally::{Payer, Tallies};

    fn add_day(database: &mut Database, day: i8, hosts: std::ops::Range<u32>, is_full: bool) {
        let tallies = Tallies::default();
        for host in hosts {
            let now = LocalTime::of(date(2024, 1, day).into());
            tallies
                .get(Payer::Prefill, &format!("host-{host}.test"), now)
                .add(Count::Bytes, 1);
        }
        database.add(&tallies.unwritten(), &[], is_full).unwrap();
    }

    fn bytes(database: &Database, by: Dimension) -> Vec<(String, u64)> {
        let query = Query {
            by,
            from: None,
            to: None,
            only: Vec::new(),
            order: None,
            limit: 9,
        };
        let rows = database.report(&query).unwrap().into_iter();
        rows.map(|row| (row.name, row.counts[Count::Bytes as usize]))
            .collect()
    }

    #[test]
    fn the_oldest_days_make_room_and_a_day_that_fills_it_keeps_its_sums() {
        let mut database = Database::in_memory().unwrap();
        (1..=4).for_each(|day| add_day(&mut database, day, 0..2000, false));
        let today = date(2024, 1, 4);
        let two_days = database.size().unwrap() * 6 / 10;

        assert_eq!(database.trim(date(2024, 1, 2), today, u64::MAX), Ok(false));
        assert_eq!(bytes(&database, Dimension::Day).len(), 3);
        assert_eq!(database.trim(Date::ZERO, today, two_days), Ok(false));
        assert_eq!(bytes(&database, Dimension::Day).len(), 2);
        assert_eq!(database.trim(Date::ZERO, today, 1), Ok(true));

        add_day(&mut database, 4, 1000..3000, true);
        assert_eq!(
            bytes(&database, Dimension::Day),
            [("2024-01-04".to_owned(), 4000)]
        );
        assert_eq!(
            bytes(&database, Dimension::Host)[0],
            (OTHERS.to_owned(), 1000)
        );
    }
}
