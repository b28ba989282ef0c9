//! The recent purges of all nodes, as a stream in the server.

use std::time::Duration;

use redis::Value;

use super::entry::{self, Entry, EntryId};
use super::link::{Failure, Link};
use super::session::Session;
use super::settings::Settings;

/// Entries that the stream holds. A node that is further behind misses the oldest.
pub const KEPT: usize = 20_000;
const READ_AT_ONCE: usize = 1000;

/// XADD for a full server. That refuses whatever takes memory, except from a script which has
/// already written, since it cannot stop one half-way. MAXLEN bounds what this can add.
const ADD_WHEN_FULL: &str = "redis.call('UNLINK', KEYS[2]) \
    return redis.call('XADD', KEYS[1], unpack(ARGV))";

pub struct Journal {
    name: String,
    unused_name: String,
}

/// A run of entries.
pub struct Batch {
    /// Without those that this release cannot read.
    pub entries: Vec<Entry>,
    /// `None` at the end of the journal.
    pub last: Option<EntryId>,
    /// Whether the entry that the run was to follow is still there.
    pub is_joined: bool,
}

/// The journal as a whole.
pub struct Extent {
    pub newest: EntryId,
    /// Entries up to this one may have been dropped to make room.
    pub trimmed: Option<EntryId>,
}

impl Journal {
    pub fn new(settings: &Settings) -> Self {
        Self {
            name: settings.journal_name(),
            unused_name: settings.unused_name(),
        }
    }

    /// Adds an entry for each field, and gives the id of the last.
    pub async fn add(&self, session: &Session, fields: &[[String; 2]]) -> Result<EntryId, Failure> {
        // `~` lets the server trim in whole blocks, and `*` lets it choose the entry's id.
        let options = ["MAXLEN", "~", &KEPT.to_string(), "*"];
        let ids = self.xadd(session, &self.name, &options, fields).await?;
        Ok(ids.last().and_then(id_of).unwrap_or_default())
    }

    /// Fails if [`Self::add`] would, and changes nothing.
    pub async fn probe(&self, session: &Session) -> Result<(), Failure> {
        let fields = [Default::default()];
        self.xadd(session, &self.unused_name, &["NOMKSTREAM", "*"], &fields)
            .await
            .map(drop)
    }

    async fn xadd(
        &self,
        session: &Session,
        name: &str,
        options: &[&str],
        fields: &[[String; 2]],
    ) -> Result<Vec<Value>, Failure> {
        let each_after = |start: &[&str]| {
            let mut commands = redis::pipe();
            for field in fields {
                commands.cmd(start[0]).arg((&start[1..], options, field));
            }
            commands
        };
        match session.ask(&each_after(&["XADD", name])).await {
            Err(Failure::Refused(code)) if code == "OOM" => {
                let script = each_after(&["EVAL", ADD_WHEN_FULL, "2", name, &self.unused_name]);
                session.ask(&script).await.map_err(|failure| match failure {
                    // Scripts may be forbidden, but the trouble is still the memory.
                    Failure::Refused(_) => Failure::Refused(code),
                    other => other,
                })
            }
            added => added,
        }
    }

    /// Its answer is for [`first_id`].
    pub fn ask_for_newest(&self) -> redis::Cmd {
        let mut command = redis::cmd("XREVRANGE");
        command.arg((&self.name, "+", "-", "COUNT", 1));
        command
    }

    pub async fn extent(&self, link: &Link) -> Result<Extent, Failure> {
        let mut commands = redis::pipe();
        commands.cmd("XLEN").arg(&self.name);
        commands.add_command(self.range(EntryId::default(), 1));
        commands.add_command(self.ask_for_newest());
        let (length, oldest, newest): (usize, Value, Value) = link.ask(&commands).await?;
        Ok(Extent {
            newest: first_id(&newest).unwrap_or_default(),
            trimmed: first_id(&oldest).filter(|_| length >= KEPT),
        })
    }

    pub async fn holds(&self, link: &Link, id: EntryId) -> Result<bool, Failure> {
        let (found,) = link
            .ask(redis::pipe().add_command(self.range(id, 1)))
            .await?;
        Ok(first_id(&found) == Some(id))
    }

    /// The next entries after `last_seen`.
    pub async fn read(&self, link: &Link, last_seen: EntryId) -> Result<Batch, Failure> {
        let range = self.range(last_seen, READ_AT_ONCE);
        let (found,) = link.ask(redis::pipe().add_command(range)).await?;
        let later = || entries(&found).filter(|(id, _)| *id > last_seen);
        let decode = |(id, field): (EntryId, &[Value])| match field {
            [Value::BulkString(name), Value::BulkString(value)] => entry::decode(id, name, value),
            _ => None,
        };
        Ok(Batch {
            entries: later().filter_map(decode).collect(),
            last: later().last().map(|(id, _)| id),
            is_joined: last_seen == EntryId::default() || first_id(&found) == Some(last_seen),
        })
    }

    /// Returns once there is an entry after `last_seen`, or `limit` has passed.
    pub async fn wait(
        &self,
        link: &Link,
        last_seen: EntryId,
        limit: Duration,
    ) -> Result<(), Failure> {
        let mut commands = redis::pipe();
        commands
            .cmd("XREAD")
            .arg(("COUNT", 1, "BLOCK", limit.as_millis() as u64))
            .arg(("STREAMS", &self.name, last_seen.to_string()));
        link.ask_patiently(&commands, limit).await
    }

    fn range(&self, from: EntryId, count: usize) -> redis::Cmd {
        let mut command = redis::cmd("XRANGE");
        command.arg((&self.name, from.to_string(), "+", "COUNT", count));
        command
    }
}

pub fn first_id(range: &Value) -> Option<EntryId> {
    entries(range).next().map(|(id, _)| id)
}

fn entries(range: &Value) -> impl Iterator<Item = (EntryId, &[Value])> {
    let entries = range.as_sequence().unwrap_or_default();
    entries.iter().filter_map(|entry| {
        let [id, field] = entry.as_sequence()? else {
            return None;
        };
        Some((id_of(id)?, field.as_sequence().unwrap_or_default()))
    })
}

fn id_of(value: &Value) -> Option<EntryId> {
    match value {
        Value::BulkString(text) => EntryId::parse(text),
        _ => None,
    }
}
