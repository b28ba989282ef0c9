//! Ranges are served from the cache, and fill it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use crate::support::*;

const MIB: usize = 1 << 20;
static BODY: LazyLock<Vec<u8>> = LazyLock::new(|| noise(1, 4 * MIB + 123));

#[track_caller]
fn assert_range(proxy: &Proxy, url: &str, whole: &[u8], span: std::ops::Range<usize>) -> Message {
    let response = proxy.get_with(
        url,
        &format!("Range: bytes={}-{}", span.start, span.end - 1),
    );
    assert_eq!(response.status(), 206);
    assert_eq!(
        response.header("content-range"),
        format!("bytes {}-{}/{}", span.start, span.end - 1, whole.len())
    );
    assert!(response.is_whole && response.body == whole[span]);
    response
}

#[test]
fn every_kind_of_range_is_served_from_a_stored_response() {
    let origin = Origin::replying([fresh("0123456789").etag("a").with("X-Kept: 1")]);
    let proxy = Proxy::start();
    proxy.get(origin.url("/"));

    for (request, status, range, body) in [
        ("Range: bytes=2-4", 206, "bytes 2-4/10", "234"),
        ("Range: bytes=7-", 206, "bytes 7-9/10", "789"),
        (
            "Range: bytes=-2 | If-Range: \"a\"",
            206,
            "bytes 8-9/10",
            "89",
        ),
        ("Range: bytes=-2 | If-Range: \"b\"", 200, "", "0123456789"),
        ("Range: bytes=10-", 416, "bytes */10", ""),
    ] {
        let response = proxy.get_with(origin.url("/"), request);
        assert_eq!(
            (
                response.status(),
                &*response.header("content-range"),
                &*response.text()
            ),
            (status, range, body)
        );
        assert_eq!(response.header("x-kept"), "1");
    }
    assert_eq!(origin.count(), 1);
}

#[test]
fn two_ranges_get_a_multipart_206_whether_or_not_the_file_is_stored() {
    let origin = Origin::new(|request| file(request, &BODY, "a").with("Content-Type: x/y"));
    for is_stored in [true, false] {
        let proxy = Proxy::start();
        if is_stored {
            proxy.get(origin.url("/"));
        }

        let response = proxy.get_with(origin.url("/"), "Range: bytes=0-9,3000000-3000009");

        assert_eq!(response.status(), 206);
        let boundary = response
            .header("content-type")
            .replace("multipart/byteranges; boundary=", "--");
        let part = |at: usize| {
            let head = format!(
                "{boundary}\r\nContent-Type: x/y\r\nContent-Range: bytes {at}-{}/{}\r\n\r\n",
                at + 9,
                BODY.len()
            );
            [head.as_bytes(), &BODY[at..at + 10], b"\r\n"].concat()
        };
        assert_eq!(
            response.body,
            [part(0), part(3_000_000), format!("{boundary}--\r\n").into()].concat()
        );
    }
}

#[test]
fn a_large_file_read_twice_in_small_ranges_crosses_the_link_once() {
    let body = Arc::new(noise(2, 50_000_000));
    let served = body.clone();
    let origin = Origin::new(move |request| file(request, &served, "a"));
    let mut proxy = Proxy::start();

    assert_range(&proxy, &origin.url("/"), &body, 49_900_000..50_000_000);
    assert_eq!(origin.bytes_sent(), 100_000);
    for _ in 0..2 {
        for start in (0..body.len()).step_by(200_000).rev() {
            assert_range(&proxy, &origin.url("/"), &body, start..start + 200_000);
        }
        proxy.restart();
    }

    assert!(proxy.get(origin.url("/")).body == *body);
    assert_eq!(origin.bytes_sent(), body.len());
}

#[test]
fn parts_of_different_versions_are_never_joined() {
    let has_changed = Arc::new(AtomicBool::new(false));
    let new = noise(9, BODY.len());
    let changed = has_changed.clone();
    let served = new.clone();
    let origin = Origin::new(move |request| {
        if changed.load(SeqCst) {
            file(request, &served, "b")
        } else {
            file(request, &BODY, "a")
        }
    });
    let proxy = Proxy::start();
    assert_range(&proxy, &origin.url("/"), &BODY, 0..2 * MIB);

    has_changed.store(true, SeqCst);

    assert!(proxy.get(origin.url("/")).body == new);
    assert!(assert_range(&proxy, &origin.url("/"), &new, 0..100).is_hit());
}

#[test]
fn a_broken_fill_resumes_where_it_stopped() {
    let attempts = AtomicUsize::new(0);
    let origin = Origin::new(move |request| match attempts.fetch_add(1, SeqCst) {
        0 | 1 => file(request, &BODY, "a").cut_after(MIB + 5),
        _ => file(request, &BODY, "a"),
    });
    let proxy = Proxy::start();

    assert!(proxy.get(origin.url("/")).body == *BODY);

    assert_eq!(origin.count(), 3);
    for (resumption, start) in origin.requests()[1..].iter().zip([MIB + 5, 2 * MIB + 10]) {
        assert_eq!(resumption.header("if-range"), "\"a\"");
        assert!(
            resumption
                .header("range")
                .starts_with(&format!("bytes={start}-"))
        );
    }
    assert_eq!(origin.bytes_sent(), BODY.len());
    assert!(proxy.get(origin.url("/")).is_hit());
}

