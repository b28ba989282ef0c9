//! How far this node has followed the journal. It is kept in a file, so that the node catches up
//! after a restart.

use std::fs;
use std::path::PathBuf;

use parking_lot::Mutex;

use super::entry::EntryId;

pub struct Bookmark {
    path: PathBuf,
    place: Mutex<Option<EntryId>>,
}

impl Bookmark {
    pub fn load(path: PathBuf) -> Self {
        let place = fs::read(&path).ok().and_then(|text| EntryId::parse(&text));
        Self {
            path,
            place: Mutex::new(place),
        }
    }

    /// `None` on a new node.
    pub fn get(&self) -> Option<EntryId> {
        *self.place.lock()
    }

    /// If the file cannot be written, some purges are at worst applied twice.
    pub async fn set(&self, place: EntryId) {
        if self.place.lock().replace(place) == Some(place) {
            return;
        }
        let path = self.path.clone();
        let write = move || {
            let temporary = path.with_added_extension("new");
            fs::write(&temporary, place.to_string()).and_then(|()| fs::rename(temporary, path))
        };
        drop(tokio::task::spawn_blocking(write).await);
    }
}
