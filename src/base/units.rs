//! Sizes and lengths of time, as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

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
        const LARGEST: u64 = 1 << 60;
        let bytes = text
            .trim()
            .parse::<bytesize::ByteSize>()
            .ok()
            .map(|size| size.0)
            .filter(|&bytes| bytes <= LARGEST);
        bytes
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a size: write it like 512KiB, 256MiB or 10GiB"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_in_largest_unit(
            out,
            self.0,
            &[
                ("GiB", 1 << 30),
                ("MiB", 1 << 20),
                ("KiB", 1 << 10),
                ("B", 1),
            ],
        )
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
        const LONGEST: Duration = Span::hours(100 * 365 * 24).0;
        let with_units = || {
            let span = text.trim().parse::<jiff::Span>().ok()?;
            span.to_duration(jiff::SpanRelativeTo::days_are_24_hours())
                .ok()?
                .try_into()
                .ok()
        };
        let duration = text
            .trim()
            .parse()
            .map(Duration::from_secs)
            .ok()
            .or_else(with_units);
        duration
            .filter(|&duration| duration <= LONGEST)
            .map(Self)
            .ok_or_else(|| {
                format!("{text:?} is not a length of time: write it like 500ms, 30s, 10m, 1h or 7d")
            })
    }
}

impl fmt::Display for Span {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [
            ("d", 86_400_000),
            ("h", 3_600_000),
            ("m", 60_000),
            ("s", 1000),
            ("ms", 1),
        ];
        write_in_largest_unit(out, self.millis(), &units)
    }
}

fn write_in_largest_unit(
    out: &mut fmt::Formatter<'_>,
    amount: u64,
    units: &[(&str, u64)],
) -> fmt::Result {
    match units
        .iter()
        .find(|(_, unit)| amount >= *unit && amount.is_multiple_of(*unit))
    {
        Some((name, unit)) => write!(out, "{}{name}", amount / unit),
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
    match Written::deserialize(deserializer)? {
        Written::Text(text) => text.parse(),
        Written::Number(number) => number.to_string().parse(),
    }
    .map_err(de::Error::custom)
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
    format!("{count} {noun}{}", if count == "1" { "" } else { "s" })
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
