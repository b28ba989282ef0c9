//! A part of each day, such as `22:00-06:00`.

use std::fmt;
use std::str::FromStr;

use super::units::written_as_text;

const MINUTES_A_DAY: i64 = 24 * 60;

/// In minutes. It may run past midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hours {
    start: i64,
    length: i64,
}

impl Hours {
    /// Which day's hours hold this moment, if any do. `minute` counts from some local midnight.
    pub fn day_at(self, minute: i64) -> Option<i64> {
        let since_start = minute - self.start;
        (since_start.rem_euclid(MINUTES_A_DAY) < self.length)
            .then(|| since_start.div_euclid(MINUTES_A_DAY))
    }
}

impl FromStr for Hours {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let ends = text
            .split_once('-')
            .map(|(start, end)| (minute_of(start), minute_of(end)));
        match ends {
            Some((Some(start), Some(end))) if start != end && start < MINUTES_A_DAY => Ok(Self {
                start,
                length: if end > start {
                    end - start
                } else {
                    end + MINUTES_A_DAY - start
                },
            }),
            _ => Err(format!(
                "{text:?} is not a part of the day: write it like 01:00-05:30, 22:00-06:00 or 00:00-24:00"
            )),
        }
    }
}

fn minute_of(time: &str) -> Option<i64> {
    let (hour, minute) = time.trim().split_once(':')?;
    let (hour, minute): (u8, u8) = (hour.parse().ok()?, minute.parse().ok()?);
    let total = i64::from(hour) * 60 + i64::from(minute);
    (minute < 60 && total <= MINUTES_A_DAY).then_some(total)
}

impl fmt::Display for Hours {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = |minute: i64| format!("{:02}:{:02}", minute / 60, minute % 60);
        let end = (self.start + self.length - 1) % MINUTES_A_DAY + 1;
        write!(out, "{}-{}", time(self.start), time(end))
    }
}

written_as_text!(Hours);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_night_is_one_day_on_both_sides_of_midnight() {
        let night: Hours = "22:00-06:00".parse().unwrap();
        let days = [21, 22, 24, 29, 30, 46].map(|hour| night.day_at(hour * 60));

        assert_eq!(days, [None, Some(0), Some(0), Some(0), None, Some(1)]);
    }

    #[test]
    fn it_reads_back_as_written_and_nonsense_is_refused() {
        for text in ["01:00-05:30", "22:00-06:00", "00:00-24:00", "23:00-24:00"] {
            assert_eq!(text.parse::<Hours>().unwrap().to_string(), text);
        }
        for text in [
            "",
            "night",
            "1-5",
            "01:00-01:00",
            "24:00-01:00",
            "01:60-02:00",
            "01:00-25:00",
        ] {
            assert!(text.parse::<Hours>().is_err(), "{text}");
        }
    }
}
