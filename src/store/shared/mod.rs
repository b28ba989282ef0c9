//! The tier that several nodes share, in Redis or Valkey. A URL is a hash with a field for each
//! variant, and purges travel through a journal.
//!
//! While the server is down, this tier holds nothing and costs nothing. It is used again only once
//! the purges that either side has missed are done.

mod journal;
mod outbox;

use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::HeaderMap;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, FromRedisValue, Pipeline, RedisResult};
use tokio::sync::Semaphore;
use xxhash_rust::xxh3::xxh3_64;

use self::journal::{EntryId, Journal};
use self::outbox::Outbox;
use super::object::{Body, Key, MAX_VARIANTS, Object};
use super::purges::Purge;
use super::record::{self, ObjectDescription};
use crate::config::sections;
use crate::telemetry::metrics::Metrics;

const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
/// The longest wait on the journal, so that a server which has gone silent is noticed.
const HEARTBEAT: Duration = Duration::from_secs(1);
const MAX_BYTES_IN_FLIGHT: usize = 64 << 20;
/// A stale object is still worth revalidating.
const KEPT_PAST_LIFETIME_S: u64 = 24 * 3600;

pub struct Settings {
    client: Client,
    prefix: String,
    timeout: Duration,
}

impl Settings {
    /// `None` where there is no shared tier.
    pub fn new(section: &sections::Shared) -> anyhow::Result<Option<Self>> {
        let Some(url) = &section.url else {
            return Ok(None);
        };
        let client = Client::open(url.as_str()).map_err(|error| {
            anyhow::anyhow!("shared.url: write it like redis://host:6379 ({error})")
        })?;
        Ok(Some(Self {
            client,
            prefix: section.prefix.clone(),
            timeout: section.timeout.0,
        }))
    }
}

pub struct Shared {
    settings: Settings,
    journal: Journal,
    outbox: Outbox,
    /// `None` while the server is out of reach, and until the purges have caught up.
    connection: ArcSwapOption<MultiplexedConnection>,
    /// One permit for each byte on its way to the server.
    room: Semaphore,
    metrics: Arc<Metrics>,
}

impl Shared {
    pub fn new(settings: Settings, data_dir: &Path, metrics: Arc<Metrics>) -> Self {
        Self {
            journal: Journal::new(&settings.prefix, data_dir.join("last-purge")),
            outbox: Outbox::load(data_dir.join("unsent-purges.json")),
            settings,
            connection: ArcSwapOption::empty(),
            room: Semaphore::new(MAX_BYTES_IN_FLIGHT),
            metrics,
        }
    }

    pub fn is_connected(&self) -> bool {
        self.connection.load().is_some()
    }

