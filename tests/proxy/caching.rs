//! What is stored, for whom, and for how long.

use crate::support::*;

#[test]
fn a_fresh_response_is_a_miss_and_then_a_hit_with_one_age_and_the_origins_date() {
    let date = httpdate::fmt_http_date(std::time::SystemTime::now());
    let origin = Origin::replying([fresh("body").with(&format!(
        "Age: 30 | Age: 99 | Date: {date} | X-A: 1 | X-A: 2"
    ))]);
    let proxy = Proxy::start();

    let miss = proxy.get(origin.url("/?q"));
    let hit = proxy.get(origin.url("/?q"));

    assert_eq!(
        miss.header("cache-status"),
        "forecache; fwd=uri-miss; stored"
    );
    assert_eq!(
        (&*hit.header("cache-status"), &*hit.text()),
        ("forecache; hit", "body")
    );
    assert_eq!(
        (hit.header("date"), hit.header("x-a")),
        (date, "1, 2".to_owned())
    );
    assert!((30..90).contains(&hit.header("age").parse::<u32>().unwrap()));
    assert_eq!(origin.count(), 1);
}

#[test]
fn what_may_not_be_shared_is_fetched_each_time_and_says_why() {
    let proxy = Proxy::start();
    for (reply, request, why) in [
        (ok("x"), "", "no-lifetime"),
        (fresh("x").with("Cache-Control: Private"), "", "private"),
        (fresh("x").with("Cache-Control: no-store"), "", "no-store"),
        (fresh("x").with("Vary: *"), "", "vary-star"),
        (
            fresh("x").with("Content-Type: text/html | Set-Cookie: a=b"),
            "",
            "set-cookie",
        ),
        (fresh("x"), "Authorization: Basic eDp5", "authorization"),
        (fresh("x"), "Cache-Control: no-store", "request-no-store"),
    ] {
        let origin = Origin::replying([reply]);
        assert!(
            proxy
                .get_with(origin.url(&format!("/{why}")), request)
                .header("cache-status")
                .ends_with(&format!("; detail={why}")),
            "{why}"
        );
        proxy.get(origin.url(&format!("/{why}")));
        assert_eq!(origin.count(), 2, "{why}");
    }
}

#[test]
fn a_304_never_shortens_the_stored_body_and_its_lifetime_survives_a_restart() {
    let not_modified =
        status(304).with("Content-Length: 0 | Cache-Control: max-age=3600 | X-New: 1");
    let origin = Origin::replying([stale([7; 100]).etag("a"), not_modified]);
    let mut proxy = Proxy::start();

    proxy.get(origin.url("/"));
    let revalidated = proxy.get(origin.url("/"));
    proxy.restart();
    let restored = proxy.get(origin.url("/"));

    assert_eq!(origin.requests()[1].header("if-none-match"), "\"a\"");
    assert!(revalidated.body == [7; 100] && restored.body == [7; 100] && restored.is_hit());
    assert_eq!((&*restored.header("x-new"), origin.count()), ("1", 2));
}

#[test]
fn a_304_for_another_version_brings_the_whole_response() {
    let origin = Origin::replying([
        stale("old").etag("a"),
        status(304).etag("b"),
        fresh("new").etag("b"),
    ]);
    let proxy = Proxy::start();

    assert_eq!(
        [(); 3].map(|()| proxy.get(origin.url("/")).text()),
        ["old", "new", "new"]
    );
    assert_eq!(origin.requests()[2].header("if-none-match"), "");
    assert_eq!(origin.count(), 3);
}

#[test]
fn variants_live_side_by_side_in_memory_and_on_disk() {
    let origin = Origin::new(|request| {
        fresh(request.header("accept-language")).with("Vary: Accept-Language")
    });
    let mut proxy = Proxy::start();
    let ask = |proxy: &Proxy, language| {
        let response = proxy.get_with(origin.url("/"), &format!("Accept-Language: {language}"));
        assert_eq!(response.text(), language);
        response.is_hit()
    };

    assert_eq!(
        ["de", "fr", "de"].map(|language| ask(&proxy, language)),
        [false, false, true]
    );
    proxy.restart();
    assert_eq!(
        ["fr", "de", "en"].map(|language| ask(&proxy, language)),
        [true, true, false]
    );
}

#[test]
fn a_field_that_the_origin_never_saw_cannot_choose_a_variant() {
    let origin = Origin::new(|request| fresh(request.header("x-lang")).with("Vary: X-Lang"));
    let proxy = Proxy::start();

    proxy.get_with(origin.url("/"), "X-Lang: de | Connection: X-Lang");

    assert_eq!(proxy.get_with(origin.url("/"), "X-Lang: de").text(), "de");
}

