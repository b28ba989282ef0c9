//! A value of `--sizes`. A share of the log's bytes lets one command suit logs of any size.

use std::str::FromStr;

use crate::base::units::Size;

/// It leaves room to add sizes without overflow.
const LARGEST: u64 = 1 << 60;

#[derive(Clone, Copy)]
pub enum CacheSize {
    Bytes(u64),
    /// Of the bytes that would hold every cacheable object of the log.
    Percent(f64),
}

impl CacheSize {
    pub fn bytes(self, unique_bytes: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => {
                let bytes = unique_bytes as f64 * percent / 100.0;
                (bytes as u64).min(LARGEST)
            }
        }
    }

    fn parse(text: &str) -> Option<Self> {
        if let Some(number) = text.trim().strip_suffix('%') {
            let percent: f64 = number.parse().ok()?;
            return (percent > 0.0 && percent.is_finite()).then_some(Self::Percent(percent));
        }
        let Size(bytes) = text.parse().ok()?;
        (bytes > 0).then_some(Self::Bytes(bytes))
    }
}

impl FromStr for CacheSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or("write a size above zero, like 2% or 64MiB")
    }
}
