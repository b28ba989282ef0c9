//! Prefetching as a guest on a narrow link.

use super::browser::{Browser, stored};
use crate::learn::trace::Sharing;
use crate::plan::{Link, Prefetch};
use crate::predict::Kind;

const SATELLITE: Link = Link {
    known_rate: 240_000,
    is_measured: true,
    rtt: 600,
};

/// Has asked for a page whose twenty parts of `size` bytes are known and missing.
fn loading(link: Option<Link>, size: u64) -> (Browser, Vec<Prefetch>) {
    let mut browser = Browser::new(Kind::Blend);
    browser.size = size;
    let parts: Vec<_> = (0..20).map(|part| format!("/{part}.png")).collect();
    browser.visit(4, &format!("/a.html {}", parts.join(" ")));
    browser.planner.observe_link(link, 0, browser.now);
    browser.start("/a.html", None);
    let started = std::iter::from_fn(|| browser.next()).collect();
    (browser, started)
}

fn cancelled(browser: &mut Browser) -> usize {
    assert_eq!(browser.next(), None);
    browser.planner.drain_cancelled().count()
}

#[test]
fn the_number_in_flight_follows_the_link() {
    let fast = Link {
        known_rate: 100_000_000,
        ..SATELLITE
    };
    for (link, size, expected) in [
        (Some(SATELLITE), 20_000, 8),
        (Some(SATELLITE), 100_000, 2),
        (Some(fast), 20_000, 20),
        (None, 20_000, 20),
    ] {
        let (mut browser, started) = loading(link, size);
        assert_eq!(started.len(), expected, "{link:?} {size}");

        browser
            .planner
            .finished(&started[0], stored(&started[0]), browser.now);
        assert_eq!(browser.next().is_some(), expected < 20);
    }
}

#[test]
fn a_pages_first_parts_go_first() {
    let (_, started) = loading(Some(SATELLITE), 20_000);
    let names = started.iter().map(|it| it.url.rsplit('/').next().unwrap());

    assert!(names.eq((0..8).map(|part| format!("{part}.png"))));
}

#[test]
fn parts_are_given_up_when_their_client_asks_for_none() {
    for follows in [false, true] {
        let (mut browser, started) = loading(Some(SATELLITE), 20_000);
        browser.end("/a.html", Sharing::Shown);
        if follows {
            browser.start("/19.png", Some("/a.html"));
        }
        browser.now = browser.planner.wake_at(browser.now).unwrap();

        assert_eq!(
            cancelled(&mut browser),
            if follows { 0 } else { started.len() }
        );
        browser
            .planner
            .finished(&started[0], stored(&started[0]), browser.now);
        assert_eq!(browser.next().is_some(), follows);
    }
}

#[test]
fn no_part_starts_between_a_pages_end_and_its_clients_first_request() {
    let (mut browser, started) = loading(Some(SATELLITE), 20_000);
    browser.end("/a.html", Sharing::Shown);
    for prefetch in &started {
        browser
            .planner
            .finished(prefetch, stored(prefetch), browser.now);
    }
    assert_eq!(browser.next(), None);

    browser.start("/0.png", Some("/a.html"));
    assert!(browser.next().unwrap().url.ends_with("/8.png"));
}

#[test]
fn parts_are_given_up_when_their_client_asks_only_for_others_or_for_another_page() {
    let (mut browser, started) = loading(Some(SATELLITE), 20_000);
    browser.end("/a.html", Sharing::Shown);
    for (part, expected) in [0, 0, 0, started.len()].into_iter().enumerate() {
        browser.start(&format!("/new{part}.png"), Some("/a.html"));
        assert_eq!(cancelled(&mut browser), expected);
    }

    let (mut browser, started) = loading(Some(SATELLITE), 20_000);
    browser.start("/frame.html", Some("/a.html"));
    assert_eq!(cancelled(&mut browser), 0);
    browser.start("/b.html", None);
    assert_eq!(cancelled(&mut browser), started.len());
}

#[test]
fn a_guess_waits_while_unfinished_transfers_fill_half_the_link() {
    let mut browser = Browser::new(Kind::Blend);
    browser.visit(4, "/a.html /b.html");
    browser.get("/a.html");
    let mut carry = |bytes| {
        browser.now += 1000;
        browser
            .planner
            .observe_link(Some(SATELLITE), bytes, browser.now);
        browser.next()
    };

    assert!((0..5).all(|second| carry(if second == 0 { 2_000_000 } else { 200_000 }).is_none()));
    assert!((0..5).any(|_| carry(0).is_some()));
}
