//! Feeds parsers with damaged copies of good input. Every test run tries a few thousand, always the
//! same; `FUZZ_SECONDS=180 cargo test fuzzed` goes on with new ones for that long. `.ci/fuzz` has
//! libFuzzer choose them instead.

#[cfg(feature = "libfuzzer")]
mod guided;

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

/// `parse` may assert what must hold of its result. A panic is reported with the input that caused
/// it.
pub fn fuzz(samples: &[&[u8]], parse: impl Fn(&[u8])) {
    let seconds = std::env::var("FUZZ_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    #[cfg(feature = "libfuzzer")]
    if seconds > 0 {
        return guided::fuzz(samples, &TOKENS, seconds, parse);
    }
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
    let token = TOKENS[random.usize(..TOKENS.len())];
    let other = samples[random.usize(..samples.len())];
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
