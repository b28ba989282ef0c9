//! Deletes purged objects from the server.
//!
//! A full server still deletes, but not inside a transaction, so there is none here.

use super::link::Failure;
use super::lost::LostPurges;
use super::session::Session;
use super::settings::{SINCE, Settings};
use crate::base::traffic::Millis;
use crate::store::scope::Purge;

const SCANNED_AT_ONCE: usize = 1000;

pub async fn covered(session: &Session, settings: &Settings, purge: &Purge) -> Result<(), Failure> {
    if let Purge::Url(url) = purge {
        return unlink(session, settings, std::slice::from_ref(url)).await;
    }
    // The server keeps the arguments of slow commands, so it is not told the query.
    let mut scan = Scan::new(session, settings, purge.veiled().stem());
    while let Some(mut keys) = scan.next().await? {
        keys.retain(|key| purge.covers(key));
        unlink(session, settings, &keys).await?;
    }
    Ok(())
}

/// In one pass for all the purges, and sparing what has been stored since.
pub async fn returned(
    session: &Session,
    settings: &Settings,
    lost: &LostPurges,
) -> Result<(), Failure> {
    let mut scan = Scan::new(session, settings, "");
    while let Some(mut keys) = scan.next().await? {
        keys.retain(|key| lost.cover(key, None));
        if keys.is_empty() {
            continue;
        }
        let mut commands = redis::pipe();
        for key in &keys {
            commands.hget(settings.object_name(key), SINCE);
        }
        // Whatever is not a time counts as none, so that one odd key cannot stop the rest.
        let times: Vec<redis::Value> = session.ask(commands.ignore_errors()).await?;
        let mut times = times.into_iter().map(redis::from_redis_value::<Millis>);
        keys.retain(|key| lost.cover(key, times.next().and_then(Result::ok)));
        unlink(session, settings, &keys).await?;
    }
    Ok(())
}

/// Fails if deleting would, and changes nothing.
pub fn probe(settings: &Settings) -> redis::Pipeline {
    let mut commands = redis::pipe();
    commands.unlink(settings.unused_name());
    commands
}

async fn unlink(session: &Session, settings: &Settings, keys: &[String]) -> Result<(), Failure> {
    if keys.is_empty() {
        return Ok(());
    }
    let names: Vec<_> = keys.iter().map(|key| settings.object_name(key)).collect();
    session.ask(redis::pipe().unlink(names)).await
}

/// The keys of the server's objects that have some prefix.
struct Scan<'a> {
    session: &'a Session,
    pattern: String,
    /// What a name has before the key.
    name_start: String,
    /// `None` at the end.
    cursor: Option<u64>,
}

impl<'a> Scan<'a> {
    fn new(session: &'a Session, settings: &Settings, prefix: &str) -> Self {
        // MATCH takes a glob, and a URL may hold its special characters.
        let mut pattern = String::new();
        for character in settings.object_name(prefix).chars() {
            if "\\*?[]".contains(character) {
                pattern.push('\\');
            }
            pattern.push(character);
        }
        pattern.push('*');
        Self {
            session,
            pattern,
            name_start: settings.object_name(""),
            cursor: Some(0),
        }
    }

    async fn next(&mut self) -> Result<Option<Vec<String>>, Failure> {
        let Some(cursor) = self.cursor else {
            return Ok(None);
        };
        let mut commands = redis::pipe();
        commands
            .cmd("SCAN")
            .arg((cursor, "MATCH", &self.pattern, "COUNT", SCANNED_AT_ONCE));
        let ((next, names),): ((u64, Vec<Vec<u8>>),) = self.session.ask(&commands).await?;
        self.cursor = (next != 0).then_some(next);
        let keys = names
            .iter()
            .filter_map(|name| str::from_utf8(name).ok()?.strip_prefix(&self.name_start));
        Ok(Some(keys.map(str::to_owned).collect()))
    }
}
