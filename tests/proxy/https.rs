//! What is intercepted, and what becomes of the requests inside.

use http::Request;

use crate::support::tls::*;
use crate::support::*;

fn simple_site() -> Site {
    Site::new(Origin::replying([fresh("content")]))
}

/// Whether the certificate that the client meets is the origin's own.
fn is_tunnelled(site: &Site, proxy: &Proxy, host: &str) -> bool {
    site.handshake(proxy, host, &site.ca.pem()).is_ok()
}

#[test]
fn by_default_nothing_is_decrypted_and_no_ca_is_made() {
    let site = simple_site();
    let proxy = Proxy::with(&site.settings());

    for _ in 0..2 {
        let mut wire = site.handshake(&proxy, "site.test", &site.ca.pem()).unwrap();
        let response = wire.ask("GET /", "Host: site.test").response();
        assert_eq!(response.text(), "content");
        assert_eq!(response.header("via"), "");
    }

    assert_eq!(
        (site.origin.count(), proxy.get("/ca.pem").status()),
        (2, 404)
    );
    assert!(!proxy.data("ca").exists());
}

#[test]
fn only_listed_hosts_that_are_not_excluded_are_decrypted() {
    let site = simple_site();
    let proxy = Proxy::with(
        &(site.settings() + "https = { intercept = ['.test'], exclude = ['other.test'] }"),
    );

    assert_eq!(site.get(&proxy, "/").text(), "content");
    assert!(is_tunnelled(&site, &proxy, "other.test"));
    assert!(is_tunnelled(&site, &proxy, "127.0.0.1"));
}

#[test]
fn only_the_chosen_clients_are_intercepted() {
    let site = simple_site();
    let proxy = site.intercepted("https.clients = ['127.0.0.2']");

    for (client, trusted) in [("127.0.0.2", proxy.ca()), ("127.0.0.3", site.ca.pem())] {
        let mut tunnel = Wire::between(client, proxy.address);
        tunnel
            .ask(&format!("CONNECT {}", site.at("site.test")), "")
            .head();
        assert!(
            handshake(tunnel, "site.test", &trusted, HTTP1).is_ok(),
            "{client}"
        );
    }
}

#[test]
fn decrypted_requests_are_cached_and_logged_apart_from_plain_ones() {
    let site = simple_site();
    let proxy = site.intercepted("");

    assert!(!site.get(&proxy, "/a").is_hit());
    assert!(site.get(&proxy, "/a").is_hit());

    let plain = proxy.get_with(
        site.url("/a").replace("https", "http"),
        "Cache-Control: only-if-cached",
    );
    assert_eq!((plain.status(), site.origin.count()), (504, 1));
    let is_hit_line =
        |line: &String| line.contains("TCP_MEM_HIT/200") && line.contains(&site.url("/a"));
    eventually("the hit is logged", || proxy.log(1).iter().any(is_hit_line));
}

#[test]
fn either_version_of_http_works_on_either_side() {
    for (protocol, came_by) in [(HTTP1, ""), (HTTP2, "h2")] {
        let large = noise(1, 3 << 20);
        let site = Site::offering(
            &[protocol],
            Origin::new(|request| {
                if request.method() == "POST" {
                    ok(&request.body)
                } else {
                    fresh(noise(1, 3 << 20))
                }
            }),
        );
        let proxy = site.intercepted("");
        let http2 = Http2::to(&site, &proxy);

        let misses = [site.get(&proxy, "/1"), http2.get(&site.url("/2"))];
        let hits = [site.get(&proxy, "/2"), http2.get(&site.url("/1"))];
        let echo = http2.send(Request::post(site.url("/echo")), large.clone());

        assert!(
            misses
                .iter()
                .chain(&hits)
                .chain([&echo])
                .all(|response| response.body == large),
            "{protocol}"
        );
        assert!(hits.iter().all(Message::is_hit));
        assert_eq!(site.origin.count(), 3);
        for request in site.origin.requests() {
            assert_eq!(
                (&*request.header("x-came-by"), request.header("host")),
                (came_by, site.at("site.test"))
            );
        }
    }
}

