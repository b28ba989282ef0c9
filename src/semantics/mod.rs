//! RFC 9110 and RFC 9111 as pure functions. A bare § in a comment is RFC 9111.
//!
//! Nothing here reads a clock, a socket or the config, and only `base` is imported. A response
//! meets these modules in this order: [`storing`] decides whether it is kept, [`stored_fields`]
//! with which fields, [`vary`] which requests it may answer, [`freshness`] for how long,
//! [`conditional`] and [`range`] in what form, and [`invalidation`] when it must go. [`rules`] and
//! [`presets`] give the operator a say.

pub mod coding;
pub mod conditional;
pub mod connection_auth;
pub mod date;
pub mod directives;
pub mod fields;
pub mod freshness;
pub mod hops;
pub mod invalidation;
pub mod links;
pub mod personal;
pub mod presets;
pub mod range;
pub mod rules;
pub mod signature;
pub mod stored_fields;
pub mod storing;
pub mod uncached;
pub mod url;
pub mod vary;

#[cfg(test)]
pub mod testing {
    use http::{HeaderMap, HeaderName};
    use proptest::test_runner::{Config, RngSeed};

    /// Fields written as `Name: value | Name: value`.
    pub fn fields(text: &str) -> HeaderMap {
        let lines = text.split('|').filter_map(|line| line.split_once(':'));
        lines
            .map(|(name, value)| {
                (
                    name.trim().parse::<HeaderName>().unwrap(),
                    value.trim().parse().unwrap(),
                )
            })
            .collect()
    }

    /// Seeded, so that every run tries the same cases. `PROPTEST_CASES` lengthens a run.
    pub fn seeded() -> Config {
        Config {
            rng_seed: RngSeed::Fixed(9111),
            failure_persistence: None,
            ..Config::default()
        }
    }
}
