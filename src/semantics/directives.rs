//! Cache-Control, in requests and responses (§5.2).

use http::header::{CACHE_CONTROL, HeaderMap, HeaderName, PRAGMA};

use super::fields::{digits, has_member, members, split_list};

/// Greater numbers of seconds count as this many (§1.2.2).
pub const LONGEST_SECONDS: u64 = 1 << 31;

/// Times are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Directives {
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub max_stale: Option<u32>,
    pub min_fresh: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
    pub no_cache: bool,
    pub no_store: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
}

impl Directives {
    pub fn of_request(fields: &HeaderMap) -> Self {
        match fields.contains_key(CACHE_CONTROL) {
            true => Self::of_response(fields),
            false => Self {
                no_cache: has_member(fields, &PRAGMA, "no-cache"),
                ..Self::default()
            },
        }
    }

    pub fn of_response(fields: &HeaderMap) -> Self {
        let mut found = Self::default();
        for (name, argument) in each(fields) {
            // Of repeated directives the first counts, and a malformed number is the most careful one.
            let seconds = argument.and_then(digits).unwrap_or(0).min(LONGEST_SECONDS) as u32;
            let set = |slot: &mut Option<u32>| *slot = slot.or(Some(seconds));
            let mut lower = [0; 22];
            let Some(lower) = lower.get_mut(..name.len()) else {
                continue;
            };
            lower.copy_from_slice(name);
            lower.make_ascii_lowercase();
            match &*lower {
                b"max-age" => set(&mut found.max_age),
                b"s-maxage" => set(&mut found.s_maxage),
                b"max-stale" if argument.is_none() => found.max_stale = Some(u32::MAX),
                b"max-stale" => set(&mut found.max_stale),
                b"min-fresh" => set(&mut found.min_fresh),
                b"stale-while-revalidate" => set(&mut found.stale_while_revalidate),
                b"stale-if-error" => set(&mut found.stale_if_error),
                b"no-cache" => {
                    found.no_cache |=
                        argument.is_none_or(|names| split_list(names).next().is_none())
                }
                b"no-store" => found.no_store = true,
                b"private" => found.private = true,
                b"public" => found.public = true,
                b"must-revalidate" => found.must_revalidate = true,
                b"proxy-revalidate" => found.proxy_revalidate = true,
                b"must-understand" => found.must_understand = true,
                b"only-if-cached" => found.only_if_cached = true,
                _ => {}
            }
        }
        found
    }
}

/// The fields that `no-cache="…"` forbids reusing (§5.2.2.4).
pub fn unreusable_fields(fields: &HeaderMap) -> impl Iterator<Item = HeaderName> {
    let lists = each(fields)
        .filter(|(name, _)| name.eq_ignore_ascii_case(b"no-cache"))
        .filter_map(|(_, list)| list);
    lists
        .flat_map(split_list)
        .filter_map(|name| HeaderName::from_bytes(name).ok())
}

/// Each directive's name, and its argument without quotes.
fn each(fields: &HeaderMap) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
    // Some origins separate directives by semicolons, and a missed `private` would leak.
    let directives = members(fields, &CACHE_CONTROL).flat_map(|member| {
        let quoted_from = member
            .iter()
            .position(|&byte| byte == b'"')
            .unwrap_or(member.len());
        member.splitn(
            member[..quoted_from]
                .iter()
                .filter(|&&byte| byte == b';')
                .count()
                + 1,
            |&byte| byte == b';',
        )
    });
    directives.map(<[u8]>::trim_ascii).map(|directive| {
        match directive.iter().position(|&byte| byte == b'=') {
            Some(at) => match &directive[at + 1..] {
                [b'"', argument @ .., b'"'] | argument => (&directive[..at], Some(argument)),
            },
            None => (directive, None),
        }
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::testing::{fields, seeded};

    fn parse(value: &str) -> Directives {
        Directives::of_response(&fields(&format!("Cache-Control: {value}")))
    }

    #[test]
    fn max_age_is_read_with_care() {
        for (value, expected) in [
            ("MAX-AGE=003600", Some(3600)),
            ("max-age=\"5\"", Some(5)),
            ("foo | Cache-Control: max-age=7, max-age=9", Some(7)),
            ("ext=\"a; max-age=3600, max-age=2\", max-age=1", Some(1)),
            ("max-age=99999999999999999999999", Some(1 << 31)),
            ("max-age=-5", Some(0)),
            ("max-age='5'", Some(0)),
            ("max-age", Some(0)),
            ("x-max-age=5", None),
        ] {
            assert_eq!(parse(value).max_age, expected, "{value}");
        }
        assert!(parse("max-age=5; Private").private);
    }

    #[test]
    fn a_qualified_no_cache_withholds_only_its_fields() {
        let response = fields("Cache-Control: no-cache=\"A, b\", max-age=5");
        assert!(!Directives::of_response(&response).no_cache);
        assert_eq!(unreusable_fields(&response).collect::<Vec<_>>(), ["a", "b"]);
    }

    #[test]
    fn pragma_counts_only_when_it_stands_alone() {
        assert!(Directives::of_request(&fields("Pragma: No-Cache")).no_cache);
        assert!(!Directives::of_request(&fields("Pragma: no-cache | Cache-Control: x")).no_cache);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn unknown_directives_change_nothing(noise in "x[a-z-]{0,30}(=[a-z0-9]{0,5}|=\"[a-z=,; -]{0,30}\")?") {
            prop_assert_eq!(parse(&format!("{noise}, private, {noise}, max-age=4")), parse("private, max-age=4"));
        }

        #[test]
        fn no_store_survives_whatever_follows_it(noise in "[ -{]{0,40}") {
            let value = format!("no-store,{noise}");
            prop_assert!(parse(&value).no_store);
        }
    }
}
