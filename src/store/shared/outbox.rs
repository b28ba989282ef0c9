//! This node's purges, until the server has them.
//!
//! Those that it has missed or refused are kept in a file, or a restart would bring their objects
//! back from it.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::base::traffic::split_url;
use crate::store::list_file;
use crate::store::scope::Purge;

const FORMAT: u32 = 2;
/// Beyond this some are merged into a wider one, as none may be dropped.
const MAX_UNSENT: usize = 4096;

pub struct Outbox {
    path: PathBuf,
    /// The oldest is first.
    unsent: Mutex<Vec<Arc<Unsent>>>,
    /// What the file holds. The lock keeps two saves from overtaking each other.
    saved: tokio::sync::Mutex<Vec<Purge>>,
}

pub struct Unsent {
    /// Lets the other nodes pass it by if it is sent twice.
    pub id: u64,
    pub purge: Purge,
    /// Whoever made it is still seeing to it.
    is_claimed: AtomicBool,
}

/// Leaves the purge to later tries when it is dropped, unless it has been sent.
pub struct Claim(pub Arc<Unsent>);

impl Outbox {
    pub fn load(path: PathBuf) -> Self {
        let saved: Vec<Purge> = list_file::read_up_to(FORMAT, &path).unwrap_or_else(|error| {
            tracing::warn!(
                "cannot read {}, so its purges will not reach the shared tier: {error}",
                path.display()
            );
            Vec::new()
        });
        Self {
            path,
            unsent: Mutex::new(saved.iter().cloned().map(Unsent::new).collect()),
            saved: saved.into(),
        }
    }

    pub fn push(&self, purge: Purge) -> Claim {
        let mut unsent = self.unsent.lock();
        unsent.retain(|earlier| earlier.purge != purge);
        if unsent.len() >= MAX_UNSENT {
            merge_some(&mut unsent);
        }
        let new = Unsent::new(purge);
        new.is_claimed.store(true, SeqCst);
        unsent.push(new.clone());
        Claim(new)
    }

    pub fn covers(&self, key: &str) -> bool {
        let unsent = self.unsent.lock();
        unsent.iter().any(|unsent| unsent.purge.covers(key))
    }

    /// Those whose first try is over.
    pub fn left_over(&self) -> Vec<Arc<Unsent>> {
        let mut unsent = self.unsent.lock().clone();
        unsent.retain(|unsent| !unsent.is_claimed.load(SeqCst));
        unsent
    }

    pub fn note_sent(&self, id: u64) {
        self.unsent.lock().retain(|unsent| unsent.id != id);
    }

    pub async fn save(&self) -> io::Result<()> {
        let mut saved = self.saved.lock().await;
        let current = self.to_save(&saved);
        if current != *saved {
            let path = self.path.clone();
            let entries = current.clone();
            let write = move || list_file::write_as(FORMAT, &path, entries);
            tokio::task::spawn_blocking(write).await??;
            *saved = current;
        }
        Ok(())
    }

    /// A claimed purge is about to be sent, so it counts only if it has taken a saved one's place.
    fn to_save(&self, saved: &[Purge]) -> Vec<Purge> {
        let unsent = self.unsent.lock().clone();
        let due = unsent.iter().filter_map(|unsent| {
            let veiled = unsent.purge.veiled();
            (!unsent.is_claimed.load(SeqCst) || saved.contains(&veiled)).then_some(veiled)
        });
        due.collect()
    }
}

impl Unsent {
    fn new(purge: Purge) -> Arc<Self> {
        Arc::new(Self {
            id: fastrand::u64(..),
            purge,
            is_claimed: AtomicBool::new(false),
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.is_claimed.store(false, SeqCst);
    }
}

/// Replaces the purges of the site that has most by their common prefix, or all of them if no site
/// has two.
fn merge_some(unsent: &mut Vec<Arc<Unsent>>) {
    let mut by_site: HashMap<&str, Vec<&str>> = HashMap::new();
    for stem in unsent.iter().map(|unsent| unsent.purge.stem()) {
        by_site.entry(split_url(stem).0).or_default().push(stem);
    }
    let most = by_site.into_values().max_by_key(Vec::len);
    let prefix = most
        .filter(|stems| stems.len() > 1)
        .and_then(|stems| stems.into_iter().reduce(common_prefix))
        .unwrap_or_default()
        .to_owned();
    unsent.retain(|unsent| !unsent.purge.stem().starts_with(&prefix));
    unsent.push(Unsent::new(Purge::Prefix(prefix)));
}

fn common_prefix<'a>(one: &'a str, other: &'a str) -> &'a str {
    let alike = one.bytes().zip(other.bytes()).take_while(|(a, b)| a == b);
    &one[..one.floor_char_boundary(alike.count())]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fixture(name: &str) -> PathBuf {
        [env!("CARGO_MANIFEST_DIR"), "tests/fixtures", name]
            .iter()
            .collect()
    }

    #[test]
    fn a_file_of_format_1_opens() {
        let expected = [
            Purge::Url("http://a.test/x".into()),
            Purge::Prefix("http://a.test/y?".into()),
        ];
        let outbox = Outbox::load(fixture("unsent-purges-v1.json"));
        assert_eq!(outbox.to_save(&[]), expected);
    }

    #[tokio::test]
    async fn the_file_is_of_format_2_and_is_exact_without_holding_a_query() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("unsent-purges.json");
        let outbox = Outbox::load(path.clone());
        outbox.push(Purge::Url("http://a.test/x".into()));
        outbox.push(Purge::Url("http://a.test/y?token=secret".into()));
        outbox.save().await.unwrap();

        for path in [path, fixture("unsent-purges-v2.json")] {
            assert!(!std::fs::read_to_string(&path).unwrap().contains("secret"));
            let outbox = Outbox::load(path);
            let covered = ["x", "y?token=secret", "y?other"]
                .map(|end| outbox.covers(&format!("http://a.test/{end}")));
            assert_eq!(covered, [true, true, false]);
        }
    }

    #[test]
    fn too_many_purges_are_widened_and_none_is_dropped() {
        let outbox = Outbox::load(fixture("none"));
        let url = |number| format!("http://a.test/items/{number}");
        outbox.push(Purge::Url("http://b.test/x".into()));
        (0..=MAX_UNSENT).for_each(|number| drop(outbox.push(Purge::Url(url(number)))));

        assert!(outbox.left_over().len() <= MAX_UNSENT);
        assert!((0..=MAX_UNSENT).all(|number| outbox.covers(&url(number))));
        let covered = ["b.test/x", "b.test/y", "a.test/other"]
            .map(|end| outbox.covers(&format!("http://{end}")));
        assert_eq!(covered, [true, false, false]);
    }
}
