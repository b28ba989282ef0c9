//! HTTP dates (RFC 9110 §5.6.7). The httpdate crate refuses a wrong weekday and other letter cases, which real
//! origins send, so it only writes them here.

use std::time::{Duration, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::fields::{digits, text};
use crate::base::traffic::Millis;

/// The time in a field that has exactly one value. Times before 1970 read as 1970.
pub fn in_field(fields: &HeaderMap, name: &HeaderName) -> Option<Millis> {
    let first = text(fields, name)?;
    fields
        .get_all(name)
        .iter()
        .all(|line| line == first)
        .then(|| parse(first))?
}

pub fn parse(date: &str) -> Option<Millis> {
    let (day, month, year, time) = match date.split_once(", ") {
        Some((weekday, rest)) => {
            let (rest, zone) = rest.rsplit_once(' ')?;
            let (date, time) = rest
                .rsplit_once(' ')
                .filter(|_| zone.eq_ignore_ascii_case("GMT"))?;
            let is_modern = weekday.len() == 3;
            let mut parts = date.splitn(3, if is_modern { ' ' } else { '-' });
            let (day, month, year) = (parts.next()?, parts.next()?, parts.next()?);
            let century = |year| if year < 70 { year + 2000 } else { year + 1900 };
            (
                number(day, 2)?,
                month,
                if is_modern {
                    number(year, 4)?
                } else {
                    century(number(year, 2)?)
                },
                time,
            )
        }
        None if date.len() == 24
            && [3, 7, 10, 19].iter().all(|&at| date.as_bytes()[at] == b' ') =>
        {
            let day = date[8..10].trim_start();
            (
                number(day, day.len())?,
                &date[4..7],
                number(&date[20..], 4)?,
                &date[11..19],
            )
        }
        None => return None,
    };
    const MONTHS: [&str; 12] = [
        "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
    ];
    let month = MONTHS
        .iter()
        .position(|name| name.eq_ignore_ascii_case(month))? as i8
        + 1;
    let mut clock = time
        .splitn(3, ':')
        .map(|part| number(part, 2).map(|value| value as i8));
    let (hour, minute, second) = (clock.next()??, clock.next()??, clock.next()??);
    let civil = DateTime::new(
        year,
        month,
        day as i8,
        hour,
        minute,
        if second == 60 { 59 } else { second },
        0,
    )
    .ok()?;
    // Only the last day of the year 9999, which origins use for "never", is out of range.
    let timestamp = Offset::UTC
        .to_timestamp(civil)
        .unwrap_or(jiff::Timestamp::MAX);
    Some(timestamp.as_second().max(0) as u64 * 1000)
}

fn number(text: &str, width: usize) -> Option<i16> {
    digits(text.as_bytes())
        .filter(|_| text.len() == width)?
        .try_into()
        .ok()
}

pub fn format(at: Millis) -> Option<HeaderValue> {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(at))
        .try_into()
        .ok()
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
}
