//! Simultaneous misses share one fetch.

use std::sync::{Arc, Barrier};

use crate::support::*;

fn begin(proxy: &Proxy, url: &str, fields: &str) -> Wire {
    let mut wire = proxy.connect();
    wire.ask(&format!("GET {url}"), fields);
    wire
}

fn await_requests(proxy: &Proxy, count: u64) {
    eventually("the requests are in", || {
        proxy.metric("unfinished") >= count
    });
}

#[test]
fn many_requests_make_one_fetch_which_outlives_the_client_that_began_it() {
    let slow = Gate::default();
    let body = noise(1, 600_000);
    let origin = Origin::replying([fresh(&body).after(&slow)]);
    let proxy = Proxy::start();

    let first = begin(&proxy, &origin.url("/"), "");
    eventually("the fetch has begun", || origin.count() == 1);
    let others: Vec<_> = (0..24)
        .map(|_| begin(&proxy, &origin.url("/"), ""))
        .collect();
    await_requests(&proxy, 25);
    drop(first);
    slow.open();

    assert!(
        others
            .into_iter()
            .all(|mut wire| wire.response().body == body)
    );
    assert_eq!(origin.count(), 1);
}

#[test]
fn waiters_get_bytes_as_they_arrive_and_a_stalled_one_slows_nobody() {
    let body = noise(2, 24 << 20);
    for (config, reply) in [
        ("", fresh(&body)),
        ("cache.memory = '1MiB'", fresh(&body).chunked()),
        // With nowhere to keep the body, the stalled client's slices are fetched again and checked by digest.
        (
            "cache = { memory = '1MiB', disk = 0 }",
            fresh(&body).chunked(),
        ),
    ] {
        let rest = Gate::default();
        let origin = Origin::replying([reply.pausing_at(1000, &rest)]);
        let proxy = Proxy::with(config);
        let [mut stalled, mut eager] = [(); 2].map(|()| {
            let mut wire = begin(&proxy, &origin.url("/"), "");
            let mut response = wire.head();
            response.body = if config.is_empty() {
                wire.bytes(1000)
            } else {
                wire.chunk().unwrap()
            };
            (wire, response)
        });
        assert_eq!(origin.count(), 1);
        rest.open();

        for (wire, response) in [&mut eager, &mut stalled] {
            wire.read_body(response, false);
            assert!(response.is_whole && response.body == body, "{config}");
        }
        assert!(origin.count() == 1 || config.contains("disk = 0"));
    }
}

#[test]
fn a_private_reply_goes_to_nobody_else_and_the_others_do_not_queue() {
    let slow = Gate::default();
    let together = Arc::new(Barrier::new(9));
    let held = slow.clone();
    let origin = Origin::new(move |request| {
        match &*request.header("cookie") {
            "0" => held.wait(),
            _ => _ = together.wait(),
        }
        fresh(request.header("cookie")).with("Cache-Control: private")
    });
    let proxy = Proxy::start();

    let mut wires = vec![begin(&proxy, &origin.url("/"), "Cookie: 0")];
    eventually("the fetch has begun", || origin.count() == 1);
    wires.extend(
        (1..10).map(|client| begin(&proxy, &origin.url("/"), &format!("Cookie: {client}"))),
    );
    await_requests(&proxy, 10);
    slow.open();
    for (client, wire) in wires.iter_mut().enumerate() {
        assert_eq!(wire.response().text(), client.to_string());
    }

    // The URL is now known to be uncacheable, so all nine reach the barrier without waiting for a leader.
    let again = at_once(9, |client| {
        proxy
            .get_with(origin.url("/"), &format!("Cookie: again {client}"))
            .text()
    });
    assert_eq!(again[8], "again 8");
}

