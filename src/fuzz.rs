//! Feeds parsers with damaged copies of good input. Every test run tries a few thousand, always the same;
//! `FUZZ_SECONDS=180 cargo test fuzzed` goes on with new ones for that long.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use fastrand::Rng;

const CASES: u64 = 2000;
const TOKENS: [&[u8]; 20] = [
    b"0",
    b"-1",
    b"65536",
    b"4294967295",
    b"9223372036854775807",
    b"18446744073709551615",
    b"99999999999999999999999",
    b"1e38",
    b"1e999",
    b"null",
    b"[]",
    b"\"",
    b"\\",
    b",",
    b" ",
    b"\r\n",
    b"\n",
    b"\0",
    b"\xff\xfe",
    b"\xc3\xa9",
];

/// `parse` may assert what must hold of its result. A panic is reported with the input that caused it.
pub fn fuzz(samples: &[&[u8]], parse: impl Fn(&[u8])) {
    let seconds = std::env::var("FUZZ_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(seconds);
    let cases = (0..)
        .take_while(|&seed| seed < CASES || Instant::now() < end)
        .map(|seed| {
            let mut random = Rng::with_seed(seed);
            let mut input = samples[random.usize(..samples.len())].to_vec();
            (0..1 << random.u8(..4)).for_each(|_| damage(&mut input, samples, &mut random));
            assert!(
                catch_unwind(AssertUnwindSafe(|| parse(&input))).is_ok(),
                "{}",
                input.escape_ascii()
            );
        });
    println!("{} inputs", cases.count());
}

fn damage(input: &mut Vec<u8>, samples: &[&[u8]], random: &mut Rng) {
    let start = random.usize(..=input.len());
    let number_at = (start..input.len())
        .find(|&at| input[at].is_ascii_digit())
        .unwrap_or(start);
    let digits = input[number_at..]
        .iter()
        .take_while(|byte| byte.is_ascii_digit())
        .count();
    let (token, other) = (
        TOKENS[random.usize(..TOKENS.len())],
        samples[random.usize(..samples.len())],
    );
    let (place, replacement) = match random.u8(..8) {
        0 => (start..start + 1, vec![random.u8(..)]),
        1 => (start..start + random.usize(..40), Vec::new()),
        2 => (start..start, token.to_vec()),
        3 => (
            start..start,
            other[random.usize(..other.len())..]
                .iter()
                .take(random.usize(..80))
                .copied()
                .collect(),
        ),
        4 => (
            number_at..number_at + digits,
            (random.u64(..) >> random.u8(..64)).to_string().into(),
        ),
        _ => (
            number_at..number_at + digits,
            TOKENS[random.usize(..9)].to_vec(),
        ),
    };
    input.splice(place.start..place.end.min(input.len()), replacement);
}

/// The model is used by several modules together, so its test stands here.
mod model {
    use clap::ValueEnum;

    use crate::learn::Model;
    use crate::policy::{self, Access, Arrival};
    use crate::prefetch::plan::{Planner, Request};
    use crate::traffic::{Destination, Id};

    #[test]
    fn fuzzed_models_are_refused_or_safe_to_use() {
        let config = crate::config::Config::default();
        super::fuzz(
            &[include_bytes!("../tests/fixtures/model-v1.json")],
            |input| {
                let Ok(model) = Model::from_json(input).map(std::sync::Arc::new) else {
                    return;
                };
                let kind = policy::Kind::value_variants()[input.len() % 6];
                let mut policy = policy::build(&policy::Settings {
                    kind,
                    ..config.policy_settings(500)
                });
                policy.set_model(&model);
                for step in 0..40 {
                    let access = Access {
                        id: Id(step % 9),
                        url: Id(step % 9),
                        size: 100,
                        ..Access::default()
                    };
                    policy.hit(&access);
                    policy.admit(&access, Arrival::Requested, &mut Vec::new());
                }
                assert!(policy.usage().short_term + policy.usage().long_term <= 500);

                let mut planner = Planner::new(config.planner_settings(1 << 20));
                planner.set_model(&model);
                let client = model
                    .clients()
                    .find_map(|client| client.parse().ok())
                    .unwrap_or([10, 0, 0, 1].into());
                for (at, known) in (0..).step_by(5000).zip(&model.shareable) {
                    planner.requested(&Request {
                        client,
                        url: &known.url,
                        destination: Destination::Document,
                        referrer: None,
                        at,
                    });
                    assert!(
                        std::iter::from_fn(|| planner.next(at + 4000, |_| false))
                            .take(1000)
                            .count()
                            < 1000
                    );
                }
            },
        );
    }
}
