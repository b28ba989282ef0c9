//! The dashboard's figures, reconciled with what an origin has sent and the clients have got.

use serde_json::{Value, json};

use crate::support::*;

const PRELOADS: &str = "Link: </used.css>; rel=preload; as=style, </unused.css>; rel=preload; as=style, \
    </by-cookie.css>; rel=preload; as=style";

const VISIT: [&str; 8] = [
    "/",
    "/used.css",
    "/by-cookie.css",
    "/expired",
    "/changing",
    "/large",
    "/missing",
    "/plain",
];

fn site() -> Origin {
    Origin::new(|request| match request.target() {
        "/" => ok([0; 100]).with("Cache-Control: no-store").with(PRELOADS),
        "/used.css" => fresh([0; 2000]),
        "/unused.css" => fresh([0; 3000]),
        "/by-cookie.css" => fresh([0; 5000]).with("Vary: Cookie"),
        "/expired" if request.header("if-none-match").is_empty() => stale([0; 70_000]).etag("a"),
        "/expired" => status(304).etag("a").with("Age: 200"),
        "/changing" => stale([0; 11_000]).etag(&request.header("cookie").replace('=', "")),
        "/large" => file(request, &noise(1, 900_000), "a"),
        "/missing" => status(404).body([0; 17]),
        _ => fresh([0; 13_000]),
    })
}

fn is_prefetch(request: &Message) -> bool {
    request.header("sec-purpose") == "prefetch"
}

#[test]
fn every_figure_agrees_with_the_origin_and_the_clients() {
    let origin = site();
    // Without a predictor's own guesses, which depend on timing, only the preloads are fetched.
    let proxy = Proxy::with("prefetch.predictor = 'markov'\naccess.deny_hosts = ['denied.test']");
    let mut answers = Vec::new();
    for visitor in 0..3 {
        for path in VISIT {
            let fields = format!(
                "Cookie: id={visitor} | Accept: {}",
                if path == "/" { "text/html" } else { "*/*" }
            );
            let mut wire = Wire::between(&format!("127.0.0.{}", visitor + 2), proxy.address);
            answers.push(
                wire.ask(&format!("GET {}", origin.url(path)), &fields)
                    .response(),
            );
            eventually("the learner has caught up", || {
                let stats = proxy.stats();
                stats["shadow"]["requests"] == answers.len() && stats["prefetch"]["bytes"] == 10_000
            });
        }
    }
    let tunnelled = Origin::speaking(|mut wire| _ = wire.send([0; 19_000]));
    assert_eq!(proxy.tunnel(tunnelled.address).bytes(19_001).len(), 19_000);
    proxy.get("http://denied.test/");
    eventually("all has ended", || {
        proxy.metric("unfinished") == 0 && proxy.stats()["top_hosts"][0]["requests"] == 25
    });

    let sum = |is_counted: fn(&Message) -> bool| {
        let counted = answers.iter().filter(|answer| is_counted(answer));
        (
            counted.clone().count(),
            counted.map(|answer| answer.body.len()).sum::<usize>(),
        )
    };
    let (requests, bytes) = sum(|_| true);
    let (at_once, at_once_bytes) = sum(Message::is_hit);
    let (hits, hit_bytes) =
        sum(|it| it.is_hit() || it.header("cache-status").contains("fwd-status=304"));
    let fetched = origin.bytes_sent();
    assert_eq!((at_once, hits), (7, 9));
    assert_eq!(
        origin
            .requests()
            .iter()
            .filter(|it| is_prefetch(it))
            .count(),
        3
    );
    let stats = proxy.stats();
    for (place, expected) in [
        ("/requests", json!(requests)),
        ("/bytes", json!(bytes)),
        ("/hits", json!(hits)),
        ("/hit_bytes", json!(hit_bytes)),
        ("/hit_ratio", json!(hits as f64 / requests as f64)),
        ("/origin_bytes", json!(fetched)),
        ("/saved_bytes", json!(bytes - fetched)),
        ("/tunnels", json!(1)),
        ("/tunnel_bytes", json!(19_000)),
        ("/results/denied", json!(1)),
        ("/prefetch/fetched", json!(2)),
        ("/prefetch/used", json!(1)),
        ("/prefetch/unused_bytes", json!(3000)),
        ("/prefetch/wasted_bytes", json!(5000)),
        ("/shadow/bytes", json!(bytes)),
        ("/shadow/hits", json!(at_once)),
        ("/shadow/hit_bytes", json!(at_once_bytes)),
        ("/shadow/origin_bytes", json!(fetched - 10_000)),
        ("/top_hosts/0/bytes", json!(bytes + 19_000)),
        ("/top_hosts/0/hit_bytes", json!(hit_bytes)),
        ("/top_clients/0/bytes", json!(bytes / 3)),
    ] {
        assert_eq!(stats.pointer(place), Some(&expected), "{place}");
    }
    for (ratio, part, whole) in [
        ("byte_hit_ratio", hit_bytes, bytes),
        ("tunnel_share", 19_000, bytes + 19_000),
    ] {
        assert!(
            (stats[ratio].as_f64().unwrap() - part as f64 / whole as f64).abs() < 1e-9,
            "{ratio}"
        );
    }
    let usage: Value = serde_json::from_slice(&proxy.admin_get("/api/usage?by=user").body).unwrap();
    assert_eq!(
        [&usage[0]["bytes"], &usage[0]["origin_bytes"]],
        [bytes + 19_000, fetched + 19_000]
    );

    // What the shadow says of LRU is what a real one does with the same requests.
    let rival_origin = site();
    let rival = Proxy::with("cache.policy = 'lru'\nprefetch.predictor = 'none'");
    let mut rival_hits = 0;
    for visitor in 0..3 {
        for path in VISIT {
            rival_hits += u64::from(
                rival
                    .get_with(rival_origin.url(path), &format!("Cookie: id={visitor}"))
                    .is_hit(),
            );
        }
    }
    assert_eq!(stats["shadow"]["lru_hits"], rival_hits);
    assert_eq!(
        stats["shadow"]["lru_origin_bytes"],
        rival_origin.bytes_sent()
    );
}

#[test]
fn both_caches_are_charged_what_the_origin_sent_and_an_error_page_saves_nothing() {
    let origin = Origin::new(|request| match request.target() {
        "/down" => hang_up(),
        // It knows nothing of ranges.
        _ => fresh([0; 5000]),
    });
    let proxy = Proxy::start();

    assert_eq!(proxy.get(origin.url("/down")).status(), 502);
    assert_eq!(
        proxy
            .get_with(origin.url("/"), "Range: bytes=0-9")
            .body
            .len(),
        10
    );

    eventually("both have been heard of", || {
        proxy.stats()["shadow"]["requests"] == 2
    });
    let stats = proxy.stats();
    assert_eq!(stats["saved_bytes"], 10 - 5000);
    for side in ["origin_bytes", "lru_origin_bytes"] {
        assert_eq!(stats["shadow"][side], 5000, "{side}");
    }
}

#[test]
fn a_copy_that_a_cookie_chose_is_not_logged_as_shareable() {
    let origin = site();
    let proxy = Proxy::start();

    proxy.get_with(origin.url("/by-cookie.css"), "Cookie: id=1");

    assert!(proxy.log(1)[0].contains(" shareable=0 "));
}
