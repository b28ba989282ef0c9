//! The files of objects that have just been read, kept open with their parsed heads.
//!
//! That spares a hit the opening and the parsing, and none of the checks: every hit still reads the
//! file and tests its checksums.

use std::fs::File;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use crate::base::traffic::Id;
use crate::store::object::Head;

const MAX_FILES: u64 = 4096;
/// They take at most one part in this many of the descriptors, which clients need more.
const PARTS_OF_LIMIT: u64 = 8;
/// With `MAX_FILES`, it bounds the memory.
const LONGEST_HEAD: usize = 2048;

pub struct OpenFile {
    pub file: File,
    /// Of the record that the rest was parsed from.
    pub digest: u64,
    pub head: Head,
    pub is_sliced: bool,
}

struct Kept {
    open: Arc<OpenFile>,
    /// Since the last sweep.
    was_used: bool,
}

/// No file is closed under its lock, as closing a deleted one can wait for the disk.
pub struct OpenFiles {
    kept: Mutex<HashMap<Id, Kept>>,
    capacity: usize,
}

impl OpenFiles {
    pub fn within_descriptor_limit() -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self::new((limit / PARTS_OF_LIMIT).min(MAX_FILES) as usize)
    }

    fn new(capacity: usize) -> Self {
        Self {
            kept: Mutex::default(),
            capacity,
        }
    }

    pub fn get(&self, id: Id) -> Option<Arc<OpenFile>> {
        let mut all = self.kept.lock();
        let kept = all.get_mut(&id)?;
        kept.was_used = true;
        Some(kept.open.clone())
    }

    /// When there is no room, those that are in use stay, and the newcomer is closed.
    pub fn keep(&self, id: Id, open: OpenFile) {
        let Head { key, fields, .. } = &open.head;
        let is_small = key.text.len() + fields.text_length() <= LONGEST_HEAD;
        let mut all = self.kept.lock();
        if is_small && all.len() < self.capacity {
            let kept = Kept {
                open: Arc::new(open),
                was_used: true,
            };
            let _replaced = all.insert(id, kept);
            drop(all);
        }
    }

    /// A deleted file takes up room for as long as it is open.
    pub fn close(&self, id: Id) {
        let _closed = self.kept.lock().remove(&id);
    }

    /// Closes those that have not been used since the last call.
    pub fn sweep(&self) {
        let is_idle = |_: &Id, kept: &mut Kept| !std::mem::take(&mut kept.was_used);
        let _closed: Vec<_> = self.kept.lock().extract_if(is_idle).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::object::example;

    fn open(fields: &str) -> OpenFile {
        OpenFile {
            file: tempfile::tempfile().unwrap(),
            digest: 0,
            head: example("http://a/", fields, "").head,
            is_sliced: false,
        }
    }

    #[test]
    fn only_those_in_use_outlast_two_sweeps() {
        let files = OpenFiles::new(2);
        files.keep(Id(1), open("A: 1"));
        files.keep(Id(2), open("A: 1"));

        files.sweep();
        assert!(files.get(Id(1)).is_some());
        files.sweep();

        assert!(files.get(Id(1)).is_some());
        assert!(files.get(Id(2)).is_none());
    }

    #[test]
    fn their_number_and_their_heads_are_bounded() {
        let files = OpenFiles::new(1);

        files.keep(Id(1), open(&format!("A: {}", "a".repeat(LONGEST_HEAD))));
        files.keep(Id(2), open("A: 1"));
        files.keep(Id(3), open("A: 1"));

        let is_kept = [1, 2, 3].map(|id| files.get(Id(id)).is_some());
        assert_eq!(is_kept, [false, true, false]);
    }
}