#[test]
fn an_origin_that_ignores_ranges_or_gives_no_length_is_fetched_once() {
    for reply in [
        fresh(&*BODY).etag("a"),
        fresh(&*BODY),
        fresh(&*BODY).chunked(),
    ] {
        let origin = Origin::replying([reply]);
        let mut proxy = Proxy::with("cache = { memory = '1MiB', abandoned_fill = '1MiB' }");

        let first = proxy.get_with(origin.url("/"), "Range: bytes=100-199");
        if first.status() == 206 {
            assert_eq!(
                first.header("content-range"),
                format!("bytes 100-199/{}", BODY.len())
            );
            assert_eq!(first.body, BODY[100..200]);
        } else {
            assert!(first.status() == 200 && first.body == *BODY);
        }
        assert!(proxy.get(origin.url("/")).body == *BODY);
        proxy.restart();

        assert_range(&proxy, &origin.url("/"), &BODY, 3 * MIB..BODY.len());
        assert_eq!(origin.count(), 1);
    }
}

#[test]
fn ranges_that_cannot_be_joined_still_come_back_exact() {
    let origin = Origin::new(|request| match request.target() {
        "/private" => file(request, &BODY, "a").with("Cache-Control: private"),
        _ => status(206)
            .with("Cache-Control: max-age=99 | Content-Range: bytes 5-9/10")
            .body("56789"),
    });
    let proxy = Proxy::start();

    for span in [300_000..300_010, 7..2 * MIB] {
        assert_range(&proxy, &origin.url("/private"), &BODY, span);
    }
    assert_eq!(
        origin.requests()[1].header("range"),
        format!("bytes=7-{}", 2 * MIB - 1)
    );

    assert_eq!(
        proxy
            .get_with(origin.url("/weak"), "Range: bytes=-5")
            .text(),
        "56789"
    );
    assert!(assert_range(&proxy, &origin.url("/weak"), b"0123456789", 6..8).is_hit());
    assert!(!proxy.get(origin.url("/weak")).is_hit());
}

#[test]
fn one_clients_private_bytes_never_fill_a_shared_objects_gaps() {
    let own = noise(7, BODY.len());
    let served = own.clone();
    let origin = Origin::new(move |request| match &*request.header("cookie") {
        "" => file(request, &BODY, "a"),
        _ => file(request, &served, "a").with("Cache-Control: private"),
    });
    let proxy = Proxy::start();
    assert_range(&proxy, &origin.url("/"), &BODY, 0..10);

    assert!(proxy.get_with(origin.url("/"), "Cookie: id=1").body == own);
    assert!(proxy.get(origin.url("/")).body == *BODY);
}

#[test]
fn an_origin_that_resumes_wrongly_gives_no_wrong_body_and_the_next_request_starts_afresh() {
    let rest = format!(
        "Content-Range: bytes {MIB}-{}/{}",
        BODY.len() - 1,
        BODY.len()
    );
    let capped = format!("Content-Range: bytes {MIB}-{}/{}", MIB + 9, BODY.len());
    for resumed in [
        status(206).with(&rest).body(&*BODY),
        status(206).with(&capped).body(&BODY[MIB..MIB + 10]),
    ] {
        let has_broken = AtomicBool::new(false);
        let origin = Origin::new(move |request| match &*request.header("range") {
            "" if has_broken.swap(true, SeqCst) => file(request, &BODY, "a"),
            "" => file(request, &BODY, "a").cut_after(MIB),
            _ => resumed.clone().etag("a"),
        });
        let proxy = Proxy::start();

        let first = proxy.get(origin.url("/"));
        assert!(
            BODY.starts_with(&first.body) && first.is_whole == (first.body.len() == BODY.len())
        );
        let has_range = |request: &Message| !request.header("range").is_empty();
        assert!(
            origin.requests().iter().any(has_range),
            "nothing was resumed"
        );
        assert!(proxy.get(origin.url("/")).body == *BODY);
    }
}

#[test]
fn backends_whose_tags_differ_still_answer_several_ranges() {
    let turn = AtomicUsize::new(0);
    let origin =
        Origin::new(move |request| file(request, &BODY, &turn.fetch_add(1, SeqCst).to_string()));

    let proxy = Proxy::start();
    assert_range(&proxy, &origin.url("/"), &BODY, 0..10);

    let response = proxy.get_with(origin.url("/"), "Range: bytes=0-9,2000000-2000009");

    assert!(response.status() == 206 && response.is_whole);
    assert!(
        response
            .body
            .windows(10)
            .any(|part| part == &BODY[2_000_000..2_000_010])
    );
}

#[test]
fn a_long_tail_or_a_416_does_not_stop_ranges_being_cached_and_a_parts_checksum_stays_with_it() {
    let origin = Origin::new(|request| file(request, &BODY, "a").with("Content-MD5: x"));
    let proxy = Proxy::start();
    let tail = proxy.get_with(origin.url("/"), "Range: bytes=-300000");
    assert!(tail.status() == 206 && tail.body == BODY[BODY.len() - 300_000..]);
    assert_eq!(
        proxy
            .get_with(origin.url("/"), "Range: bytes=9000000-")
            .status(),
        416
    );

    assert_eq!(
        assert_range(&proxy, &origin.url("/"), &BODY, 5..10).header("content-md5"),
        ""
    );
    assert_range(&proxy, &origin.url("/"), &BODY, 500..600);
    assert_eq!(origin.count(), 3);
}