    pub async fn find(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Object>> {
        let (records,): (Vec<Bytes>,) = self.run(redis::pipe().hvals(self.name(&key.text))).await?;
        let variants = records.iter().filter_map(|record| {
            let (description, body) = record::decode::<ObjectDescription>(record).ok()?;
            let head = description.head().ok()?;
            head.answers(key, request).then_some((head, body))
        });
        let (head, body) = variants.max_by_key(|(head, _)| head.freshness.received)?;
        // A copy, so that the object does not keep the other variants alive.
        Some(Arc::new(Object {
            head,
            body: Body::Whole(Bytes::copy_from_slice(&body)),
        }))
    }

    /// Shares an object if it is whole and there is room. `is_purged` is asked once it is there, as
    /// a purge may have overtaken it.
    pub async fn put(&self, object: &Object, is_purged: impl Fn() -> bool) {
        let Object {
            head,
            body: Body::Whole(body),
        } = object
        else {
            return;
        };
        let size = object.footprint().try_into().unwrap_or(u32::MAX);
        let Ok(_room) = self.room.try_acquire_many(size) else {
            return;
        };
        let mut record = record::encode_front(
            &ObjectDescription::of(head, None),
            body.len(),
            xxh3_64(body),
        );
        record.extend_from_slice(body);
        let name = self.name(&head.key.text);
        let seconds = head.freshness.lifetime_ms / 1000 + KEPT_PAST_LIFETIME_S;

        let mut commands = redis::pipe();
        commands
            .atomic()
            .hset(&name, head.id().0, record)
            .ignore()
            .expire(&name, seconds as i64)
            .ignore()
            .hlen(&name);
        // A hash has no order to tell its oldest variant by, so one with too many starts afresh.
        if let Some((variants,)) = self.run::<(usize,)>(&commands).await
            && (variants > MAX_VARIANTS || is_purged())
        {
            self.run::<()>(redis::pipe().unlink(&name).ignore()).await;
        }
    }

    pub async fn purge(&self, purge: &Purge) {
        let is_sent = match self.connection.load_full() {
            Some(connection) => self
                .send_purge(&mut (*connection).clone(), purge)
                .await
                .is_ok(),
            None => false,
        };
        if !is_sent {
            self.connection.store(None);
            self.outbox.push(purge.clone());
        }
    }

    /// Makes the purges that the server has not had outlast this process.
    pub async fn save_unsent(&self) -> io::Result<()> {
        self.outbox.save().await
    }

    async fn send_purge(
        &self,
        connection: &mut MultiplexedConnection,
        purge: &Purge,
    ) -> RedisResult<()> {
        let mut commands = redis::pipe();
        match purge {
            Purge::Url(url) => _ = commands.unlink(self.name(url)).ignore(),
            Purge::Prefix(prefix) => unlink_prefix(connection, &self.name(prefix)).await?,
        }
        commands
            .add_command(self.journal.add(purge))
            .ignore()
            .exec_async(connection)
            .await
    }

    /// Keeps connected for as long as the process runs, and gives other nodes' purges to `apply`.
    /// Its place in the journal moves on only once that has returned.
    pub async fn stay_connected<F: Future<Output = ()>>(&self, apply: impl Fn(Vec<Purge>) -> F) {
        let mut has_warned = false;
        loop {
            let Err(error) = self.listen(&apply, &mut has_warned).await;
            self.connection.store(None);
            self.metrics.shared_errors.inc();
            if !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(
                    "the shared tier is out of reach, and service goes on without it: {error}"
                );
            }
            // Nobody waits for the purge that a POST causes, so it is saved here.
            _ = self.outbox.save().await;
            tokio::time::sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn listen<F: Future<Output = ()>>(
        &self,
        apply: &impl Fn(Vec<Purge>) -> F,
        has_warned: &mut bool,
    ) -> anyhow::Result<Infallible> {
        let limit = self.settings.timeout;
        let connection = self.connect(limit).await?;
        // Waiting on the journal holds a connection up, so it has one of its own.
        let mut reading = self.connect(limit.saturating_add(HEARTBEAT)).await?;
        let mut last_seen = self.journal.resume(&mut reading).await?;
        self.journal.mark(last_seen).await;
        self.catch_up(apply, &mut reading, &mut last_seen).await?;
        self.connection.store(Some(Arc::new(connection)));
        tracing::info!("the shared tier is connected");
        *has_warned = false;

        while self.is_connected() {
            self.journal
                .wait(&mut reading, last_seen, HEARTBEAT)
                .await?;
            self.catch_up(apply, &mut reading, &mut last_seen).await?;
        }
        anyhow::bail!("the server failed to answer")
    }

    async fn connect(&self, response_timeout: Duration) -> RedisResult<MultiplexedConnection> {
        let options = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.settings.timeout))
            .set_response_timeout(Some(response_timeout));
        self.settings
            .client
            .get_multiplexed_async_connection_with_config(&options)
            .await
    }

    /// Sends the purges that the other nodes have missed, and applies those that this one has.
    async fn catch_up<F: Future<Output = ()>>(
        &self,
        apply: &impl Fn(Vec<Purge>) -> F,
        connection: &mut MultiplexedConnection,
        last_seen: &mut EntryId,
    ) -> RedisResult<()> {
        while let Some(purge) = self.outbox.oldest() {
            self.send_purge(connection, &purge).await?;
            self.outbox.note_sent(&purge);
        }
        _ = self.outbox.save().await;
        while let Some(batch) = self.journal.read(connection, *last_seen).await? {
            apply(batch.purges).await;
            *last_seen = batch.last;
            self.journal.mark(batch.last).await;
        }
        Ok(())
    }

    /// `None` if the server is out of reach or refuses, either of which is only a miss.
    async fn run<T: FromRedisValue>(&self, commands: &Pipeline) -> Option<T> {
        let mut connection = (*self.connection.load_full()?).clone();
        match commands.query_async(&mut connection).await {
            Ok(answer) => Some(answer),
            Err(error) => {
                // The kind alone, as the server's own words may quote a key with its query.
                tracing::debug!(kind = ?error.kind(), "the shared tier has failed");
                self.metrics.shared_errors.inc();
                if error.is_io_error() || error.is_timeout() {
                    self.connection.store(None);
                }
                None
            }
        }
    }

    fn name(&self, key: &str) -> String {
        format!("{}:{}:{key}", self.settings.prefix, record::FORMAT)
    }
}

async fn unlink_prefix(connection: &mut MultiplexedConnection, prefix: &str) -> RedisResult<()> {
    // MATCH takes a glob, and a URL may hold its special characters.
    let mut pattern = String::new();
    for character in prefix.chars() {
        if "\\*?[]".contains(character) {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    pattern.push('*');

    let mut cursor = 0;
    loop {
        let mut scan = redis::cmd("SCAN");
        scan.arg(cursor)
            .arg("MATCH")
            .arg(&pattern)
            .arg("COUNT")
            .arg(1000);
        let (next, names): (u64, Vec<Vec<u8>>) = scan.query_async(connection).await?;
        if !names.is_empty() {
            redis::cmd("UNLINK")
                .arg(names)
                .exec_async(connection)
                .await?;
        }
        if next == 0 {
            return Ok(());
        }
        cursor = next;
    }
}
