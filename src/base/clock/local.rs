//! The time of day in the system's zone, which rules, schedules and reports go by.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::tz::{Offset, TimeZone};

use super::steady::{self, Reading};

/// In minutes, from the local midnight that began 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocalTime(pub i64);

impl LocalTime {
    pub fn now() -> Self {
        Self::at(steady::read())
    }

    pub fn at(reading: Reading) -> Self {
        /// A minute in UTC above, and the local one below. The zone is asked once a minute.
        static LAST: AtomicU64 = AtomicU64::new(0);

        let minute = reading.wall() / 60_000;
        let last = LAST.load(Relaxed);
        if last >> 32 == minute {
            return Self(i64::from(last as u32));
        }
        let moment = Timestamp::from_second(minute as i64 * 60).unwrap_or_default();
        let local = Self::of(TimeZone::system().to_datetime(moment));
        LAST.store(minute << 32 | u64::from(local.0 as u32), Relaxed);
        local
    }

    pub fn of(time: DateTime) -> Self {
        Self(
            Offset::UTC
                .to_timestamp(time)
                .unwrap_or_default()
                .as_second()
                .div_euclid(60),
        )
    }

    /// Counts from 1970.
    pub fn day(self) -> i64 {
        self.0.div_euclid(24 * 60)
    }

    pub fn date(self) -> Date {
        Offset::UTC
            .to_datetime(Timestamp::from_second(self.0 * 60).unwrap_or_default())
            .date()
    }
}