#[test]
fn a_body_that_breaks_off_is_seen_to_and_is_not_stored() {
    let proxy = Proxy::start();
    for broken in [
        fresh("partial").chunked().cut_after(4),
        fresh("partial").cut_after(4),
        ok("partial").chunked().cut_after(4),
    ] {
        let origin = Origin::replying([broken, fresh("whole")]);
        let first = proxy.get(origin.url("/"));
        assert_eq!((first.is_whole, &*first.text()), (false, "part"));
        assert_eq!(proxy.get(origin.url("/")).text(), "whole");
        proxy.purge(&["--all"]);
    }

    let origin = Origin::replying([ok("partial").chunked().cut_after(4)]);
    let mut old = proxy.connect();
    old.send(format!("GET {} HTTP/1.0\r\n\r\n", origin.url("/")));
    assert!(!old.response().is_whole);
}

#[test]
fn nobody_sees_anothers_page_or_cookie() {
    let origin = Origin::new(|request| match request.target() {
        "/page" => ok(request.header("cookie")).with(&format!(
            "Content-Type: text/html | Last-Modified: {OLD_DATE}"
        )),
        _ => fresh("image").with("Set-Cookie: id=first"),
    });
    let proxy = Proxy::start();

    proxy.get(origin.url("/page"));
    for cookie in ["a=1", "a=2"] {
        assert_eq!(
            proxy
                .get_with(origin.url("/page"), &format!("Cookie: {cookie}"))
                .text(),
            cookie
        );
    }
    assert_eq!(proxy.get(origin.url("/page")).text(), "");

    assert_eq!(
        proxy.get(origin.url("/image")).header("set-cookie"),
        "id=first"
    );
    let second = proxy.get(origin.url("/image"));
    assert!(second.is_hit() && second.header("set-cookie").is_empty());
}

#[test]
fn head_and_conditional_requests_are_answered_from_the_stored_response() {
    let origin = Origin::replying([fresh("body")
        .etag("a")
        .with(&format!("Last-Modified: {OLD_DATE}"))]);
    let proxy = Proxy::start();
    proxy.get(origin.url("/"));

    let mut wire = proxy.connect();
    assert_eq!(
        wire.ask(&format!("HEAD {}", origin.url("/")), "")
            .head()
            .header("content-length"),
        "4"
    );
    let not_modified = wire
        .ask(
            &format!("GET {}", origin.url("/")),
            "If-None-Match: W/\"a\"",
        )
        .response();
    assert_eq!(
        (not_modified.status(), &*not_modified.header("etag")),
        (304, "\"a\"")
    );
    let changed = proxy.get_with(
        origin.url("/"),
        &format!("If-None-Match: \"b\" | If-Modified-Since: {OLD_DATE}"),
    );
    assert_eq!((changed.status(), origin.count()), (200, 1));
    assert_eq!(changed.text(), "body");
}

#[test]
fn the_requests_own_directives_are_honoured() {
    let origin = Origin::new(|request| {
        if request.target() == "/stale" {
            stale("x")
        } else {
            fresh("x").with("Age: 60")
        }
    });
    let proxy = Proxy::start();
    assert_eq!(
        (
            proxy
                .get_with(origin.url("/"), "Cache-Control: only-if-cached")
                .status(),
            origin.count()
        ),
        (504, 0)
    );
    for path in ["/", "/stale"] {
        proxy.get(origin.url(path));
    }

    for (path, request, is_hit) in [
        ("/", "Cache-Control: only-if-cached", true),
        ("/", "Pragma: no-cache | Cache-Control: unknown", true),
        ("/", "Pragma: no-cache", false),
        ("/", "Cache-Control: max-age=30", false),
        ("/", "Cache-Control: min-fresh=3590", false),
        ("/stale", "Cache-Control: max-stale=500", true),
        ("/stale", "Cache-Control: max-stale=50", false),
    ] {
        let response = proxy.get_with(origin.url(path), request);
        assert_eq!(response.is_hit(), is_hit, "{request}");
        assert_eq!(response.text(), "x", "{request}");
    }
}

