//! What is wasted stays within what has been saved.

use super::browser::{Browser, HOUR};
use crate::plan::{Outcome, Prefetch};

const VISITS: u64 = 2000;
const SIZE: u64 = 100_000;

/// Each visit is to a page, which nine times in ten goes on to a part. The cache never keeps
/// either, and every prefetch is of no use. Gives the bytes wasted, as a share of those asked for.
fn waste(mut browser: Browser) -> f64 {
    browser.size = SIZE;
    let mut wasted = 0;
    for visit in 0..VISITS {
        browser.get("/page");
        wasted += browser.when_idle().len() as u64;
        browser.visit(
            1,
            if visit % 10 == 9 {
                "/page"
            } else {
                "/part.gif"
            },
        );
    }
    wasted as f64 / (2 * VISITS) as f64
}

#[test]
fn without_savings_the_waste_stays_under_two_percent_and_stops_once_lru_is_full() {
    let browser = |is_lru_full, extra_traffic| {
        let mut browser = Browser::with(|settings| settings.extra_traffic = extra_traffic);
        browser.is_lru_full = is_lru_full;
        browser
    };

    let shares = [(false, 0.0), (true, 0.0), (true, 0.1), (true, 10.0)]
        .map(|(is_full, extra)| waste(browser(is_full, extra)));

    let bounds = [0.005..0.02, 0.0..0.001, 0.05..0.11, 0.2..0.28];
    assert!(
        bounds
            .iter()
            .zip(shares)
            .all(|(bound, share)| bound.contains(&share)),
        "{shares:?}"
    );
}

#[test]
fn in_debt_revalidations_go_on_for_as_long_as_they_bring_no_bodies() {
    for (moved, goes_on) in [(0, true), (SIZE, false)] {
        let mut browser = Browser::with(|_| ());
        browser.size = SIZE;
        browser.lifetime = Some(1000);
        browser.is_lru_full = true;
        let mut last = Vec::new();
        for _ in 0..300 {
            browser.get("/page");
            last = browser.at_once(|_: &Prefetch| Outcome::Stored { bytes: moved });
            browser.get("/part.gif");
            browser.now += HOUR;
        }

        assert_eq!(!last.is_empty(), goes_on);
    }
}

#[test]
fn small_304s_do_not_make_a_large_part_that_changes_look_free() {
    let mut browser = Browser::with(|_| ());
    browser.lifetime = Some(1000);
    browser.is_lru_full = true;
    let small: Vec<_> = (0..120).map(|number| format!("/{number}.gif")).collect();
    let outcome = |prefetch: &Prefetch| Outcome::Stored {
        bytes: if prefetch.size == SIZE { SIZE } else { 0 },
    };
    let mut fetched = 0;
    for _ in 0..100 {
        browser.size = 100;
        browser.get("/page");
        fetched += browser
            .at_once(outcome)
            .iter()
            .filter(|it| *it == "/large.gif")
            .count();
        browser.get(&small.join(" "));
        browser.size = SIZE;
        browser.get("/large.gif");
        browser.now += HOUR;
    }

    assert!((1..10).contains(&fetched), "{fetched}");
}
