//! The recent purges of all nodes, as a stream in the server. Each node keeps its place in a file,
//! so that it catches up after a restart or a lost connection.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{RedisResult, Value};

use crate::store::purges::Purge;

/// Entries that the stream holds. A node that is further behind misses the oldest.
const KEPT: usize = 20_000;
const READ_AT_ONCE: usize = 256;

pub struct Journal {
    name: String,
    /// Tells this process's own entries from the others'.
    node: u64,
    bookmark: PathBuf,
}

/// An entry's id: the server's clock, and a count within that millisecond.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryId(u64, u64);

/// A run of entries.
pub struct Batch {
    /// Without those that this process made, or cannot read.
    pub purges: Vec<Purge>,
    pub last: EntryId,
}

impl Journal {
    pub fn new(prefix: &str, bookmark: PathBuf) -> Self {
        Self {
            name: format!("{prefix}:purges"),
            node: fastrand::u64(..),
            bookmark,
        }
    }

    pub fn add(&self, purge: &Purge) -> redis::Cmd {
        let mut command = redis::cmd("XADD");
        command
            .arg(&self.name)
            // `~` lets the server trim in whole blocks, and `*` lets it choose the entry's id.
            .arg(("MAXLEN", "~", KEPT, "*", "purge"));
        command.arg(serde_json::json!([self.node, purge]).to_string());
        command
    }

    /// Where to go on from. A new node has nothing to catch up on.
    pub async fn resume(&self, connection: &mut MultiplexedConnection) -> RedisResult<EntryId> {
        let last = redis::cmd("XREVRANGE")
            .arg((&self.name, "+", "-", "COUNT", 1))
            .query_async(connection)
            .await?;
        let newest = entries(&last).next().map(|(id, _)| id).unwrap_or_default();
        let path = self.bookmark.clone();
        let saved =
            tokio::task::spawn_blocking(|| EntryId::parse(&std::fs::read(path).ok()?)).await;
        Ok(match saved.ok().flatten() {
            // The server has lost the stream, and all that is in this one is news.
            Some(saved) if saved > newest => EntryId::default(),
            saved => saved.unwrap_or(newest),
        })
    }

    /// The next entries after `last_seen`. `None` if there are none.
    pub async fn read(
        &self,
        connection: &mut MultiplexedConnection,
        last_seen: EntryId,
    ) -> RedisResult<Option<Batch>> {
        let range = (
            &self.name,
            // The parenthesis leaves out that entry itself.
            format!("({last_seen}"),
            "+",
            "COUNT",
            READ_AT_ONCE,
        );
        let found = redis::cmd("XRANGE")
            .arg(range)
            .query_async(connection)
            .await?;
        let others_purge = |(_, message)| {
            let (node, purge): (u64, Purge) = serde_json::from_slice(message).ok()?;
            (node != self.node).then_some(purge)
        };
        let purges = entries(&found).filter_map(others_purge).collect();
        Ok(entries(&found)
            .last()
            .map(|(last, _)| Batch { purges, last }))
    }

    /// Returns once there is an entry after `last_seen`, or `limit` has passed.
    pub async fn wait(
        &self,
        connection: &mut MultiplexedConnection,
        last_seen: EntryId,
        limit: Duration,
    ) -> RedisResult<()> {
        let arguments = (
            "COUNT",
            1,
            "BLOCK",
            limit.as_millis() as u64,
            "STREAMS",
            &self.name,
            last_seen.to_string(),
        );
        redis::cmd("XREAD")
            .arg(arguments)
            .exec_async(connection)
            .await
    }

    /// If this fails, some purges are at worst applied twice.
    pub async fn mark(&self, last_seen: EntryId) {
        let path = self.bookmark.clone();
        let write = move || {
            let temporary = path.with_added_extension("new");
            std::fs::write(&temporary, last_seen.to_string())
                .and_then(|()| std::fs::rename(temporary, path))
        };
        drop(tokio::task::spawn_blocking(write).await);
    }
}

fn entries(answer: &Value) -> impl Iterator<Item = (EntryId, &[u8])> {
    answer
        .as_sequence()
        .unwrap_or_default()
        .iter()
        .filter_map(|entry| {
            let [Value::BulkString(id), fields] = entry.as_sequence()? else {
                return None;
            };
            let message = match fields.as_sequence() {
                Some([_, Value::BulkString(message)]) => message.as_slice(),
                _ => &[],
            };
            Some((EntryId::parse(id)?, message))
        })
}

impl EntryId {
    fn parse(text: &[u8]) -> Option<Self> {
        let (time, count) = str::from_utf8(text).ok()?.split_once('-')?;
        Some(Self(time.parse().ok()?, count.parse().ok()?))
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}-{}", self.0, self.1)
    }
}
