//! This node's own copy of the journal. It tells a purge that is repeated from a new one, and shows
//! which purges the server has lost.
//!
//! Any POST adds one, so the file is appended to, and rewritten only when it is twice too long.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::entry::Notice;
use super::journal::KEPT;
use crate::base::private_file;
use crate::base::traffic::Millis;

const HEADING: &str = "{\"format\":1}";

pub struct Ledger {
    path: PathBuf,
    state: Mutex<State>,
    /// How many notices the file has, or `None` if it must be written afresh. The lock keeps two
    /// saves from overtaking each other.
    in_file: tokio::sync::Mutex<Option<usize>>,
}

#[derive(Default)]
struct State {
    notices: HashMap<u64, Notice>,
    /// When each was made, and its id.
    by_age: BTreeSet<(Millis, u64)>,
    unsaved: BTreeSet<u64>,
}

impl Ledger {
    pub fn load(path: PathBuf) -> Self {
        let mut state = State::default();
        match read(&path) {
            Ok(notices) => notices.into_iter().for_each(|notice| state.add(notice)),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => tracing::warn!(
                "cannot read {}, so its purges cannot be repeated if the shared tier loses them: \
                 {error}",
                path.display()
            ),
        }
        state.unsaved.clear();
        Self {
            path,
            state: Mutex::new(state),
            in_file: None.into(),
        }
    }

    pub fn knows(&self, id: u64) -> bool {
        self.state.lock().notices.contains_key(&id)
    }

    pub fn add(&self, notice: Notice) {
        self.state.lock().add(notice);
    }

    pub fn notices(&self) -> HashMap<u64, Notice> {
        self.state.lock().notices.clone()
    }

    /// The id of the oldest notice, if there may have been older ones.
    pub fn horizon(&self) -> Option<u64> {
        let by_age = &self.state.lock().by_age;
        let (_, id) = by_age.first().filter(|_| by_age.len() >= KEPT)?;
        Some(*id)
    }

    /// A failure is left for the next save to make up for, as the server still has these purges.
    pub async fn save(&self) {
        let mut in_file = self.in_file.lock().await;
        let Some((appending_to, notices)) = self.take_unsaved(*in_file) else {
            return;
        };
        // Until it has succeeded, as half a line would spoil the next.
        *in_file = None;
        let count = appending_to.unwrap_or(0) + notices.len();
        let path = self.path.clone();
        let write = move || match appending_to {
            Some(_) => OpenOptions::new()
                .append(true)
                .open(path)?
                .write_all(lines(&notices).as_bytes()),
            None => {
                private_file::write(&path, format!("{HEADING}\n{}", lines(&notices)).as_bytes())
            }
        };
        match tokio::task::spawn_blocking(write).await {
            Ok(Ok(())) => *in_file = Some(count),
            failure => tracing::debug!(?failure, "the recent purges were not saved"),
        }
    }

    /// What to write, and after how many notices of the file. `None` if nothing is new.
    fn take_unsaved(&self, in_file: Option<usize>) -> Option<(Option<usize>, Vec<Notice>)> {
        let mut state = self.state.lock();
        let unsaved = std::mem::take(&mut state.unsaved);
        if unsaved.is_empty() {
            return None;
        }
        let appending_to = in_file.filter(|&count| count < 2 * KEPT);
        let ids = match appending_to {
            Some(_) => Vec::from_iter(unsaved),
            None => state.by_age.iter().map(|&(_, id)| id).collect(),
        };
        let notices = ids.iter().filter_map(|id| state.notices.get(id).cloned());
        Some((appending_to, notices.collect()))
    }
}

impl State {
    fn add(&mut self, notice: Notice) {
        if self.notices.contains_key(&notice.id) {
            return;
        }
        self.by_age.insert((notice.made, notice.id));
        self.unsaved.insert(notice.id);
        self.notices.insert(notice.id, notice);
        if self.by_age.len() > KEPT
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.notices.remove(&oldest);
            self.unsaved.remove(&oldest);
        }
    }
}

/// A crash may have cut the last line short.
fn read(path: &Path) -> io::Result<Vec<Notice>> {
    let text = fs::read(path)?;
    let mut lines = text.split(|&byte| byte == b'\n');
    if lines.next() != Some(HEADING.as_bytes()) {
        return Err(io::Error::other("it is not of format 1"));
    }
    let notices = lines.filter_map(|line| serde_json::from_slice(line).ok());
    Ok(notices.collect())
}

fn lines(notices: &[Notice]) -> String {
    let lines = notices.iter().flat_map(serde_json::to_string);
    lines.map(|line| line + "\n").collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::scope::Purge;

    fn notice(id: u64) -> Notice {
        Notice {
            id,
            made: 1000 + id,
            purge: Purge::Url("http://a.test/y?token=secret".into()).veiled(),
        }
    }

    #[tokio::test]
    async fn the_file_is_of_format_1_and_outlasts_a_line_that_was_cut_short() {
        let fixture = include_str!("../../../tests/fixtures/recent-purges-v1.json");
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("recent-purges.json");
        fs::write(&path, &fixture[..fixture.len() - 150]).unwrap();

        let ledger = Ledger::load(path.clone());
        assert_eq!(ledger.notices(), [(1, notice(1))].into());
        for id in [2, 3] {
            ledger.add(notice(id));
            ledger.save().await;
        }

        assert_eq!(fs::read_to_string(path).unwrap(), fixture);
    }

    #[tokio::test]
    async fn the_oldest_are_forgotten_and_the_file_is_bounded() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("recent-purges.json");
        let ledger = Ledger::load(path.clone());
        assert_eq!(ledger.horizon(), None);
        let kept = KEPT as u64;
        for round in 0..3 {
            (0..kept).for_each(|id| ledger.add(notice(round * kept + id)));
            ledger.save().await;
        }

        assert_eq!(ledger.horizon(), Some(2 * kept));
        assert_eq!(read(&path).unwrap().len(), KEPT);
    }
}