#[test]
fn within_stale_while_revalidate_the_answer_comes_at_once_and_is_refreshed_behind() {
    let slow = Gate::default();
    let origin = Origin::replying([
        stale("old").with("Cache-Control: stale-while-revalidate=900"),
        fresh("new").after(&slow),
    ]);
    let proxy = Proxy::start();

    assert_eq!(proxy.get(origin.url("/")).text(), "old");
    for _ in 0..2 {
        let response = proxy.get(origin.url("/"));
        assert_eq!(response.text(), "old");
        // Had it waited for the origin and given up, the detail would be origin-unreachable.
        let status = response.header("cache-status");
        assert!(
            response.is_hit() && status.ends_with("; detail=stale"),
            "{status}"
        );
    }
    slow.open();

    eventually("the refresh", || proxy.get(origin.url("/")).text() == "new");
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_stale_copy_stands_in_for_a_failing_origin_unless_that_forbade_it() {
    let proxy = Proxy::start();
    for (index, (directive, trouble, expected)) in [
        ("public", hang_up(), 200),
        ("stale-if-error=900", status(503), 200),
        ("public", status(503), 503),
        ("must-revalidate", hang_up(), 504),
        ("s-maxage=1", hang_up(), 504),
    ]
    .into_iter()
    .enumerate()
    {
        let origin = Origin::replying([
            stale("old").with(&format!("Cache-Control: {directive} | X-Stored: 1")),
            trouble,
        ]);
        let [_, second] = [(); 2].map(|()| proxy.get(origin.url(&format!("/{index}"))));
        assert_eq!(
            (second.status(), second.header("x-stored") == "1"),
            (expected, expected == 200),
            "{directive}"
        );
        assert_eq!(second.text() == "old", expected == 200, "{directive}");
        assert!(origin.count() >= 2, "{directive}");
    }
}

#[test]
fn offline_and_in_an_outage_what_is_stored_is_served_and_marked() {
    let origin = Origin::replying([stale("old")]);
    let proxy = Proxy::start();
    proxy.get(origin.url("/"));

    proxy.reload("cache.offline = true");
    let offline = proxy.get(origin.url("/"));
    assert_eq!(offline.text(), "old");
    assert!(offline.header("cache-status").ends_with("detail=offline"));
    assert_eq!(
        (proxy.get(origin.url("/other")).status(), origin.count()),
        (504, 1)
    );

    proxy.reload("");
    origin.go_down();
    let response = proxy.get(origin.url("/"));
    assert!(
        response.text() == "old"
            && response
                .header("cache-status")
                .ends_with("detail=origin-unreachable")
    );
}

#[test]
fn a_successful_unsafe_request_invalidates_and_a_failed_one_does_not() {
    let origin = Origin::new(|request| match request.method() {
        "GET" => fresh("x"),
        "PUT" => status(500),
        _ => status(303).with("Location: /b"),
    });
    let proxy = Proxy::start();
    let hits = || ["/a", "/b", "/c"].map(|path| proxy.get(origin.url(path)).is_hit());
    hits();

    proxy.send("PUT", origin.url("/a"), "");
    assert_eq!(hits(), [true; 3]);
    proxy.send("UNKNOWN", origin.url("/a"), "");
    assert_eq!(hits(), [false, false, true]);
}

#[test]
fn a_post_response_that_names_its_own_url_answers_a_later_get() {
    let origin = Origin::new(|request| fresh(request.method()).with("Content-Location: /a"));
    let proxy = Proxy::start();

    for path in ["/b", "/a"] {
        proxy.send("POST", origin.url(path), "x");
    }

    assert_eq!(
        ["/a", "/b"].map(|path| proxy.get(origin.url(path)).text()),
        ["POST", "GET"]
    );
}

#[test]
fn memory_stays_within_its_bound_under_every_policy() {
    let origin = Origin::new(|request| fresh(request.target().repeat(3000)));
    for policy in
        "two-tier svm-lru svm-lfu bayes-lru neuro-fuzzy-lru ngram-gdsf lru lfu gd-size gdsf lfuda s3-fifo".split(' ')
    {
        let proxy = Proxy::with(&format!("cache = {{ memory = '200KiB', disk = 0, policy = '{policy}' }}"));
        let mut hits = 0;
        for path in (0..60).flat_map(|index| [format!("/{index}"), "/hot".to_owned()]) {
            let response = proxy.get(origin.url(&path));
            assert!(response.text() == path.repeat(3000));
            hits += usize::from(response.is_hit());
        }
        let held = proxy.metric("short_term_bytes") + proxy.metric("long_term_bytes");
        assert!((50_000..=200 << 10).contains(&held) && hits > 50, "{policy}: {held} bytes, {hits} hits");
    }
}

#[test]
fn an_error_in_the_place_of_a_stale_copy_says_why_the_origin_was_asked() {
    let origin = Origin::replying([
        ok("x").with("Cache-Control: max-age=0").etag("a"),
        status(503),
    ]);
    let proxy = Proxy::start();

    let [_, second] = [(); 2].map(|()| proxy.get(origin.url("/")));

    assert_eq!(second.status(), 503);
    assert_eq!(
        second.header("cache-status"),
        "forecache; fwd=stale; fwd-status=503; detail=status"
    );
}
