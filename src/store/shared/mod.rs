//! The tier that several nodes share, in Redis or Valkey. A URL is a hash with a field for each variant, and purges
//! travel through a journal. While the server is down, this tier holds nothing and costs nothing.

mod journal;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, FromRedisValue, Pipeline, RedisResult};
use tokio::sync::Semaphore;
use xxhash_rust::xxh3::xxh3_64;

use self::journal::{Journal, Place};
use super::object::{Body, Key, Object};
use super::purges::Purge;
use super::record::{self, ObjectDescription};
use super::{MAX_VARIANTS, Store};
use crate::config::sections;
use crate::telemetry::metrics::Metrics;

const RECONNECT_WAIT: Duration = Duration::from_secs(1);
const HEARTBEAT: Duration = Duration::from_secs(1);
const MAX_BYTES_IN_FLIGHT: usize = 64 << 20;
const MAX_UNSENT_PURGES: usize = 4096;
/// A stale object is still worth revalidating.
const KEPT_PAST_LIFETIME_S: u64 = 24 * 3600;

pub struct Shared {
    client: Client,
    settings: sections::Shared,
    journal: Journal,
    connection: ArcSwapOption<MultiplexedConnection>,
    room: Arc<Semaphore>,
    /// Made while the server was down, and sent before it is used again.
    unsent: Mutex<VecDeque<Purge>>,
    metrics: Arc<Metrics>,
}

pub fn client(url: &str) -> anyhow::Result<Client> {
    Client::open(url)
        .map_err(|error| anyhow::anyhow!("shared.url: write it like redis://host:6379 ({error})"))
}

