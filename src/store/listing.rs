//! Lists the downloads and packages in this node, without reading a file.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::tiers::Store;

const INDEX_TIMEOUT: Duration = Duration::from_secs(240);

/// By key.
pub type Listing = BTreeMap<Arc<str>, Holding>;

/// How much of a body is here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    pub bytes: u64,
    pub is_complete: bool,
}

impl Store {
    /// Of a URL's variants, one is counted. Just after a start it waits for the disk's index.
    pub async fn list(self: &Arc<Self>) -> Listing {
        if let Some(disk) = &self.disk {
            _ = timeout(INDEX_TIMEOUT, disk.indexed.cancelled()).await;
        }
        let store = self.clone();
        spawn_blocking(move || store.list_now())
            .await
            .unwrap_or_default()
    }

    fn list_now(&self) -> Listing {
        let mut listing = Listing::new();
        for (listed, sliced) in self.disk.iter().flat_map(|disk| disk.listed()) {
            let content = sliced.as_ref().map(|sliced| &sliced.content);
            let holding = Holding {
                bytes: content.map_or(listed.whole_length, |content| content.bytes_held()),
                is_complete: content.is_none_or(|content| content.is_complete()),
            };
            listing.insert(listed.key.clone(), holding);
        }
        for table in [&self.memory.table, &self.filling] {
            let ids = table.ids_where(None, |object| object.head.is_listed());
            for object in ids.into_iter().filter_map(|id| table.get(id)) {
                let holding = Holding {
                    bytes: object.bytes_held(),
                    is_complete: object.is_complete(),
                };
                listing.insert(object.head.key.text.clone(), holding);
            }
        }
        listing
    }
}
