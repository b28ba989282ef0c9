//! A link's rate, as people write it.
//!
//! Links are sold in bits and downloads are shown in bytes, so a form that could mean either is
//! refused: a guess that is wrong by eight times would cripple the link or not pace it at all.

use std::fmt;
use std::str::FromStr;

use super::units::written_as_text;

const FORMS: &str = "write it in bits a second like 512kbit, 2Mbit or 1Gbit, in bytes a second like \
    250KB or 1.5MB, or as auto or off";
/// In bits a second. Anything outside is a slip of the unit.
const SLOWEST: f64 = 8e3;
const FASTEST: f64 = 1e12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkRate {
    Auto,
    Off,
    Set(BitRate),
}

/// Bits a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BitRate(pub u64);

impl BitRate {
    pub fn bytes_per_second(self) -> f64 {
        self.0 as f64 / 8.0
    }
}

impl FromStr for LinkRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let written = text.trim();
        if written.eq_ignore_ascii_case("auto") {
            return Ok(Self::Auto);
        } else if written.eq_ignore_ascii_case("off") {
            return Ok(Self::Off);
        }
        match bits_per_second(written) {
            Ok(bits) => Ok(Self::Set(BitRate(bits))),
            Err(fault) => Err(format!("{text:?} {fault}: {FORMS}")),
        }
    }
}

fn bits_per_second(text: &str) -> Result<u64, &'static str> {
    const NO_RATE: &str = "is not a rate";
    const AMBIGUOUS: &str = "could mean bits or bytes";
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number: f64 = text[..text.len() - unit.len()]
        .parse()
        .map_err(|_| NO_RATE)?;
    let unit = unit.trim_start();
    let unit = unit.strip_suffix("/s").unwrap_or(unit);

    let power = match unit.as_bytes().first().map(u8::to_ascii_lowercase) {
        Some(b'k') => 1,
        Some(b'm') => 2,
        Some(b'g') => 3,
        _ => 0,
    };
    let name = &unit[usize::from(power > 0)..];
    let (base, name) = match name.strip_prefix('i').filter(|_| power > 0) {
        Some(name) => (1024.0_f64, name),
        None => (1000.0, name),
    };
    let bits = match name {
        "B" => 8.0,
        // tc reads "mbps" as bytes, and everybody else as bits. Nobody misreads "Mbps".
        "bps" if unit.starts_with(['K', 'M', 'G']) => 1.0,
        _ => match name.to_ascii_lowercase().as_str() {
            "bit" | "bits" => 1.0,
            "byte" | "bytes" => 8.0,
            "" | "b" | "bps" => return Err(AMBIGUOUS),
            _ => return Err(NO_RATE),
        },
    };
    let rate = number * base.powi(power) * bits;
    if !(SLOWEST..=FASTEST).contains(&rate) {
        return Err("is not between 8kbit and 1000Gbit");
    }
    Ok(rate.round() as u64)
}

impl fmt::Display for LinkRate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Auto => out.write_str("auto"),
            Self::Off => out.write_str("off"),
            Self::Set(BitRate(bits)) if bits.is_multiple_of(1_000_000) => {
                write!(out, "{}Mbit", bits / 1_000_000)
            }
            Self::Set(BitRate(bits)) if bits.is_multiple_of(1000) => {
                write!(out, "{}kbit", bits / 1000)
            }
            Self::Set(BitRate(bits)) => write!(out, "{bits}bit"),
        }
    }
}

impl FromStr for BitRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let forms = FORMS.trim_end_matches(", or as auto or off");
        let bits =
            bits_per_second(text.trim()).map_err(|fault| format!("{text:?} {fault}: {forms}"))?;
        Ok(Self(bits))
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        LinkRate::Set(*self).fmt(out)
    }
}

written_as_text!(LinkRate, BitRate);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    #[test]
    fn bits_and_bytes_are_told_apart() {
        for text in [
            "2Mbit",
            "2 mbit/s",
            "2Mbps",
            "2000kbit",
            "250KB",
            "250 kB/s",
            "0.25MB",
            "250kbytes",
        ] {
            assert_eq!(
                text.parse(),
                Ok(LinkRate::Set(BitRate(2_000_000))),
                "{text}"
            );
        }
        assert_eq!("1KiB".parse(), Ok(LinkRate::Set(BitRate(8192))));
        assert_eq!(" Off".parse(), Ok(LinkRate::Off));
    }

    #[test]
    fn an_error_names_the_fault_and_shows_the_forms() {
        for (texts, fault) in [
            (
                &["2000000", "2M", "2Mb", "2mb/s", "2mbps", "2MBps"][..],
                "could mean bits or bytes",
            ),
            (
                &["", "fast", "-2Mbit", "1,5Mbit", "2Mbit/h", "1e9bit", "2é"],
                "is not a rate",
            ),
            (&["0Mbit", "2bit", "9999Gbit"], "is not between"),
        ] {
            for text in texts {
                let error = text.parse::<LinkRate>().unwrap_err();
                assert!(error.contains(fault) && error.contains("2Mbit"), "{error}");
            }
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_rate_reads_back_what_it_prints(text in "[0-9.]{1,5} ?[kKMGé]?i?(bit|B|b|bps)?(/s)?") {
            if let Ok(rate) = text.parse::<LinkRate>() {
                prop_assert_eq!(rate.to_string().parse(), Ok(rate));
            }
        }
    }
}
