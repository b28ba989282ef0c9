//! Cache-Control, in requests and responses (§5.2).
//!
//! Reading never fails and never allocates. Names match in any case, unknown directives are skipped
//! (§5.2.3), and text inside quotes is never taken for a directive.

use http::header::{CACHE_CONTROL, HeaderMap, HeaderName, PRAGMA};

use super::fields::{digits, has_member, members, split_at_byte, split_list};

/// Greater numbers of seconds count as this many (§1.2.2).
pub const LONGEST_SECONDS: u64 = 1 << 31;

/// What a bare `max-stale` allows (§5.2.1.2).
const ANY_STALENESS: u32 = u32::MAX;

/// Of the directives that are understood.
const LONGEST_NAME: usize = "stale-while-revalidate".len();

/// The directives of one message. Times are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Directives {
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub max_stale: Option<u32>,
    pub min_fresh: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
    /// Not set by the form that names fields: see [`unreusable_fields`].
    pub no_cache: bool,
    pub no_store: bool,
    /// Set by the form that names fields too, which is the safer reading (§5.2.2.7).
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
}

impl Directives {
    pub fn of_request(fields: &HeaderMap) -> Self {
        if fields.contains_key(CACHE_CONTROL) {
            return Self::of_response(fields);
        }
        // HTTP/1.0 clients have only Pragma (§5.4).
        Self {
            no_cache: has_member(fields, &PRAGMA, "no-cache"),
            ..Self::default()
        }
    }

    pub fn of_response(fields: &HeaderMap) -> Self {
        let mut found = Self::default();
        for directive in each(fields) {
            found.add(directive);
        }
        found
    }

    fn add(&mut self, directive: Directive) {
        let mut buffer = [0; LONGEST_NAME];
        let Some(name) = buffer.get_mut(..directive.name.len()) else {
            return;
        };
        name.copy_from_slice(directive.name);
        name.make_ascii_lowercase();
        // Of repeated directives the first counts (§4.2.1).
        let set = |slot: &mut Option<u32>| {
            slot.get_or_insert(directive.seconds());
        };
        match &*name {
            b"max-age" => set(&mut self.max_age),
            b"s-maxage" => set(&mut self.s_maxage),
            b"max-stale" if directive.argument.is_none() => self.max_stale = Some(ANY_STALENESS),
            b"max-stale" => set(&mut self.max_stale),
            b"min-fresh" => set(&mut self.min_fresh),
            b"stale-while-revalidate" => set(&mut self.stale_while_revalidate),
            b"stale-if-error" => set(&mut self.stale_if_error),
            b"no-cache" => self.no_cache |= directive.listed().next().is_none(),
            b"no-store" => self.no_store = true,
            b"private" => self.private = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"only-if-cached" => self.only_if_cached = true,
            _ => {}
        }
    }
}

/// The fields that `no-cache="…"` forbids reusing (§5.2.2.4).
pub fn unreusable_fields(fields: &HeaderMap) -> impl Iterator<Item = HeaderName> {
    each(fields)
        .filter(|directive| directive.name.eq_ignore_ascii_case(b"no-cache"))
        .flat_map(Directive::listed)
        .filter_map(|name| HeaderName::from_bytes(name).ok())
}

#[derive(Clone, Copy)]
struct Directive<'a> {
    name: &'a [u8],
    /// Without its quotes.
    argument: Option<&'a [u8]>,
}

impl<'a> Directive<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let text = text.trim_ascii();
        let Some((name, argument)) = split_at_byte(text, b'=') else {
            return Self {
                name: text,
                argument: None,
            };
        };
        let argument = match argument {
            [b'"', quoted @ .., b'"'] => quoted,
            token => token,
        };
        Self {
            name,
            argument: Some(argument),
        }
    }

    /// A missing or malformed number reads as 0, which makes a response stale (§4.2.1).
    fn seconds(self) -> u32 {
        let seconds = self.argument.and_then(digits).unwrap_or(0);
        seconds.min(LONGEST_SECONDS) as u32
    }

    fn listed(self) -> impl Iterator<Item = &'a [u8]> {
        split_list(self.argument.unwrap_or_default())
    }
}

fn each(fields: &HeaderMap) -> impl Iterator<Item = Directive<'_>> {
    members(fields, &CACHE_CONTROL)
        .flat_map(split_at_semicolons)
        .map(Directive::parse)
}

/// Some origins separate directives by semicolons, and a missed `private` would leak. Only those
/// before the first quote count.
fn split_at_semicolons(member: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut has_seen_quote = false;
    member.split(move |&byte| {
        has_seen_quote |= byte == b'"';
        byte == b';' && !has_seen_quote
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

    #[test]
    fn each_flag_sets_its_own_field_and_no_other() {
        let with = |set: fn(&mut Directives)| {
            let mut directives = Directives::default();
            set(&mut directives);
            directives
        };
        for (value, expected) in [
            ("no-cache", with(|it| it.no_cache = true)),
            ("no-cache=\"\"", with(|it| it.no_cache = true)),
            ("no-store", with(|it| it.no_store = true)),
            ("private", with(|it| it.private = true)),
            ("public", with(|it| it.public = true)),
            ("must-revalidate", with(|it| it.must_revalidate = true)),
            ("proxy-revalidate", with(|it| it.proxy_revalidate = true)),
            ("must-understand", with(|it| it.must_understand = true)),
            ("only-if-cached", with(|it| it.only_if_cached = true)),
            ("max-stale", with(|it| it.max_stale = Some(u32::MAX))),
        ] {
            assert_eq!(parse(value), expected, "{value}");
        }
    }
}