#[test]
fn a_slow_stream_does_not_hold_up_the_others_of_its_connection() {
    let gate = Gate::default();
    let site = Site::offering(
        &[HTTP2],
        Origin::replying([ok("slow").after(&gate), ok("quick")]),
    );
    let proxy = site.intercepted("");
    let http2 = Http2::to(&site, &proxy);

    std::thread::scope(|scope| {
        let slow = scope.spawn(|| http2.get(&site.url("/slow")));
        eventually("the slow request arrives", || site.origin.count() == 1);
        assert_eq!(http2.get(&site.url("/quick")).text(), "quick");
        gate.open();
        assert_eq!(slow.join().unwrap().text(), "slow");
    });
}

#[test]
fn a_body_that_breaks_off_is_seen_to_break_over_http2() {
    let site = Site::new(Origin::replying([fresh(noise(1, 9000))
        .chunked()
        .cut_after(5000)]));
    let proxy = site.intercepted("");

    assert!(!Http2::to(&site, &proxy).get(&site.url("/")).is_whole);
    assert_eq!(site.origin.count(), 1);
}

#[test]
fn cookie_fields_of_http2_reach_an_http1_origin_as_one_line() {
    let site = simple_site();
    let proxy = site.intercepted("");

    let request = Request::get(site.url("/"))
        .header("cookie", "a=1")
        .header("cookie", "b=2");
    Http2::to(&site, &proxy).send(request, Vec::new());

    assert_eq!(site.origin.requests()[0].header("cookie"), "a=1; b=2");
}

#[test]
fn a_websocket_works_inside_although_the_origin_prefers_http2() {
    let origin = Origin::speaking(|mut wire| {
        if wire.head().header("upgrade") == "websocket" {
            wire.send("HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\nhello");
            let frame = wire.bytes(4);
            wire.send(frame.to_ascii_uppercase());
        }
    });
    let site = Site::offering(&[HTTP2, HTTP1], origin);
    let proxy = site.intercepted("");

    let mut wire = site.handshake(&proxy, "site.test", &proxy.ca()).unwrap();
    let fields = format!(
        "Host: {} | Upgrade: websocket | Connection: Upgrade",
        site.at("site.test")
    );

    assert_eq!(wire.ask("GET /", &fields).response().status(), 101);
    assert_eq!(wire.bytes(5), b"hello");
    wire.send("ping");
    assert_eq!(wire.bytes(4), b"PING");
}

#[test]
fn a_handshake_for_another_host_than_the_tunnels_fails() {
    let site = simple_site();
    let proxy = site.intercepted("");

    let error = handshake(
        proxy.tunnel(site.at("site.test")),
        "other.test",
        &proxy.ca(),
        HTTP1,
    )
    .err()
    .unwrap();

    assert!(error.to_string().contains("HandshakeFailure"), "{error}");
}

#[test]
fn a_request_for_another_site_than_the_tunnels_is_misdirected() {
    let site = simple_site();
    let proxy = site.intercepted("");
    let own = site.at("site.test");
    let other = site.at("other.test");

    for (target, host) in [
        ("/", &*other),
        ("/", "site.test:1"),
        (&format!("https://{other}/"), &own),
    ] {
        let mut wire = site.handshake(&proxy, "site.test", &proxy.ca()).unwrap();
        assert_eq!(
            wire.ask(&format!("GET {target}"), &format!("Host: {host}"))
                .response()
                .status(),
            421
        );
    }
    assert_eq!(
        Http2::to(&site, &proxy)
            .get(&format!("https://{other}/"))
            .status(),
        421
    );
    assert_eq!(site.origin.count(), 0);
}

#[test]
fn what_is_not_https_to_the_named_host_passes_untouched() {
    let site = Site::offering(&[HTTP1, "imap"], Origin::replying([ok("plain")]));
    let proxy = site.intercepted("");

    assert_eq!(
        proxy
            .tunnel(site.origin.address)
            .ask("GET /", "Host: h")
            .response()
            .text(),
        "plain"
    );
    assert!(
        handshake(
            proxy.tunnel(site.at("site.test")),
            "site.test",
            &site.ca.pem(),
            "imap"
        )
        .is_ok()
    );
    assert!(
        handshake(
            proxy.tunnel(site.at("127.0.0.1")),
            "site.test",
            &site.ca.pem(),
            HTTP1
        )
        .is_ok()
    );
}

