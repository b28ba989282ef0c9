//! A part of each day, such as `22:00-06:00`, or of the week, such as `Mon-Fri 08:00-16:00`.

use std::fmt;
use std::str::FromStr;

use super::units::written_as_text;

const MINUTES_A_DAY: i64 = 24 * 60;
const WEEKDAYS: [&str; 7] = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
];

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

/// Hours that run past midnight belong to the day on which they begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WeekHours {
    /// From Monday.
    days: [bool; 7],
    hours: Hours,
}

impl WeekHours {
    /// `minute` counts from the local midnight that began 1970, which was a Thursday's.
    pub fn contains(self, minute: i64) -> bool {
        let day = self.hours.day_at(minute);
        day.is_some_and(|day| self.days[(day + 3).rem_euclid(7) as usize])
    }
}

impl FromStr for WeekHours {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (days, hours) = text.split_at(
            text.find(|c: char| c.is_ascii_digit())
                .unwrap_or(text.len()),
        );
        let parsed = days_of(days).filter(|_| !text.trim().is_empty()).ok_or_else(|| {
            format!("{text:?} is not a time of the week: write it like Mon-Fri 08:00-16:00, Sat,Sun or 22:00-06:00")
        })?;
        Ok(Self {
            days: parsed,
            hours: if hours.is_empty() {
                "00:00-24:00"
            } else {
                hours
            }
            .parse()?,
        })
    }
}

fn days_of(text: &str) -> Option<[bool; 7]> {
    let mut days = [text.trim().is_empty(); 7];
    for item in text.split(',').filter(|item| !item.trim().is_empty()) {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last) = (weekday(first)?, weekday(last)?);
        (0..=(last + 7 - first) % 7).for_each(|step| days[(first + step) % 7] = true);
    }
    Some(days)
}

/// From Monday as 0, by three letters of its name or more.
pub fn weekday(name: &str) -> Option<usize> {
    let name = name.trim().to_ascii_lowercase();
    let is_meant = |day: &&str| name.len() >= 3 && day.to_ascii_lowercase().starts_with(&name);
    WEEKDAYS.iter().position(is_meant)
}

impl fmt::Display for WeekHours {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let named = WEEKDAYS.iter().zip(self.days).filter(|(_, is_in)| *is_in);
        let names: Vec<_> = named.map(|(name, _)| &name[..3]).collect();
        write!(out, "{} {}", names.join(","), self.hours)
    }
}

written_as_text!(Hours, WeekHours);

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
    fn a_night_of_the_week_belongs_to_its_evening() {
        let nights: WeekHours = "friday-Mon 22:00-06:00".parse().unwrap();
        // Day 1 of 1970 was a Friday.
        let holds = |day: i64, hour: i64| nights.contains((day * 24 + hour) * 60);

        assert_eq!(
            [holds(1, 5), holds(1, 22), holds(5, 5), holds(5, 22)],
            [false, true, true, false]
        );
        assert_eq!(nights.to_string(), "Mon,Fri,Sat,Sun 22:00-06:00");
        for text in ["", "MTWHF 08:00-16:00", "Mon 8-16", "Mo"] {
            assert!(text.parse::<WeekHours>().is_err(), "{text}");
        }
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
