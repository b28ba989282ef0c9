//! What one connection's streams are doing, and from that: whether it takes another, and how far
//! the origin may send ahead of their readers. It has no I/O, and reads no clock.
//!
//! The window starts small, as a paused download holds all of it in memory. It grows when a reader
//! takes half of it within a round trip, which shows that the window is what limits the rate. h2
//! has one setting for all streams, so each is charged for the largest that it has had, and those
//! charges never exceed [`WINDOW_BUDGET`].

use std::time::{Duration, Instant};

use foldhash::HashMap;

pub const FIRST_WINDOW: u32 = 512 << 10;
/// Enough for 100 Mbit/s over a geostationary satellite.
const LARGEST_WINDOW: u32 = 16 << 20;
/// For all streams together, beyond the first window of each.
const WINDOW_BUDGET: u64 = 24 << 20;
/// On a shorter path, a client's socket buffers swallow the first megabytes faster than the origin
/// can send them, even if the client reads nothing.
const SHORT_PATH: Duration = Duration::from_millis(30);
const SWALLOWED: u64 = 8 << 20;

const MAX_STREAMS: usize = 128;
/// Uploads that fit in the connection window which every origin begins with (§6.9.2) cannot hold
/// each other up, whatever it leaves unread.
const SHARED_UPLOAD_BYTES: u64 = 60 << 10;
const PAUSED_AFTER: Duration = Duration::from_secs(1);
/// More paused streams than this leave too little of the budget for a new download.
const MAX_PAUSED: usize = 2;
/// A connection that has left a request without any sign of life for this long may be dead.
const SUSPECT_AFTER: Duration = Duration::from_secs(5);

/// How much of the window that all uploads share a request may use up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UploadSize(u64);

impl UploadSize {
    pub const NONE: Self = Self(0);

    pub fn of(length: Option<u64>) -> Self {
        Self(length.unwrap_or(u64::MAX))
    }

