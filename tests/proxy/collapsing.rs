//! Simultaneous misses share one fetch.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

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

/// Waits until the origin has had `count` requests. A queued request goes there too once it has
/// waited 20 seconds, so to wait that long would let a queue pass for none.
#[track_caller]
fn await_unqueued(origin: &Origin, count: usize) {
    let deadline = Instant::now() + Duration::from_secs(18);
    eventually("the requests reach the origin", || {
        let is_late = Instant::now() > deadline;
        let arrived = origin.count();
        assert!(
            arrived >= count || !is_late,
            "only {arrived} of {count} requests reached the origin"
        );
        arrived >= count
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
        // With nowhere to keep the body, the stalled client's slices are fetched again and checked
        // by digest.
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
            assert!(
                !response.body.is_empty() && body.starts_with(&response.body),
                "{config}"
            );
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
    let leader_gate = Gate::default();
    let waiters_gate = Gate::default();
    let latecomers_gate = Gate::default();
    let origin = Origin::new({
        let leader_gate = leader_gate.clone();
        let waiters_gate = waiters_gate.clone();
        let latecomers_gate = latecomers_gate.clone();
        move |request| {
            let cookie = request.header("cookie");
            let gate = match cookie.split_once('=') {
                Some(("leader", _)) => &leader_gate,
                Some(("waiter", _)) => &waiters_gate,
                _ => &latecomers_gate,
            };
            fresh(&cookie).with("Cache-Control: private").after(gate)
        }
    });
    let proxy = Proxy::start();
    let begin_as = |role: &str, count: usize| -> Vec<Wire> {
        (0..count)
            .map(|client| {
                begin(
                    &proxy,
                    &origin.url("/"),
                    &format!("Cookie: {role}={client}"),
                )
            })
            .collect()
    };
    let assert_own_replies = |role: &str, wires: Vec<Wire>| {
        for (client, mut wire) in wires.into_iter().enumerate() {
            let response = wire.response();
            assert_eq!(response.status(), 200, "{role} {client}");
            assert_eq!(response.text(), format!("{role}={client}"));
        }
    };

    let leader = begin_as("leader", 1);
    eventually("the fetch has begun", || origin.count() == 1);
    let waiters = begin_as("waiter", 9);
    await_requests(&proxy, 10);
    leader_gate.open();
    assert_own_replies("leader", leader);

    // The origin answers none of the nine until it has them all, so none can be behind another.
    await_unqueued(&origin, 10);
    waiters_gate.open();
    assert_own_replies("waiter", waiters);

    // The URL is now known to be uncacheable, so nobody waits for a leader either.
    let latecomers = begin_as("latecomer", 9);
    await_unqueued(&origin, 19);
    latecomers_gate.open();
    assert_own_replies("latecomer", latecomers);
    assert_eq!(origin.count(), 19);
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
    let body = noise(3, 6 << 20);
    for (limit, is_stored) in [("8MiB", true), ("64KiB", false)] {
        let rest = Gate::default();
        let origin = Origin::replying([fresh(&body).pausing_at(1000, &rest)]);
        let proxy = Proxy::with(&format!("cache.abandoned_fill = '{limit}'"));

        assert_eq!(
            proxy.get_with(origin.url("/"), "Range: bytes=0-9").body,
            body[..10]
        );
        rest.open();

        eventually("the fill ends", || {
            !proxy
                .admin_get(&format!("/api/object?url={}", origin.url("/")))
                .text()
                .contains("filling")
        });
        let stored = proxy.get_with(origin.url("/"), "Cache-Control: only-if-cached");
        assert_eq!(
            stored.status(),
            if is_stored { 200 } else { 504 },
            "{limit}"
        );
        assert_eq!(stored.body == body, is_stored, "{limit}");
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
            assert_eq!(status, if path == "/other" { 200 } else { 504 }, "{path}");
        }
        proxy.restart();
    }
}

#[test]
fn a_reload_does_not_rejoin_a_fill_whose_origin_has_gone_silent() {
    let never = Gate::default();
    let silent = fresh("body").etag("a").pausing_at(2, &never);
    let has_begun = AtomicBool::new(false);
    let origin = Origin::new(move |request| {
        if !has_begun.swap(true, SeqCst) {
            silent.clone()
        } else if request.header("if-none-match").is_empty() {
            fresh("anew").etag("b")
        } else {
            status(304).etag("a")
        }
    });
    let proxy = Proxy::start();
    begin(&proxy, &origin.url("/"), "").head();

    // Until the fill counts as silent, a reload validates it and joins it.
    eventually("a reload gets the whole response", || {
        let mut wire = begin(&proxy, &origin.url("/"), "Cache-Control: no-cache");
        wire.head().header("etag") == "\"b\"" && wire.bytes(4) == b"anew"
    });
    never.open();
}
