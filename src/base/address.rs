//! Reads a host that is an IP address, in any of its spellings.
//!
//! inet_aton(3) and browsers take one to four numbers, each decimal, octal or hexadecimal, of which
//! the last fills the bytes that are left. So `127.1` and `0x7f000001` are both 127.0.0.1.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    Name,
    /// An IPv4-mapped one is given as IPv4.
    Address(IpAddr),
    /// Only numbers, but no address, as in `08.0.0.1` or `4294967297`. Programs differ on these.
    Malformed,
}

/// `host` is without brackets or a port.
pub fn classify(host: &str) -> Host {
    if host.contains(':') {
        let parsed = host.parse::<Ipv6Addr>();
        return parsed.map_or(Host::Malformed, |address| {
            Host::Address(address.to_canonical())
        });
    }
    if !host.starts_with(|first: char| first.is_ascii_digit()) {
        return Host::Name;
    }
    let parts = host.trim_end_matches('.').split('.');
    if !parts.clone().all(is_number) {
        return Host::Name;
    }
    ipv4(parts).map_or(Host::Malformed, |address| Host::Address(address.into()))
}

fn ipv4<'a>(mut parts: impl DoubleEndedIterator<Item = &'a str>) -> Option<Ipv4Addr> {
    let last = number(parts.next_back()?)?;
    let mut bits = 0;
    let mut bits_left = 32;
    for part in parts {
        let byte = u8::try_from(number(part)?).ok().filter(|_| bits_left > 8)?;
        bits_left -= 8;
        bits |= u32::from(byte) << bits_left;
    }
    (u64::from(last) < 1 << bits_left).then(|| Ipv4Addr::from_bits(bits | last))
}

fn hex_digits(part: &str) -> Option<&str> {
    part.strip_prefix("0x").or(part.strip_prefix("0X"))
}

fn is_number(part: &str) -> bool {
    match hex_digits(part) {
        Some(digits) => digits.bytes().all(|byte| byte.is_ascii_hexdigit()),
        None => !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit()),
    }
}

fn number(part: &str) -> Option<u32> {
    match hex_digits(part) {
        Some("") => Some(0),
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None if part.starts_with('0') => u32::from_str_radix(part, 8).ok(),
        None => part.parse().ok(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::seeded;

    #[test]
    fn a_host_is_a_name_an_address_or_neither() {
        for host in ["127.1", "0X7F.0x.1.", "017700000001", "::FFFF:7f00:0001"] {
            assert_eq!(
                classify(host),
                Host::Address(Ipv4Addr::LOCALHOST.into()),
                "{host}"
            );
        }
        for host in ["", "1e100.net", "0xg", "1.2.3.a", "a.1", "1.+2"] {
            assert_eq!(classify(host), Host::Name, "{host}");
        }
        for host in [
            "08.0.0.1",
            "4294967297",
            "256.1",
            "1.2.65536",
            "1.2.3.4.0",
            "1:2",
        ] {
            assert_eq!(classify(host), Host::Malformed, "{host}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn every_spelling_gives_its_address(bits: u32, bases in prop::collection::vec(0..3, 1..=4)) {
            let last = bases.len() - 1;
            let spell = |(place, base): (usize, &i32)| {
                let rest = bits & u32::MAX >> (8 * place);
                let value = if place == last { rest } else { rest >> (24 - 8 * place) };
                match base {
                    0 => format!("{value}"),
                    1 => format!("00{value:o}"),
                    _ => format!("0x0{value:X}"),
                }
            };
            let parts: Vec<_> = bases.iter().enumerate().map(spell).collect();
            prop_assert_eq!(classify(&parts.join(".")), Host::Address(Ipv4Addr::from(bits).into()));
        }

        #[test]
        fn the_usual_spelling_means_the_same(host in "[0-9xf.:é]{0,14}") {
            if let Host::Address(address) = classify(&host) {
                prop_assert_eq!(classify(&address.to_string()), Host::Address(address));
            }
        }
    }
}
