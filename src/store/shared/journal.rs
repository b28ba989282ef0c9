//! The recent purges of all nodes, as a stream in the server. Each node keeps its place in a file, so that it
//! catches up after a restart or a lost connection.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{RedisResult, Value};

use crate::store::Purge;

const KEPT: usize = 20_000;
const READ_AT_ONCE: usize = 256;

pub struct Journal {
    name: String,
    node: u64,
    bookmark: PathBuf,
}

/// An entry's id: the server's clock, and a count within that millisecond.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place(u64, u64);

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
            .arg(("MAXLEN", "~", KEPT, "*", "purge"));
        command.arg(serde_json::json!([self.node, purge]).to_string());
        command
    }

    /// Where to go on from. A new node has nothing to catch up on.
    pub async fn resume(&self, connection: &mut MultiplexedConnection) -> RedisResult<Place> {
        let last = redis::cmd("XREVRANGE")
            .arg((&self.name, "+", "-", "COUNT", 1))
            .query_async(connection)
            .await?;
        let newest = entries(&last)
            .next()
            .map(|(place, _)| place)
            .unwrap_or_default();
        let path = self.bookmark.clone();
        let saved = tokio::task::spawn_blocking(|| Place::parse(&std::fs::read(path).ok()?)).await;
        Ok(match saved.ok().flatten() {
            // The server has lost the stream, and all that is in this one is news.
            Some(saved) if saved > newest => Place::default(),
            saved => saved.unwrap_or(newest),
        })
    }

    /// The next entries after `place`. One has no purge if this process made it, or cannot read it.
    pub async fn read(
        &self,
        connection: &mut MultiplexedConnection,
        place: Place,
    ) -> RedisResult<Vec<(Place, Option<Purge>)>> {
        let range = (&self.name, format!("({place}"), "+", "COUNT", READ_AT_ONCE);
        let found = redis::cmd("XRANGE")
            .arg(range)
            .query_async(connection)
            .await?;
        let others_purge = |message| {
            serde_json::from_slice::<(u64, Purge)>(message)
                .ok()
                .filter(|(node, _)| *node != self.node)
                .map(|sent| sent.1)
        };
        Ok(entries(&found)
            .map(|(place, message)| (place, others_purge(message)))
            .collect())
    }

    /// Returns once there is an entry after `place`, or `limit` has passed.
    pub async fn wait(
        &self,
        connection: &mut MultiplexedConnection,
        place: Place,
        limit: Duration,
    ) -> RedisResult<()> {
        let arguments = (
            "COUNT",
            1,
            "BLOCK",
            limit.as_millis() as u64,
            "STREAMS",
            &self.name,
            place.to_string(),
        );
        redis::cmd("XREAD")
            .arg(arguments)
            .exec_async(connection)
            .await
    }

    /// If this fails, some purges are at worst applied twice.
    pub async fn mark(&self, place: Place) {
        let path = self.bookmark.clone();
        let write = move || {
            let temporary = path.with_added_extension("new");
            std::fs::write(&temporary, place.to_string())
                .and_then(|()| std::fs::rename(temporary, path))
        };
        drop(tokio::task::spawn_blocking(write).await);
    }
}

fn entries(answer: &Value) -> impl Iterator<Item = (Place, &[u8])> {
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
            Some((Place::parse(id)?, message))
        })
}

impl Place {
    fn parse(text: &[u8]) -> Option<Self> {
        let (time, count) = str::from_utf8(text).ok()?.split_once('-')?;
        Some(Self(time.parse().ok()?, count.parse().ok()?))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}-{}", self.0, self.1)
    }
}