    /// Whether it shares a connection with no other upload.
    pub fn is_large(self) -> bool {
        self.0 > SHARED_UPLOAD_BYTES
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StreamKey(u64);

pub struct Ledger {
    streams: HashMap<StreamKey, Stream>,
    opened: u64,
    window: u32,
    /// The shortest seen.
    round_trip: Duration,
    last_heard: Instant,
}

struct Stream {
    upload: UploadSize,
    awaits: Awaits,
    /// The largest window that it has had.
    granted: u32,
    received: u64,
    /// When the reader began on the present half of a window, and how much it has taken since.
    lap: Option<(Instant, u64)>,
}

#[derive(Clone, Copy)]
enum Awaits {
    Head { since: Instant },
    Origin,
    Reader { since: Instant },
}

impl Ledger {
    pub fn new(round_trip: Duration, now: Instant) -> Self {
        Self {
            streams: HashMap::default(),
            opened: 0,
            window: FIRST_WINDOW,
            round_trip,
            last_heard: now,
        }
    }

    /// What SETTINGS_INITIAL_WINDOW_SIZE is to be.
    pub fn window(&self) -> u32 {
        self.window
    }

    pub fn len(&self) -> usize {
        self.streams.len()
    }

    pub fn silent_for(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.last_heard)
    }

    /// Whether a new request would neither wait for the others nor hold them up. `limit` is the
    /// origin's on streams.
    pub fn has_room(&self, upload: UploadSize, limit: usize, now: Instant) -> bool {
        let mut paused = 0;
        let mut uploading = 0_u64;
        for other in self.streams.values() {
            uploading = uploading.saturating_add(other.upload.0);
            match other.awaits {
                Awaits::Head { since }
                    if since >= self.last_heard && now > since + SUSPECT_AFTER =>
                {
                    return false;
                }
                Awaits::Reader { since } if now > since + PAUSED_AFTER => paused += 1,
                _ => {}
            }
        }
        let fits = uploading == 0
            || upload == UploadSize::NONE
            || uploading.saturating_add(upload.0) <= SHARED_UPLOAD_BYTES;
        fits && paused <= MAX_PAUSED && self.len() < limit.min(MAX_STREAMS)
    }

    pub fn open(&mut self, upload: UploadSize, now: Instant) -> StreamKey {
        let spare = WINDOW_BUDGET - self.charges(FIRST_WINDOW);
        self.window = self.window.min(FIRST_WINDOW + spare as u32);
        self.opened += 1;
        let key = StreamKey(self.opened);
        let stream = Stream {
            upload,
            awaits: Awaits::Head { since: now },
            granted: self.window,
            received: 0,
            lap: None,
        };
        self.streams.insert(key, stream);
        debug_assert!(self.charges(self.window) <= WINDOW_BUDGET);
        key
    }

    pub fn close(&mut self, key: StreamKey) {
        self.streams.remove(&key);
    }

    /// All of it has been sent, and the origin has answered.
    pub fn note_upload_done(&mut self, key: StreamKey) {
        if let Some(stream) = self.streams.get_mut(&key) {
            stream.upload = UploadSize::NONE;
        }
    }

    pub fn note_head(&mut self, key: StreamKey, now: Instant) {
        self.last_heard = now;
        if let Some(stream) = self.streams.get_mut(&key) {
            if let Awaits::Head { since } = stream.awaits {
                self.round_trip = self.round_trip.min(now.saturating_duration_since(since));
            }
            stream.awaits = Awaits::Reader { since: now };
        }
    }

    /// Its reader has asked for more, and there is none yet.
    pub fn note_starved(&mut self, key: StreamKey) {
        if let Some(stream) = self.streams.get_mut(&key) {
            stream.awaits = Awaits::Origin;
        }
    }

    /// Its reader has taken `bytes`.
    pub fn note_read(&mut self, key: StreamKey, bytes: u64, now: Instant) {
        let Some(stream) = self.streams.get_mut(&key) else {
            return;
        };
        // What was waiting for the reader may have come long ago.
        if matches!(stream.awaits, Awaits::Origin) {
            self.last_heard = now;
        }
        stream.awaits = Awaits::Reader { since: now };
        stream.received += bytes;
        let (began, taken) = stream.lap.get_or_insert((now, 0));
        *taken += bytes;
        if *taken < u64::from(self.window / 2) {
            return;
        }
        let is_window_limited = now < *began + self.round_trip;
        stream.lap = None;
        if is_window_limited && (self.round_trip >= SHORT_PATH || stream.received > SWALLOWED) {
            self.grow();
        }
    }

    /// Each step takes a round trip to have its effect, so the steps are large.
    fn grow(&mut self) {
        let mut wanted = (4 * self.window).min(LARGEST_WINDOW);
        while wanted > self.window && self.charges(wanted) > WINDOW_BUDGET {
            wanted = wanted / 4 * 3;
        }
        self.window = self.window.max(wanted);
        for stream in self.streams.values_mut() {
            stream.granted = stream.granted.max(self.window);
        }
        debug_assert!(self.charges(self.window) <= WINDOW_BUDGET);
    }

    /// Against the budget, if the window were this.
    fn charges(&self, window: u32) -> u64 {
        let charge = |stream: &Stream| u64::from(stream.granted.max(window) - FIRST_WINDOW);
        self.streams.values().map(charge).sum()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    const SATELLITE: Duration = Duration::from_millis(600);
    const FRAME: u64 = 16 << 10;

    /// The window after a reader has taken `bytes` at `rate` bytes a second.
    fn window_after(round_trip: Duration, rate: u64, bytes: u64) -> u32 {
        let mut now = Instant::now();
        let mut ledger = Ledger::new(round_trip, now);
        let key = ledger.open(UploadSize::NONE, now);
        for _ in 0..bytes / FRAME {
            now += Duration::from_secs_f64(FRAME as f64 / rate as f64);
            ledger.note_read(key, FRAME, now);
        }
        ledger.window()
    }

    #[test]
    fn the_window_grows_to_fill_a_long_link_and_no_other() {
        assert_eq!(window_after(SATELLITE, 12_500_000, 6 << 20), LARGEST_WINDOW);
        assert_eq!(window_after(SATELLITE, 1_250_000, 50 << 20), 2 << 20);
        assert_eq!(window_after(SATELLITE, 250_000, 50 << 20), FIRST_WINDOW);
    }

    #[test]
    fn on_a_short_path_only_a_download_that_goes_on_earns_a_larger_window() {
        let lan = Duration::from_millis(5);
        assert_eq!(window_after(lan, 1 << 30, 6 << 20), FIRST_WINDOW);
        assert!(window_after(lan, 1 << 30, 30 << 20) > FIRST_WINDOW);
    }

    #[test]
    fn uploads_share_a_connection_only_if_all_of_them_fit_its_first_window() {
        let now = Instant::now();
        let sizes = [Some(0), Some(25_000), Some(99_000), None].map(UploadSize::of);
        for (running, expected) in [
            (&[Some(0)][..], [true, true, true, true]),
            (&[Some(25_000)], [true, true, false, false]),
            (&[Some(25_000), Some(25_000)], [true, false, false, false]),
            (&[None], [true, false, false, false]),
        ] {
            let mut ledger = Ledger::new(SATELLITE, now);
            let keys: Vec<_> = running
                .iter()
                .map(|&length| ledger.open(UploadSize::of(length), now))
                .collect();
            assert_eq!(sizes.map(|new| ledger.has_room(new, 100, now)), expected);
            for key in keys {
                ledger.note_upload_done(key);
            }
            assert!(ledger.has_room(UploadSize::of(None), 100, now));
        }
    }

    #[test]
    fn a_connection_that_is_full_silent_or_clogged_takes_no_more() {
        let start = Instant::now();
        let later = start + 2 * SUSPECT_AFTER;
        let mut ledger = Ledger::new(SATELLITE, start);
        let keys = [(); 3].map(|()| ledger.open(UploadSize::NONE, start));
        let has_room = |ledger: &Ledger, limit, now| ledger.has_room(UploadSize::NONE, limit, now);

        assert!(has_room(&ledger, 4, start));
        assert!(!has_room(&ledger, 3, start));
        assert!(!has_room(&ledger, 4, later), "nothing has been heard");
        ledger.note_head(keys[0], start + SATELLITE);
        assert!(
            has_room(&ledger, 4, later),
            "a slow response is no dead connection"
        );
        ledger.note_head(keys[1], start + SATELLITE);
        ledger.note_head(keys[2], start + SATELLITE);
        assert!(!has_room(&ledger, 4, later), "three are paused");
        ledger.note_starved(keys[0]);
        assert!(
            has_room(&ledger, 4, later),
            "a quiet stream is not a paused one"
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_all_streams_may_hold_stays_within_the_budget(
            steps in prop::collection::vec((0..4_u8, any::<prop::sample::Index>()), 200),
        ) {
            let now = Instant::now();
            let mut ledger = Ledger::new(SATELLITE, now);
            // Each stream's largest window, kept apart from the ledger's own count.
            let mut live = vec![(ledger.open(UploadSize::NONE, now), 0)];
            for (step, which) in steps {
                let which = which.index(live.len());
                match step {
                    0 => live.push((ledger.open(UploadSize::NONE, now), 0)),
                    1 if live.len() > 1 => ledger.close(live.swap_remove(which).0),
                    _ => ledger.note_read(live[which].0, 8 << 20, now),
                }
                let mut held = 0;
                for (_, largest) in &mut live {
                    *largest = ledger.window().max(*largest);
                    held += u64::from(*largest - FIRST_WINDOW);
                }
                prop_assert!(held <= WINDOW_BUDGET);
            }
        }
    }
}
