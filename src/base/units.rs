//! Sizes and lengths of time, as people write them.
//!
//! Each prints in the largest unit that divides it, so nothing is rounded and the text reads back
//! as the same value.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use jiff::SpanRelativeTo;
use serde::{Deserialize, Deserializer, de};

/// This limit and the next leave room to add values without overflow.
const LARGEST: u64 = 1 << 60;
const LONGEST: Duration = Span::hours(100 * 365 * 24).0;

struct Unit {
    name: &'static str,
    /// In bytes, or in milliseconds.
    amount: u64,
}

const fn unit(name: &'static str, amount: u64) -> Unit {
    Unit { name, amount }
}

/// The largest first, here and in the next.
const SIZE_UNITS: [Unit; 4] = [
    unit("GiB", 1 << 30),
    unit("MiB", 1 << 20),
    unit("KiB", 1 << 10),
    unit("B", 1),
];
const TIME_UNITS: [Unit; 5] = [
    unit("d", 86_400_000),
    unit("h", 3_600_000),
    unit("m", 60_000),
    unit("s", 1000),
    unit("ms", 1),
];

/// A number of bytes: `256MiB`, `10GB` or a bare number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl Size {
    pub const fn kib(count: u64) -> Self {
        Self(count << 10)
    }

    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub const fn gib(count: u64) -> Self {
        Self(count << 30)
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().parse() {
            Ok(ByteSize(bytes)) if bytes <= LARGEST => Ok(Self(bytes)),
            _ => Err(format!(
                "{text:?} is not a size: write it like 512KiB, 256MiB or 10GiB"
            )),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_in_largest_unit(out, self.0, &SIZE_UNITS)
    }
}

/// A length of time: `500ms`, `30s`, `1h 30m`, `7d` or a bare number of seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl Span {
    pub const fn seconds(count: u64) -> Self {
        Self(Duration::from_secs(count))
    }

    pub const fn hours(count: u64) -> Self {
        Self::seconds(count * 3600)
    }

    pub const fn millis(self) -> u64 {
        self.0.as_millis() as u64
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match parse_duration(text.trim()) {
            Some(duration) if duration <= LONGEST => Ok(Self(duration)),
            _ => Err(format!(
                "{text:?} is not a length of time: write it like 500ms, 30s, 10m, 1h or 7d"
            )),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_in_largest_unit(out, self.millis(), &TIME_UNITS)
    }
}

/// Months and years are refused, as they have no fixed length, and so is a negative span.
fn parse_duration(text: &str) -> Option<Duration> {
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let span: jiff::Span = text.parse().ok()?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    signed.try_into().ok()
}

/// Zero is written without a unit.
fn write_in_largest_unit(out: &mut fmt::Formatter<'_>, amount: u64, units: &[Unit]) -> fmt::Result {
    let divides = |unit: &&Unit| amount >= unit.amount && amount.is_multiple_of(unit.amount);
    match units.iter().find(divides) {
        Some(unit) => write!(out, "{}{}", amount / unit.amount, unit.name),
        None => write!(out, "{amount}"),
    }
}

/// Reads a value that may be written as a string or as a whole number.
pub fn from_text_or_number<'de, D, T>(deserializer: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: fmt::Display>,
{
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a string or a whole number")]
    enum Written {
        Text(String),
        Number(i64),
    }
    let text = match Written::deserialize(deserializer)? {
        Written::Text(text) => text,
        Written::Number(number) => number.to_string(),
    };
    text.parse().map_err(de::Error::custom)
}

/// Gives a type with `FromStr` and `Display` the same form in the config.
macro_rules! written_as_text {
    ($($name:ty),+) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $crate::base::units::from_text_or_number(deserializer)
            }
        }
    )+};
}
pub(crate) use written_as_text;

written_as_text!(Size, Span);

/// As in "1 client" and "2 clients".
pub fn counted(count: impl ToString, noun: &str) -> String {
    let count = count.to_string();
    let ending = if count == "1" { "" } else { "s" };
    format!("{count} {noun}{ending}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_spans_read_back_what_they_print() {
        for text in ["0", "1536B", "256MiB", "10GiB"] {
            assert_eq!(text.parse::<Size>().unwrap().to_string(), text);
        }
        for text in ["0", "250ms", "90s", "1h", "7d"] {
            assert_eq!(text.parse::<Span>().unwrap().to_string(), text);
        }
        assert_eq!("1h 30m".parse(), Ok(Span::seconds(5400)));
        assert_eq!("1.5 MB".parse(), Ok(Size(1_500_000)));
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "-5", "lots", "99999999999999999999999"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
