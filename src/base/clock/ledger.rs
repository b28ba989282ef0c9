//! Keeps count across runs of how far the clock has been set back, so that a time which was written
//! down still tells an age.
//!
//! A time is written by the wall clock, which other nodes and releases understand. With it goes a
//! [`Mark`] of the count so far. Whatever the count has grown by since is added to the age.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::steady::{self, Reading};
use crate::base::private_file;
use crate::base::traffic::Millis;

const FORMAT: u32 = 1;
const LARGEST_FILE: u64 = 4096;
/// Counted for a step of unknown size. No lifetime is longer.
const UNKNOWN_STEP: Millis = (1 << 32) * 1000;
/// How far ahead a time may be and still be believed, as two nodes' clocks never quite agree.
const LEEWAY: Millis = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// Random. It tells one data directory's count from another's.
    id: u32,
    set_back_ms: Millis,
}

/// The count without this run's own steps.
static CARRIED: Mutex<Mark> = Mutex::new(Mark {
    id: 0,
    set_back_ms: 0,
});

impl Mark {
    fn plus(self, step: Millis) -> Self {
        Self {
            set_back_ms: self.set_back_ms.saturating_add(step),
            ..self
        }
    }

    /// `self` is what this run began with.
    fn restore(self, wall: Millis, mark: Option<Mark>, reading: Reading) -> Restored {
        let carried = i128::from(self.set_back_ms);
        let shift = match mark {
            Some(mark) if mark.id == self.id => i128::from(mark.set_back_ms) - carried,
            // Another node's, whose clock is taken to agree with ours as it is now.
            Some(_) => i128::from(reading.set_back),
            None => -carried,
        };
        let time = i128::from(wall) + shift;
        let is_ahead = time > i128::from(reading.now + LEEWAY);
        let time = if is_ahead {
            -i128::from(UNKNOWN_STEP)
        } else {
            time
        };
        Restored {
            time: time.clamp(0, reading.now.into()) as Millis,
            older_by: (-time).clamp(0, UNKNOWN_STEP.into()) as Millis,
            shows_unseen_step: is_ahead && mark.is_none_or(|mark| mark.id == self.id),
        }
    }
}

pub struct Restored {
    /// Comparable with `clock::now`, and never after it.
    pub time: Millis,
    /// For a time before the epoch, or an unknown one. `time` is then 0.
    pub older_by: Millis,
    /// If this node wrote it, the clock has been set back without the count's knowledge.
    pub shows_unseen_step: bool,
}

/// A reading of `clock::now`, as it is written down.
pub fn stamp(time: Millis) -> (Millis, Mark) {
    let set_back = steady::read().set_back.min(time);
    (time - set_back, CARRIED.lock().plus(set_back))
}

/// The reverse of [`stamp`].
pub fn restore(wall: Millis, mark: Option<Mark>) -> Restored {
    let carried = *CARRIED.lock();
    carried.restore(wall, mark, steady::read())
}

/// All that has been written down so far is of unknown age, even once the clock has caught up.
pub fn distrust_earlier_times() {
    let mut carried = CARRIED.lock();
    *carried = carried.plus(UNKNOWN_STEP);
    tracing::warn!(
        "the clock is behind that of an earlier run, so what is stored will be revalidated"
    );
}

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    clock: Mark,
    /// By the wall clock.
    saved_at: Millis,
}

/// The file that carries the count from run to run.
pub struct Ledger {
    path: PathBuf,
    /// At the last try to save it.
    saved: Mutex<Option<Mark>>,
}

impl Ledger {
    /// To be called before any time is stamped or restored. Without a usable file, the count begins
    /// anew.
    pub fn open(data_dir: &Path) -> Self {
        let path = data_dir.join("clock.json");
        match read(&path) {
            Some(saved) => {
                *CARRIED.lock() = saved.clock;
                // Nothing tells how long the proxy was stopped, and so how large the step was.
                if steady::read().wall().saturating_add(LEEWAY) < saved.saved_at {
                    distrust_earlier_times();
                }
            }
            None => CARRIED.lock().id = fastrand::u32(1..),
        }
        Self {
            path,
            saved: Mutex::new(None),
        }
    }

    pub fn has_changed(&self) -> bool {
        self.saved
            .try_lock()
            .is_some_and(|saved| *saved != Some(count()))
    }

    /// Blocks.
    pub fn save(&self) -> io::Result<()> {
        let mut saved = self.saved.lock();
        let contents = Saved {
            format: FORMAT,
            clock: *saved.insert(count()),
            saved_at: steady::read().wall(),
        };
        private_file::write(&self.path, &serde_json::to_vec(&contents)?)
    }
}

fn count() -> Mark {
    CARRIED.lock().plus(steady::read().set_back)
}

fn read(path: &Path) -> Option<Saved> {
    let file = io::BufReader::new(File::open(path).ok()?.take(LARGEST_FILE));
    let saved: Saved = serde_json::from_reader(file).ok()?;
    (saved.format == FORMAT).then_some(saved)
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn mark(id: u32, set_back_ms: Millis) -> Mark {
        Mark { id, set_back_ms }
    }

    #[test]
    fn an_age_includes_every_step_back_since_the_time_was_written() {
        // The wall clock shows 50,000. Earlier runs saw steps of 7,000, and this one of 3,000.
        let reading = Reading {
            now: 53_000,
            set_back: 3000,
        };
        for (wall, written, age) in [
            (49_000, Some(mark(1, 10_000)), 1000),
            (49_000, Some(mark(1, 7000)), 4000),
            (49_000, Some(mark(1, 0)), 11_000),
            (49_000, None, 11_000),
            (1000, None, 59_000),
            (49_000, Some(mark(2, 500)), 1000),
            (50_500, Some(mark(2, 0)), 0),
            (60_000, Some(mark(2, 0)), 53_000 + UNKNOWN_STEP),
            (u64::MAX, Some(mark(1, u64::MAX)), 53_000 + UNKNOWN_STEP),
        ] {
            let restored = mark(1, 7000).restore(wall, written, reading);
            assert_eq!(
                reading.now - restored.time + restored.older_by,
                age,
                "{wall} {written:?}"
            );
        }
    }

    #[test]
    fn a_file_of_format_1_is_read() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/clock-v1.json");
        assert_eq!(read(Path::new(path)).unwrap().clock, mark(7, 3_600_000));
    }
}