impl Shared {
    pub fn new(
        client: Client,
        settings: sections::Shared,
        data_dir: &Path,
        metrics: Arc<Metrics>,
    ) -> Self {
        let journal = Journal::new(&settings.prefix, data_dir.join("last-purge"));
        let room = Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT));
        Self {
            client,
            settings,
            journal,
            connection: ArcSwapOption::empty(),
            room,
            unsent: Mutex::default(),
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
            Some((
                description
                    .head()
                    .ok()
                    .filter(|head| head.answers(key, request))?,
                body,
            ))
        });
        let (head, body) = variants.max_by_key(|(head, _)| head.freshness.received)?;
        Some(Arc::new(Object {
            head,
            body: Body::Whole(Bytes::copy_from_slice(&body)),
        }))
    }

    pub async fn put(&self, object: &Object, is_purged: impl Fn() -> bool) -> Option<()> {
        let (head, Body::Whole(body)) = (&object.head, &object.body) else {
            return None;
        };
        let _room = self
            .room
            .try_acquire_many(object.footprint().try_into().ok()?)
            .ok()?;
        let mut record = record::encode_front(
            &ObjectDescription::of(head, None),
            body.len(),
            xxh3_64(body),
        );
        record.extend_from_slice(body);
        let (name, seconds) = (
            self.name(&head.key.text),
            head.freshness.lifetime_ms / 1000 + KEPT_PAST_LIFETIME_S,
        );
        let mut commands = redis::pipe();
        commands
            .atomic()
            .hset(&name, head.id().0, record)
            .ignore()
            .expire(&name, seconds as i64)
            .ignore()
            .hlen(&name);
        let (variants,): (usize,) = self.run(&commands).await?;
        if variants > MAX_VARIANTS || is_purged() {
            self.run(redis::pipe().unlink(&name).ignore()).await
        } else {
            Some(())
        }
    }

    pub async fn purge(&self, purge: &Purge) {
        let connection = self.connection.load_full();
        let sent = async {
            self.send_purge(&mut (*connection?).clone(), purge)
                .await
                .ok()
        };
        if sent.await.is_none() {
            self.connection.store(None);
            let mut unsent = self.unsent.lock();
            unsent.truncate(MAX_UNSENT_PURGES - 1);
            unsent.push_front(purge.clone());
        }
    }

    async fn send_purge(
        &self,
        connection: &mut MultiplexedConnection,
        purge: &Purge,
    ) -> RedisResult<()> {
        let mut commands = redis::pipe();
        match purge {
            Purge::Url(url) => drop(commands.unlink(self.name(url)).ignore()),
            Purge::Prefix(prefix) => {
                let escape = |character| {
                    "\\*?[]"
                        .contains(character)
                        .then_some('\\')
                        .into_iter()
                        .chain([character])
                };
                let pattern: String = self
                    .name(prefix)
                    .chars()
                    .flat_map(escape)
                    .chain(['*'])
                    .collect();
                let mut cursor = Some(0_u64);
                while let Some(at) = cursor {
                    let mut scan = redis::cmd("SCAN");
                    scan.arg(at)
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
                    cursor = (next != 0).then_some(next);
                }
            }
        }
        commands
            .add_command(self.journal.add(purge))
            .ignore()
            .exec_async(connection)
            .await
    }

    /// Keeps connected for as long as the process runs, and applies other nodes' purges to `store`.
    pub async fn stay_connected(&self, store: &Store) {
        let mut was_connected = true;
        loop {
            let Err(error) = self.listen(store, &mut was_connected).await;
            self.connection.store(None);
            self.metrics.shared_errors.inc();
            if std::mem::take(&mut was_connected) {
                tracing::warn!(
                    "the shared tier is out of reach, and service goes on without it: {error}"
                );
            }
            tokio::time::sleep(RECONNECT_WAIT).await;
        }
    }

    async fn listen(
        &self,
        store: &Store,
        was_connected: &mut bool,
    ) -> anyhow::Result<std::convert::Infallible> {
        let limit = self.settings.timeout.0;
        let connect = async |patience| {
            let options = AsyncConnectionConfig::new()
                .set_connection_timeout(Some(limit))
                .set_response_timeout(Some(patience));
            self.client
                .get_multiplexed_async_connection_with_config(&options)
                .await
        };
        // Waiting on the journal holds a connection up, so it has one of its own.
        let (connection, mut reading) = (
            connect(limit).await?,
            connect(limit.saturating_add(HEARTBEAT)).await?,
        );
        let mut place = self.journal.resume(&mut reading).await?;
        self.journal.mark(place).await;
        self.catch_up(store, &mut reading, &mut place).await?;
        self.connection.store(Some(Arc::new(connection)));
        tracing::info!("the shared tier is connected");
        *was_connected = true;

        while self.is_connected() {
            self.journal.wait(&mut reading, place, HEARTBEAT).await?;
            self.catch_up(store, &mut reading, &mut place).await?;
        }
        anyhow::bail!("the server failed to answer")
    }

    /// Sends the purges that the other nodes have missed, and applies those that this one has.
    async fn catch_up(
        &self,
        store: &Store,
        connection: &mut MultiplexedConnection,
        place: &mut Place,
    ) -> RedisResult<()> {
        while let Some(purge) = { self.unsent.lock().back().cloned() } {
            self.send_purge(connection, &purge).await?;
            self.unsent.lock().pop_back();
        }
        loop {
            let entries = self.journal.read(connection, *place).await?;
            let Some(&(last, _)) = entries.last() else {
                return Ok(());
            };
            let mut removed = 0;
            for purge in entries.iter().filter_map(|(_, purge)| purge.as_ref()) {
                removed += store.purge_here(purge).await;
            }
            if removed > 0 {
                store.flush().await;
            }
            *place = last;
            self.journal.mark(last).await;
        }
    }

    async fn run<T: FromRedisValue>(&self, commands: &Pipeline) -> Option<T> {
        let mut connection = (*self.connection.load_full()?).clone();
        let note = |error: &redis::RedisError| {
            self.metrics.shared_errors.inc();
            if error.is_io_error() || error.is_timeout() {
                self.connection.store(None);
            }
        };
        commands
            .query_async(&mut connection)
            .await
            .inspect_err(note)
            .ok()
    }

    fn name(&self, key: &str) -> String {
        format!("{}:{}:{key}", self.settings.prefix, record::FORMAT)
    }
}
