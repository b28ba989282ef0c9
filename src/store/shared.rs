//! The tier that several nodes share, in Redis or Valkey. A URL is a hash with a field for each variant, and purges
//! travel over a channel. While the server is down, this tier holds nothing and costs nothing.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use futures_util::StreamExt;
use http::HeaderMap;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, FromRedisValue, Pipeline, RedisResult};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use super::object::{Body, Key, Object};
use super::purges::Purge;
use super::record::{self, ObjectDescription};
use super::{MAX_VARIANTS, Store};
use crate::config::sections;
use crate::metrics::Metrics;

const RECONNECT_WAIT: Duration = Duration::from_secs(1);
const HEARTBEAT: Duration = Duration::from_secs(5);
const MAX_BYTES_IN_FLIGHT: usize = 64 << 20;
const MAX_UNSENT_PURGES: usize = 4096;
/// A stale object is still worth revalidating.
const KEPT_PAST_LIFETIME_S: u64 = 24 * 3600;

pub struct Shared {
    client: Client,
    settings: sections::Shared,
    node: u64,
    connection: ArcSwapOption<MultiplexedConnection>,
    room: Arc<Semaphore>,
    /// Made while the server was down, and sent before it is used again.
    unsent: Mutex<VecDeque<Purge>>,
    metrics: Arc<Metrics>,
}

pub fn client(url: &str) -> anyhow::Result<Client> {
    Client::open(url).map_err(|error| anyhow::anyhow!("shared.url: write it like redis://host:6379 ({error})"))
}

impl Shared {
    pub fn new(client: Client, settings: sections::Shared, metrics: Arc<Metrics>) -> Self {
        let (node, room) = (fastrand::u64(..), Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT)));
        Self { client, settings, node, connection: ArcSwapOption::empty(), room, unsent: Mutex::default(), metrics }
    }

    pub fn is_connected(&self) -> bool {
        self.connection.load().is_some()
    }

    pub async fn find(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Object>> {
        let (records,): (Vec<Bytes>,) = self.run(redis::pipe().hvals(self.name(&key.text))).await?;
        let variants = records.iter().filter_map(|record| {
            let (description, body) = record::decode::<ObjectDescription>(record).ok()?;
            Some((description.head().ok().filter(|head| head.answers(key, request))?, body))
        });
        let (head, body) = variants.max_by_key(|(head, _)| head.freshness.received)?;
        Some(Arc::new(Object { head, body: Body::Whole(Bytes::copy_from_slice(&body)) }))
    }

    pub async fn put(&self, object: &Object, is_purged: impl Fn() -> bool) -> Option<()> {
        let (head, Body::Whole(body)) = (&object.head, &object.body) else { return None };
        let _room = self.room.try_acquire_many(object.footprint().try_into().ok()?).ok()?;
        let mut record = record::encode_front(&ObjectDescription::of(head, None), body.len(), xxh3_64(body));
        record.extend_from_slice(body);
        let (name, seconds) = (self.name(&head.key.text), head.freshness.lifetime_ms / 1000 + KEPT_PAST_LIFETIME_S);
        let mut commands = redis::pipe();
        commands.atomic().hset(&name, head.id().0, record).ignore().expire(&name, seconds as i64).ignore().hlen(&name);
        let (variants,): (usize,) = self.run(&commands).await?;
        if variants > MAX_VARIANTS || is_purged() {
            self.run(redis::pipe().unlink(&name).ignore()).await
        } else {
            Some(())
        }
    }

    pub async fn purge(&self, purge: &Purge) {
        let connection = self.connection.load_full();
        let sent = async { self.send_purge(&mut (*connection?).clone(), purge).await.ok() };
        if sent.await.is_none() {
            self.connection.store(None);
            let mut unsent = self.unsent.lock();
            unsent.truncate(MAX_UNSENT_PURGES - 1);
            unsent.push_front(purge.clone());
        }
    }

    async fn send_purge(&self, connection: &mut MultiplexedConnection, purge: &Purge) -> RedisResult<()> {
        let mut commands = redis::pipe();
        match purge {
            Purge::Url(url) => drop(commands.unlink(self.name(url)).ignore()),
            Purge::Prefix(prefix) => {
                let escape = |character| "\\*?[]".contains(character).then_some('\\').into_iter().chain([character]);
                let pattern: String = self.name(prefix).chars().flat_map(escape).chain(['*']).collect();
                let mut cursor = Some(0_u64);
                while let Some(at) = cursor {
                    let mut scan = redis::cmd("SCAN");
                    scan.arg(at).arg("MATCH").arg(&pattern).arg("COUNT").arg(1000);
                    let (next, names): (u64, Vec<Vec<u8>>) = scan.query_async(connection).await?;
                    if !names.is_empty() {
                        redis::cmd("UNLINK").arg(names).exec_async(connection).await?;
                    }
                    cursor = (next != 0).then_some(next);
                }
            }
        }
        let message = serde_json::json!([self.node, purge]).to_string();
        commands.publish(self.channel(), message).ignore().exec_async(connection).await
    }

    /// Keeps connected for as long as the process runs, and applies other nodes' purges to `store`.
    pub async fn stay_connected(&self, store: &Store) {
        let mut was_connected = true;
        loop {
            let Err(error) = self.listen(store, &mut was_connected).await;
            self.connection.store(None);
            self.metrics.shared_errors.inc();
            if std::mem::take(&mut was_connected) {
                tracing::warn!("the shared tier is out of reach, and service goes on without it: {error}");
            }
            tokio::time::sleep(RECONNECT_WAIT).await;
        }
    }

    async fn listen(&self, store: &Store, was_connected: &mut bool) -> anyhow::Result<std::convert::Infallible> {
        let limit = self.settings.timeout.0;
        let mut subscriber = timeout(limit, self.client.get_async_pubsub()).await??;
        timeout(limit, subscriber.subscribe(self.channel())).await??;
        let options =
            AsyncConnectionConfig::new().set_connection_timeout(Some(limit)).set_response_timeout(Some(limit));
        let mut connection = self.client.get_multiplexed_async_connection_with_config(&options).await?;
        while let Some(purge) = { self.unsent.lock().back().cloned() } {
            self.send_purge(&mut connection, &purge).await?;
            self.unsent.lock().pop_back();
        }
        self.connection.store(Some(Arc::new(connection)));
        tracing::info!("the shared tier is connected");
        *was_connected = true;

        let mut messages = subscriber.into_on_message();
        loop {
            match timeout(HEARTBEAT, messages.next()).await {
                Ok(Some(message)) => {
                    let parsed = serde_json::from_slice::<(u64, Purge)>(message.get_payload_bytes());
                    if let Some((_, purge)) = parsed.ok().filter(|(node, _)| *node != self.node) {
                        store.purge_here(&purge).await;
                    }
                }
                Ok(None) => anyhow::bail!("the server closed the connection"),
                Err(_) => drop(self.run::<()>(redis::pipe().cmd("PING").ignore()).await),
            }
            anyhow::ensure!(self.is_connected(), "the server failed to answer");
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
        commands.query_async(&mut connection).await.inspect_err(note).ok()
    }

    fn name(&self, key: &str) -> String {
        format!("{}:{}:{key}", self.settings.prefix, record::FORMAT)
    }

    fn channel(&self) -> String {
        format!("{}:purge", self.settings.prefix)
    }
}
