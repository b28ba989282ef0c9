//! Notices when the wall clock is set back, by comparing it with the monotonic one.

use std::cell::Cell;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;

use crate::base::traffic::Millis;

/// The two clocks may part by this much before it counts as a step.
const TOLERANCE: Millis = 100;
/// A busy thread then reads one clock, and shares nothing with the others.
const REUSED_FOR: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub struct Reading {
    pub now: Millis,
    /// How far `now` is ahead of the wall clock.
    pub set_back: Millis,
}

impl Reading {
    pub fn wall(self) -> Millis {
        self.now - self.set_back
    }
}

/// The wall clock, read at some moment between two readings of the monotonic one.
#[derive(Clone, Copy)]
struct Sample {
    before: Instant,
    wall: Millis,
    after: Instant,
}

struct Tracker {
    /// The last sample that did not lag.
    anchor: Option<Sample>,
    set_back: Millis,
}

impl Tracker {
    const NEW: Self = Self {
        anchor: None,
        set_back: 0,
    };

    fn observe(&mut self, sample: Sample) -> Reading {
        // The least that it can be, so that a thread which was held up is not taken for a step.
        let expected = self.anchor.map_or(0, |anchor| {
            anchor.wall + sample.before.duration_since(anchor.after).as_millis() as Millis
        });
        let lag = expected.saturating_sub(sample.wall);
        if lag > TOLERANCE {
            self.set_back += lag;
        }
        // A small lag keeps the anchor, so that many of them add up.
        if lag == 0 || lag > TOLERANCE {
            self.anchor = Some(sample);
        }
        Reading {
            now: sample.wall + self.set_back,
            set_back: self.set_back,
        }
    }
}

pub fn read() -> Reading {
    static TRACKER: Mutex<Tracker> = Mutex::new(Tracker::NEW);
    thread_local! {
        static LAST: Cell<Option<(Instant, Reading)>> = const { Cell::new(None) };
    }
    let before = Instant::now();
    if let Some((taken, reading)) = LAST.get()
        && (taken..taken + REUSED_FOR).contains(&before)
    {
        return reading;
    }
    let reading = TRACKER.lock().observe(Sample {
        before,
        wall: millis(SystemTime::now()),
        after: Instant::now(),
    });
    LAST.set(Some((before, reading)));
    reading
}

/// 0 for a time before the epoch.
pub fn millis(time: SystemTime) -> Millis {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_millis() as Millis)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steady time at each second, given the wall clock's.
    fn steady<const N: usize>(walls: [Millis; N]) -> [Millis; N] {
        let mut tracker = Tracker::NEW;
        let mut at = Instant::now();
        walls.map(|wall| {
            at += Duration::from_secs(1);
            let sample = Sample {
                before: at,
                wall,
                after: at,
            };
            tracker.observe(sample).now
        })
    }

    #[test]
    fn time_runs_on_over_a_step_back_and_follows_a_step_forward() {
        assert_eq!(
            steady([9000, 2000, 3000, 50_000]),
            [9000, 10_000, 11_000, 58_000]
        );
    }

    #[test]
    fn steps_too_small_to_notice_add_up() {
        assert_eq!(steady([1000, 1940, 2880]), [1000, 1940, 3000]);
    }

    #[test]
    fn a_thread_held_up_between_its_readings_is_no_step() {
        let mut tracker = Tracker::NEW;
        let start = Instant::now();
        let second = |count| start + Duration::from_secs(count);
        for (before, wall, after) in [(0, 5000, 5), (5, 5000, 9), (9, 9000, 9)] {
            let sample = Sample {
                before: second(before),
                wall,
                after: second(after),
            };
            assert_eq!(tracker.observe(sample).set_back, 0);
        }
    }
}