#[test]
fn a_broken_hello_and_a_server_that_speaks_first_pass_untouched() {
    let site = Site::new(Origin::speaking(|mut wire| {
        wire.send("hi");
        let heard = wire.bytes(9);
        wire.send(heard);
    }));
    let proxy = site.intercepted("");

    for sent in [&[22, 3, 1, 0, 4, 1, 0, 0, 0][..], &[]] {
        let mut wire = proxy.tunnel(site.origin.address);
        wire.send(sent);
        assert_eq!(wire.bytes(2 + sent.len()), [b"hi", sent].concat());
    }
}

#[test]
fn a_client_that_refuses_the_certificate_is_tunnelled_to_that_host_for_a_while() {
    let site = simple_site();
    let proxy = site.intercepted("https.tunnel_after_refusal = '5s'");

    assert!(!is_tunnelled(&site, &proxy, "site.test"));
    proxy.await_message("127.0.0.1 refused our certificate for site.test");

    assert!(is_tunnelled(&site, &proxy, "site.test"));
    assert!(site.handshake(&proxy, "other.test", &proxy.ca()).is_ok());
    assert_eq!(proxy.stats()["handshakes_refused"], 1);
    let ca = proxy.ca();
    eventually("it is intercepted again", || {
        std::thread::sleep(std::time::Duration::from_millis(200));
        site.handshake(&proxy, "site.test", &ca).is_ok()
    });
}

#[test]
fn the_handshake_fails_if_the_origin_is_down_or_unverified_and_nothing_is_stored() {
    let origin = || Origin::replying([fresh("unverified")]);
    let expired = Site::presenting(&[HTTP1], origin(), |leaf| {
        leaf.not_after = rcgen::date_time_ymd(2020, 1, 1)
    });
    let misnamed = Site::presenting(&[HTTP1], origin(), |leaf| {
        _ = leaf.subject_alt_names.remove(0)
    });
    let mut untrusted = Site::new(origin());
    let mut down = Site::new(origin());
    untrusted.ca = Ca::new();
    down.go_down();

    for (site, words) in [
        (expired, "expired"),
        (misnamed, "not valid for"),
        (untrusted, "not trusted"),
        (down, "refused the connection"),
    ] {
        let proxy = site.intercepted("");
        assert!(
            site.handshake(&proxy, "site.test", &proxy.ca()).is_err(),
            "{words}"
        );
        proxy.await_message(words);
        assert_eq!(
            (site.origin.count(), &proxy.stats()["handshakes_refused"]),
            (0, &0.into())
        );
    }
}

#[test]
fn the_systems_roots_are_trusted() {
    let site = simple_site();
    let system = format!("export SSL_CERT_FILE={:?}", site.ca.certificate_file());
    let proxy = Proxy::under(
        "upstream.hosts = { 'site.test' = ['127.0.0.1'] }\nhttps.intercept = ['*']",
        &system,
    );

    assert_eq!(site.get(&proxy, "/").text(), "content");
}

#[test]
fn an_origin_that_stops_being_trusted_is_not_relayed_although_its_site_is_stored() {
    let mut site = simple_site();
    let proxy = site.intercepted("");
    site.get(&proxy, "/stored");

    site.ca = Ca::new();
    proxy.reload(&(site.settings() + "https.intercept = ['*']"));

    assert_eq!(
        (site.get(&proxy, "/new").status(), site.origin.count()),
        (502, 1)
    );
}

#[test]
fn stored_content_is_served_while_the_origin_is_down_also_after_a_restart() {
    let mut site = Site::new(Origin::replying([fresh("fresh"), stale("stale").etag("a")]));
    let mut proxy = site.intercepted("");
    let read =
        |site: &Site, proxy: &Proxy| ["/fresh", "/stale"].map(|path| site.get(proxy, path).text());
    read(&site, &proxy);

    site.go_down();
    assert_eq!(read(&site, &proxy), ["fresh", "stale"]);

    proxy.restart();
    assert_eq!(read(&site, &proxy), ["fresh", "stale"]);
    assert_eq!(site.get(&proxy, "/absent").status(), 502);
}

#[test]
fn interception_works_through_a_parent() {
    let site = Site::offering(&[HTTP2], Origin::replying([fresh("content")]));
    let parent = Proxy::with(&site.settings());
    let proxy = site.intercepted(&format!("upstream.parent = 'http://{}'", parent.address));

    assert_eq!(site.get(&proxy, "/").text(), "content");
    assert!(site.get(&proxy, "/").is_hit());
    drop(proxy);
    assert!(parent.log(1)[0].contains(&format!("CONNECT {}", site.at("site.test"))));
}
