//! Objects whose files could not be deleted, so that a restart does not take them for stored.
//!
//! The list lies outside the cache's own folder, which is the one that has just refused a change.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

use anyhow::Context;

use crate::base::traffic::Id;
use crate::store::list_file;

pub struct Tombstones {
    path: PathBuf,
    ids: BTreeSet<Id>,
    is_saved: bool,
}

impl Tombstones {
    /// Without the list, any file might be a purged object's. So one that cannot be read is an
    /// error.
    pub fn load(path: PathBuf) -> anyhow::Result<Self> {
        let ids = list_file::read(&path).with_context(|| {
            format!(
                "cannot read {}; delete it together with the folder cache",
                path.display()
            )
        })?;
        Ok(Self {
            path,
            ids: ids.into_iter().collect(),
            is_saved: true,
        })
    }

    pub fn ids(&self) -> &BTreeSet<Id> {
        &self.ids
    }

    /// True if it is new.
    pub fn insert(&mut self, id: Id) -> bool {
        let is_new = self.ids.insert(id);
        self.is_saved &= !is_new;
        is_new
    }

    pub fn remove(&mut self, id: Id) {
        self.is_saved &= !self.ids.remove(&id);
    }

    /// Blocks, if there has been a change.
    pub fn save(&mut self) -> io::Result<()> {
        if !self.is_saved {
            list_file::write(&self.path, self.ids.iter().collect())?;
            self.is_saved = true;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_format_1_is_read() {
        let path = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/tests/fixtures/undeleted-v1.json"
        );
        let tombstones = Tombstones::load(path.into()).unwrap();
        assert_eq!(*tombstones.ids(), [Id::of("http://a.test/purged")].into());
    }
}
