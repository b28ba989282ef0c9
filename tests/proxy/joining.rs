//! Origins that take our own ranges and validators badly. The client gets what its own would have.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(1, 1_000_000));
const TAIL: &str = "bytes=999900-999999";
const HELD: &str = "bytes=999900-999909";

#[test]
fn whatever_an_origin_makes_of_a_range_for_a_gap_the_client_gets_its_own() {
    let elsewhere = status(206)
        .with("Content-Range: bytes 0-9/1000000")
        .body(&FILE[..10]);
    for (case, to_ours) in [
        ("416", status(416).with("Content-Range: bytes */1000000")),
        ("404", status(404)),
        ("413", status(413)),
        ("500", status(500)),
        ("the whole file", fresh(&*FILE).etag("a")),
        (
            "the whole file in chunks",
            fresh(&*FILE).with("Accept-Ranges: bytes").chunked(),
        ),
        ("another part", elsewhere),
        ("a close", hang_up()),
        (
            "a wrong length",
            status(206)
                .with("Content-Range: bytes 999910-999999/1000000")
                .body("short"),
        ),
    ] {
        let origin = Origin::new(move |request| match &*request.header("range") {
            HELD | TAIL => file(request, &FILE, "a"),
            _ => to_ours.clone(),
        });
        let proxy = Proxy::start();
        proxy.get_with(origin.url("/"), &format!("Range: {HELD}"));

        let response = proxy.get_with(origin.url("/"), &format!("Range: {TAIL}"));

        assert_eq!(response.status(), 206, "{case}");
        assert!(response.body == FILE[999_900..], "{case}");
        assert_eq!(
            origin.requests()[1].header("range"),
            "bytes=999910-999999",
            "{case}"
        );
    }
}

#[test]
fn ranges_that_are_each_coded_by_themselves_are_neither_cut_nor_stored() {
    for is_chunked in [false, true] {
        let origin = Origin::new(move |request| {
            let reply = file(request, &FILE, "a")
                .coded_with(b"coded:")
                .with("Content-Encoding: x-coded");
            if is_chunked { reply.chunked() } else { reply }
        });
        let proxy = Proxy::start();

        let part = proxy.get_with(origin.url("/"), "Range: bytes=100-199");
        let slice = proxy.get_with(origin.url("/aligned"), "Range: bytes=0-262143");

        assert!(part.body == [b"coded:", &FILE[100..200]].concat());
        assert!(slice.body == [b"coded:", &FILE[..262_144]].concat());
        for path in ["/", "/aligned"] {
            assert!(proxy.get(origin.url(path)).body == [b"coded:", &FILE[..]].concat());
        }
    }
}

/// Its first two answers come from one node, and the rest from another that has `theirs`.
fn two_nodes(theirs: Vec<u8>) -> (Origin, Proxy) {
    let turn = AtomicUsize::new(0);
    let origin = Origin::new(move |request| {
        let reply = match turn.fetch_add(1, SeqCst) {
            0 | 1 => file(request, &FILE, "a"),
            _ => file(request, &theirs, "b"),
        };
        reply.with(&format!("Last-Modified: {OLD_DATE}"))
    });
    let proxy = Proxy::start();
    proxy.get_with(origin.url("/"), "Range: bytes=300000-300009");
    (origin, proxy)
}

#[test]
fn nodes_that_disagree_only_on_the_tag_break_no_download() {
    for (range, span) in [("", 0..1_000_000), ("Range: bytes=5-899999", 5..900_000)] {
        let (origin, proxy) = two_nodes(FILE.clone());

        let response = proxy.get_with(origin.url("/"), range);

        assert!(response.is_whole && response.body == FILE[span], "{range}");
        assert!(origin.count() > 2, "the second node was never met");
    }
}

#[test]
fn nodes_that_disagree_on_the_bytes_are_never_mixed() {
    let mut theirs = FILE.clone();
    theirs[7] ^= 1;
    theirs[999_999] ^= 1;
    let (origin, proxy) = two_nodes(theirs.clone());

    let response = proxy.get(origin.url("/"));

    assert!(!response.is_whole && FILE.starts_with(&response.body));
    assert!(proxy.get(origin.url("/")).body == theirs);
}

#[test]
fn an_origin_that_refuses_our_validators_is_asked_without_them() {
    for code in [400, 412, 501] {
        let origin = Origin::new(move |request| match &*request.header("if-none-match") {
            "" => stale("page").etag("a"),
            _ => status(code),
        });
        let proxy = Proxy::start();
        proxy.get(origin.url("/"));

        assert_eq!(proxy.get(origin.url("/")).text(), "page", "{code}");
    }
}

#[test]
fn a_coded_download_is_never_resumed_with_plain_bytes() {
    let coded = fresh(&*FILE).etag("a").with("Content-Encoding: x-coded");
    let plain = fresh(noise(2, FILE.len())).etag("a").chunked();
    let origin = Origin::replying([coded.cut_after(600_000), plain]);
    let proxy = Proxy::start();

    let response = proxy.get(origin.url("/"));

    assert!(!response.is_whole && FILE.starts_with(&response.body));
}

/// The size of the range that a request asks for, or 0.
fn size_asked(request: &Message) -> usize {
    let range = request.header("range");
    let Some((first, last)) = range.trim_start_matches("bytes=").split_once('-') else {
        return 0;
    };
    last.parse().map_or(FILE.len(), |last: usize| last + 1) - first.parse::<usize>().unwrap()
}

#[test]
fn an_origin_that_drops_large_ranges_breaks_no_download() {
    let origin = Origin::new(|request| match size_asked(request) {
        ..300_000 => file(request, &FILE, "a"),
        _ => hang_up(),
    });
    let proxy = Proxy::start();
    proxy.get_with(origin.url("/"), "Range: bytes=300000-300009");

    let response = proxy.get(origin.url("/"));

    assert!(response.is_whole && response.body == *FILE);
}
