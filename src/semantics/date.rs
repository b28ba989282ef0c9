//! HTTP dates (RFC 9110 §5.6.7).
//!
//! A date that is read is a whole number of seconds, and times before 1970 read as 1970. The
//! httpdate crate refuses a wrong weekday and other letter cases, which real origins send, so it
//! only writes dates here.
//!
//! Separators are given as arrays, for which `str` sets up no search: the parts are too short.

use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::fields::{digits, text};
use crate::base::traffic::Millis;

pub(super) const MS_PER_SECOND: u64 = 1000;

const MONTHS: [&str; 12] = [
    "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
];

/// Two-digit years from this one on are of the 1900s.
const CENTURY_PIVOT: i16 = 70;

const LEAP_SECOND: i8 = 60;

/// The time in a field, unless its lines disagree.
pub fn in_field(fields: &HeaderMap, name: &HeaderName) -> Option<Millis> {
    let first = text(fields, name)?;
    if fields.get_all(name).iter().any(|line| line != first) {
        return None;
    }
    parse(first)
}

pub fn parse(date: &str) -> Option<Millis> {
    let parts = match date.split_once([',']) {
        Some((weekday, rest)) if weekday.len() == "Sun".len() => {
            Parts::of_imf_fixdate(rest.strip_prefix(' ')?)?
        }
        Some((_, rest)) => Parts::of_rfc_850(rest.strip_prefix(' ')?)?,
        None => Parts::of_asctime(date)?,
    };
    // Only the last day of the year 9999, which origins use for "never", is out of range.
    let timestamp = Offset::UTC
        .to_timestamp(parts.to_civil()?)
        .unwrap_or(jiff::Timestamp::MAX);
    Some(timestamp.as_second().max(0) as u64 * MS_PER_SECOND)
}

pub fn format(at: Millis) -> Option<HeaderValue> {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(at))
        .try_into()
        .ok()
}

/// What the three formats have in common, not yet checked against the calendar.
struct Parts<'a> {
    year: i16,
    month: &'a str,
    day: i8,
    /// `08:49:37`
    time: &'a str,
}

impl<'a> Parts<'a> {
    /// `06 Nov 1994 08:49:37 GMT`
    fn of_imf_fixdate(text: &'a str) -> Option<Self> {
        let (date, time) = without_zone(text)?.rsplit_once([' '])?;
        let (day, rest) = date.split_once([' '])?;
        let (month, year) = rest.split_once([' '])?;
        Some(Self {
            year: number(year, 4)?,
            month,
            day: number(day, 2)?,
            time,
        })
    }

    /// `06-Nov-94 08:49:37 GMT`
    fn of_rfc_850(text: &'a str) -> Option<Self> {
        let (date, time) = without_zone(text)?.rsplit_once([' '])?;
        let (day, rest) = date.split_once(['-'])?;
        let (month, year) = rest.split_once(['-'])?;
        let year: i16 = number(year, 2)?;
        let century = if year < CENTURY_PIVOT { 2000 } else { 1900 };
        Some(Self {
            year: century + year,
            month,
            day: number(day, 2)?,
            time,
        })
    }

    /// `Sun Nov  6 08:49:37 1994`, in which every part has a fixed width.
    fn of_asctime(text: &'a str) -> Option<Self> {
        let (_weekday, rest) = split_column(text, "Sun".len())?;
        let (month, rest) = split_column(rest, "Nov".len())?;
        let (day, rest) = split_column(rest, " 6".len())?;
        let (time, year) = split_column(rest, "08:49:37".len())?;
        let day = day.trim_start();
        Some(Self {
            year: number(year, 4)?,
            month,
            day: number(day, day.len())?,
            time,
        })
    }

    fn to_civil(&self) -> Option<DateTime> {
        let months_before = MONTHS
            .iter()
            .position(|name| name.eq_ignore_ascii_case(self.month))?;
        let month = months_before as i8 + 1;
        let (hour, rest) = self.time.split_once([':'])?;
        let (minute, second) = rest.split_once([':'])?;
        let hour = number(hour, 2)?;
        let minute = number(minute, 2)?;
        // HTTP allows a leap second, which jiff does not.
        let second = match number(second, 2)? {
            LEAP_SECOND => LEAP_SECOND - 1,
            second => second,
        };
        DateTime::new(self.year, month, self.day, hour, minute, second, 0).ok()
    }
}

/// `None` for any zone but GMT (§4.2).
fn without_zone(text: &str) -> Option<&str> {
    let (rest, zone) = text.rsplit_once([' '])?;
    zone.eq_ignore_ascii_case("GMT").then_some(rest)
}

/// The first `width` bytes, and what comes after the space that must follow them.
fn split_column(text: &str, width: usize) -> Option<(&str, &str)> {
    let (column, rest) = text.split_at_checked(width)?;
    Some((column, rest.strip_prefix(' ')?))
}

/// A number of exactly `width` digits.
fn number<T: TryFrom<u64>>(text: &str, width: usize) -> Option<T> {
    if text.len() != width {
        return None;
    }
    digits(text.as_bytes())?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    #[test]
    fn three_formats_are_read_in_any_case() {
        for date in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "SUN, 06 nov 1994 08:49:37 gmt",
            "Mon, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
        ] {
            assert_eq!(parse(date), Some(784_111_777_000), "{date}");
        }
        assert_eq!(
            parse("Saturday, 01-Jan-50 00:00:00 GMT"),
            Some(2_524_608_000_000)
        );
        assert!(parse("Fri, 31 Dec 9999 23:59:59 GMT").unwrap() > 250_000_000_000_000);
    }

    #[test]
    fn nothing_else_is_a_date() {
        for date in [
            "0",
            "Sun, 06 Nov 1994 08:49:37 UTC",
            "Sun, 06 Nov 94 08:49:37 GMT",
            "Sun 06 Nov 1994 08:49:37 GMT",
            "Sun, 06  Nov  1994 08:49:37 GMT",
            "Sun, 06-Nov-1994 08:49:37 GMT",
            "Sun, 06 Nov 1994 8:49:37 GMT",
            "Sun, 31 Nov 1994 08:49:37 GMT",
        ] {
            assert_eq!(parse(date), None, "{date}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn what_is_written_is_read_back(second in 0..200_000_000_000_u64) {
            prop_assert_eq!(parse(format(second * 1000).unwrap().to_str().unwrap()), Some(second * 1000));
        }

        #[test]
        fn a_damaged_date_is_whole_seconds_or_nothing(at in 0..24_usize, damage in "\\PC", old in any::<bool>()) {
            let mut date = if old { "Sun Nov  6 08:49:37 1994" } else { "Sun, 06 Nov 1994 08:49:37 GMT" }.to_owned();
            date.replace_range(at..(at + damage.len()).min(date.len()), &damage);
            prop_assert!(parse(&date).is_none_or(|time| time % 1000 == 0));
        }
    }

    #[test]
    fn a_leap_second_is_the_last_of_its_minute() {
        assert_eq!(
            parse("Sat, 31 Dec 2016 23:59:60 GMT"),
            Some(1_483_228_799_000)
        );
        assert_eq!(parse("Sat, 31 Dec 2016 23:59:61 GMT"), None);
    }

    #[test]
    fn two_digit_years_start_at_1970() {
        assert_eq!(parse("Friday, 02-Jan-70 00:00:00 GMT"), Some(86_400_000));
        assert_eq!(
            parse("Tuesday, 01-Jan-69 00:00:00 GMT"),
            Some(3_124_224_000_000)
        );
    }
}
