//! Purges that were made while the server was out of reach.
//!
//! They are sent before the server is used again, and are kept in a file meanwhile, or a restart
//! would bring their objects back from it.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;

use parking_lot::Mutex;

use crate::store::list_file;
use crate::store::purges::Purge;

/// Beyond this the oldest are lost, and their objects stay in the server until they expire.
const MAX_UNSENT: usize = 4096;

pub struct Outbox {
    path: PathBuf,
    /// The oldest is first.
    unsent: Mutex<VecDeque<Purge>>,
    /// What the file holds. The lock keeps two saves from overtaking each other.
    saved: tokio::sync::Mutex<Vec<Purge>>,
}

impl Outbox {
    pub fn load(path: PathBuf) -> Self {
        let saved: Vec<Purge> = list_file::read(&path).unwrap_or_else(|error| {
            tracing::warn!(
                "cannot read {}, so its purges will not reach the shared tier: {error}",
                path.display()
            );
            Vec::new()
        });
        Self {
            path,
            unsent: Mutex::new(saved.iter().cloned().collect()),
            saved: saved.into(),
        }
    }

    pub fn push(&self, purge: Purge) {
        let mut unsent = self.unsent.lock();
        if unsent.len() >= MAX_UNSENT {
            unsent.pop_front();
        }
        unsent.push_back(purge);
    }

    pub fn oldest(&self) -> Option<Purge> {
        self.unsent.lock().front().cloned()
    }

    /// It may have been pushed out of a full queue while it was being sent.
    pub fn note_sent(&self, purge: &Purge) {
        self.unsent.lock().pop_front_if(|oldest| oldest == purge);
    }

    pub async fn save(&self) -> io::Result<()> {
        let mut saved = self.saved.lock().await;
        let current: Vec<_> = self.unsent.lock().iter().map(without_query).collect();
        if current != *saved {
            let path = self.path.clone();
            let entries = current.clone();
            tokio::task::spawn_blocking(move || list_file::write(&path, entries)).await??;
            *saved = current;
        }
        Ok(())
    }
}

/// A query may be a secret, so the file has a wider purge in its place.
fn without_query(purge: &Purge) -> Purge {
    let (Purge::Url(text) | Purge::Prefix(text)) = purge;
    match text.find('?') {
        Some(mark) => Purge::Prefix(text[..=mark].to_owned()),
        None => purge.clone(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_file_is_of_format_1_and_holds_no_query() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("unsent-purges.json");
        let outbox = Outbox::load(path.clone());
        outbox.push(Purge::Url("http://a.test/x".into()));
        outbox.push(Purge::Url("http://a.test/y?token=secret".into()));
        outbox.save().await.unwrap();

        let fixture = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/fixtures/unsent-purges-v1.json"
        );
        for path in [path, fixture.into()] {
            let expected = [
                Purge::Url("http://a.test/x".into()),
                Purge::Prefix("http://a.test/y?".into()),
            ];
            assert_eq!(*Outbox::load(path).unsent.lock(), expected);
        }
    }
}