#[test]
fn waiters_for_another_variant_get_their_own() {
    let slow = Gate::default();
    let held = slow.clone();
    let origin = Origin::new(move |request| {
        fresh(request.header("x-kind"))
            .with("Vary: X-Kind")
            .after(&held)
    });
    let proxy = Proxy::start();

    let wires: Vec<_> = (0..12)
        .map(|client| begin(&proxy, &origin.url("/"), &format!("X-Kind: {}", client % 3)))
        .collect();
    await_requests(&proxy, 12);
    slow.open();

    for (client, mut wire) in wires.into_iter().enumerate() {
        assert_eq!(wire.response().text(), (client % 3).to_string());
    }
    assert_eq!(origin.count(), 3);
}

#[test]
fn an_abandoned_fill_goes_on_only_up_to_its_limit() {
    for (limit, is_stored) in [("8MiB", true), ("64KiB", false)] {
        let rest = Gate::default();
        let origin = Origin::replying([fresh(noise(3, 6 << 20)).pausing_at(1000, &rest)]);
        let proxy = Proxy::with(&format!("cache.abandoned_fill = '{limit}'"));

        assert_eq!(
            proxy
                .get_with(origin.url("/"), "Range: bytes=0-9")
                .body
                .len(),
            10
        );
        rest.open();

        eventually("the fill ends", || {
            !proxy
                .admin_get(&format!("/api/object?url={}", origin.url("/")))
                .text()
                .contains("filling")
        });
        assert_eq!(
            proxy
                .get_with(origin.url("/"), "Cache-Control: only-if-cached")
                .status()
                == 200,
            is_stored
        );
    }
}

#[test]
fn a_purge_during_a_fill_removes_every_variant_and_the_fill_does_not_bring_them_back() {
    let rest = Gate::default();
    let body = noise(4, 2 << 20);
    let held = rest.clone();
    let sent = body.clone();
    let origin = Origin::new(move |request| match request.target() {
        "/dir/filling" => fresh(&sent).etag("a").pausing_at(1 << 20, &held),
        "/dir/waiting" => fresh("x").after(&held),
        _ => fresh("x").with("Vary: X-Kind"),
    });
    let mut proxy = Proxy::start();
    let stored = [
        ("/dir/a", "X-Kind: 1"),
        ("/dir/a", "X-Kind: 2"),
        ("/other", "X-Kind: 1"),
    ];
    for (path, fields) in stored {
        proxy.get_with(origin.url(path), fields);
    }
    let [mut filling, mut waiting] =
        ["/dir/filling", "/dir/waiting"].map(|path| begin(&proxy, &origin.url(path), ""));
    let mut response = filling.head();
    response.body = filling.bytes(1 << 20);
    eventually("both have begun", || origin.count() == 5);

    assert_eq!(
        proxy.purge(&["--prefix", &origin.url("/dir/")]),
        "purged 3 objects\n"
    );
    rest.open();
    filling.read_body(&mut response, false);
    assert!(response.body == body && waiting.response().text() == "x");

    for _ in 0..2 {
        for (path, fields) in stored
            .into_iter()
            .chain([("/dir/filling", ""), ("/dir/waiting", "")])
        {
            let status = proxy
                .get_with(
                    origin.url(path),
                    &format!("Cache-Control: only-if-cached | {fields}"),
                )
                .status();
            assert_eq!(status == 200, path == "/other", "{path}");
        }
        proxy.restart();
    }
}

#[test]
fn a_reload_does_not_rejoin_a_fill_whose_origin_has_gone_silent() {
    let never = Gate::default();
    let origin = Origin::replying([
        fresh("body").etag("a").pausing_at(2, &never),
        status(304).etag("a"),
    ]);
    let proxy = Proxy::start();
    begin(&proxy, &origin.url("/"), "").head();

    eventually("a reload asks for the whole response", || {
        begin(&proxy, &origin.url("/"), "Cache-Control: no-cache").head();
        origin
            .requests()
            .last()
            .unwrap()
            .header("if-none-match")
            .is_empty()
    });
    never.open();
}
