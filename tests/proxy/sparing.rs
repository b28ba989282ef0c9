//! Only what is read is fetched, and a broken transfer is taken up where it stopped.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

const MIB: usize = 1 << 20;
static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| noise(1, 4 * MIB));

fn ranges_asked(origin: &Origin) -> Vec<String> {
    origin
        .requests()
        .iter()
        .map(|request| request.header("range"))
        .collect()
}

fn bytes_held(proxy: &Proxy, url: &str) -> usize {
    let object = proxy.admin_get(&format!("/api/object?url={url}"));
    let object: serde_json::Value = serde_json::from_slice(&object.body).unwrap();
    object["copies"][0]["bytes_held"].as_u64().unwrap_or(0) as usize
}

#[test]
fn the_origin_is_asked_for_just_what_is_missing_also_after_a_restart() {
    let origin = Origin::new(|request| file(request, &FILE, "a"));
    let mut proxy = Proxy::start();
    let read = |proxy: &Proxy, first: usize, last: usize| {
        let response = proxy.get_with(origin.url("/"), &format!("Range: bytes={first}-{last}"));
        assert!(response.body == FILE[first..=last]);
        response.is_hit()
    };

    assert!(!read(&proxy, 262_100, 262_199));
    proxy.restart();
    assert!(read(&proxy, 262_110, 262_190));
    assert!(!read(&proxy, 262_000, 262_299));

    let expected = ["262100-262199", "262000-262099", "262200-262299"];
    assert_eq!(
        ranges_asked(&origin),
        expected.map(|span| format!("bytes={span}"))
    );
}

#[test]
fn an_abandoned_download_stops_and_the_next_client_gets_only_the_rest() {
    for config in ["", "cache.memory = 0"] {
        let gate = Gate::default();
        let held_back = gate.clone();
        let origin = Origin::new(move |request| match &*request.header("range") {
            "" => file(request, &FILE, "a").pausing_at(100_000, &held_back),
            _ => file(request, &FILE, "a"),
        });
        let proxy = Proxy::with(config);
        let mut wire = proxy.connect();
        wire.ask(&format!("GET {}", origin.url("/")), "").head();
        wire.bytes(99_000);

        drop(wire);
        gate.open();
        proxy.log(1);
        eventually("the fill has ended", || {
            proxy.metric("unfinished") == 0 && bytes_held(&proxy, &origin.url("/")) >= 100_000
        });

        assert!(proxy.get(origin.url("/")).body == *FILE);
        let rest = origin.requests()[1].header("range");
        let start: usize = rest["bytes=".len()..]
            .split('-')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert!((100_000..2 * MIB).contains(&start), "{rest}");
    }
}

#[test]
fn a_fill_waits_for_a_client_that_has_paused_and_goes_on_for_another() {
    let large = std::sync::Arc::new(noise(2, 60 * MIB));
    let served = large.clone();
    let origin = Origin::new(move |request| file(request, &served, "a"));
    let proxy = Proxy::start();
    let mut paused = proxy.connect();
    paused.ask(&format!("GET {}", origin.url("/")), "").head();

    let mut last = 0;
    eventually("the fill has come to rest", || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        let held = bytes_held(&proxy, &origin.url("/"));
        held > 0 && std::mem::replace(&mut last, held) == held
    });

    assert!(last < 10 * MIB, "{last}");
    assert!(proxy.get(origin.url("/")).body == *large);
    assert!(paused.bytes(large.len()) == *large);
    assert_eq!(origin.count(), 1);
}

#[test]
fn an_operators_abandoned_fill_finishes_a_download_that_nobody_reads() {
    let gate = Gate::default();
    let origin = Origin::replying([fresh(&*FILE).pausing_at(100_000, &gate)]);
    let proxy = Proxy::with("cache.abandoned_fill = '32MiB'");
    proxy
        .connect()
        .ask(&format!("GET {}", origin.url("/")), "")
        .head();
    gate.open();

    eventually("the rest counts as unread", || {
        proxy.metric("unread_bytes_total") as usize > 2 * MIB
    });
    assert!(proxy.get(origin.url("/")).body == *FILE);
    assert_eq!(origin.count(), 1);
}

#[test]
fn an_origin_that_ignores_ranges_is_read_once_for_a_run_of_them() {
    let origin = Origin::replying([fresh(&*FILE).etag("a")]);
    let proxy = Proxy::with("cache.abandoned_fill = 0");

    for start in (0..4 * MIB).step_by(MIB) {
        let range = format!("Range: bytes={start}-{}", start + 9);
        assert_eq!(
            proxy.get_with(origin.url("/"), &range).body,
            FILE[start..start + 10]
        );
    }
    assert_eq!(origin.count(), 1);
}

/// Breaks off its first response, and gives the next three requests `in_outage`.
fn cut_for_a_while(
    first: impl Fn(Reply) -> Reply + Send + Sync + 'static,
    in_outage: Reply,
    fields: &'static str,
) -> Origin {
    let turn = AtomicUsize::new(0);
    Origin::new(move |request| match turn.fetch_add(1, SeqCst) {
        0 => first(file(request, &FILE, "a").with(fields)).cut_after(MIB + 5),
        1..=3 => in_outage.clone(),
        _ => file(request, &FILE, "a").with(fields),
    })
}

#[test]
fn a_download_outlives_an_outage_whether_or_not_it_is_stored() {
    let plain: fn(Reply) -> Reply = |reply| reply;
    let cases = [
        ("", "", plain, hang_up()),
        ("", "", plain, status(503)),
        ("", "", Reply::chunked, hang_up()),
        ("cache.disk = 0", "", plain, hang_up()),
        ("", "Cache-Control: private", plain, hang_up()),
        ("", "Cache-Control: private", plain, status(502)),
    ];
    at_once(cases.len(), |case| {
        let (config, fields, first, in_outage) = cases[case].clone();
        let origin = cut_for_a_while(first, in_outage, fields);

        let response = Proxy::with(config).get(origin.url("/"));

        assert!(response.is_whole && response.body == *FILE, "{case}");
        assert_eq!(origin.bytes_sent(), FILE.len(), "{case}");
        assert_eq!(
            origin.requests().last().unwrap().header("if-range"),
            "\"a\""
        );
    });
}

#[test]
fn a_download_that_cannot_be_resumed_breaks_off_visibly() {
    let changed = noise(3, FILE.len());
    let rest = format!(
        "Content-Range: bytes {MIB}-{}/{}",
        FILE.len() - 1,
        FILE.len()
    );
    for fields in ["", "Cache-Control: private"] {
        for later in [
            hang_up(),
            status(404),
            fresh(&changed).etag("b"),
            // It heeds Range, and not If-Range.
            status(206).with(&rest).body(&changed[MIB..]).etag("b"),
        ] {
            let origin =
                Origin::replying([fresh(&*FILE).with(fields).etag("a").cut_after(MIB), later]);

            let response = Proxy::with("limits.body_timeout = '1s'").get(origin.url("/"));

            assert!(!response.is_whole && FILE.starts_with(&response.body));
            assert!((2..20).contains(&origin.count()), "{}", origin.count());
        }
    }
}
