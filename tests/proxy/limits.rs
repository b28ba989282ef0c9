//! Limits on what a client may send and hold, and framing that could be read two ways.

use crate::support::*;

#[test]
fn large_real_heads_pass_and_larger_ones_get_the_right_status() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::start();
    let many = |count| {
        (0..count)
            .map(|index| format!("X-{index}: 1"))
            .collect::<Vec<_>>()
            .join(" | ")
    };

    for (path_length, fields, status) in [
        (
            30_000,
            format!("Cookie: {} | {}", "c".repeat(60_000), many(300)),
            200,
        ),
        (65_100, String::new(), 414),
        (70_000, String::new(), 414),
        (1, format!("Cookie: {}", "c".repeat(200_000)), 431),
        (1, many(600), 431),
    ] {
        assert_eq!(
            proxy
                .get_with(
                    origin.url(&format!("/{}", "p".repeat(path_length))),
                    &fields
                )
                .status(),
            status
        );
    }
    assert_eq!(origin.count(), 1);
}

#[test]
fn ambiguous_framing_never_lets_one_request_be_read_as_two() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::start();
    let smuggled = format!("0\r\n\r\nGET {} HTTP/1.1\r\n\r\n", origin.url("/smuggled"));

    for fields in [
        format!(
            "Content-Length: {} | Transfer-Encoding: chunked",
            smuggled.len()
        ),
        format!("Content-Length: 5 | Content-Length: {}", smuggled.len()),
        "Content-Length: +5".to_owned(),
        "Content-Length : 5".to_owned(),
        "Transfer-Encoding : chunked".to_owned(),
        "Transfer-Encoding: chunked, gzip".to_owned(),
        "Transfer-Encoding: xchunked".to_owned(),
        "Transfer-Encoding:\r\n chunked".to_owned(),
        "Transfer-Encoding: identity | Transfer-Encoding: chunked".to_owned(),
        format!(
            "Content-Length: {} | Connection: content-length, close",
            smuggled.len()
        ),
    ] {
        let mut wire = proxy.connect();
        wire.send(format!(
            "POST {} HTTP/1.1\r\n{}\r\n{smuggled}",
            origin.url("/"),
            field_lines(&fields)
        ));
        assert!(wire.response().is_whole && wire.closes(), "{fields}");
    }
    // Framed plainly the same bytes do arrive, as a body.
    assert_eq!(proxy.send("PUT", origin.url("/"), &smuggled).text(), "x");
    let requests = origin.requests();
    assert!(
        requests
            .iter()
            .any(|request| request.method() == "PUT" && request.text() == smuggled)
    );
    assert!(requests.iter().all(|request| request.target() == "/"));
}

#[test]
fn a_response_of_two_lengths_is_refused_and_surplus_bytes_answer_nobody() {
    let proxy = Proxy::start();
    let two_lengths = Origin::replying([raw(
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab",
    )]);
    assert_eq!(proxy.get(two_lengths.url("/")).status(), 502);

    let surplus = Origin::replying([
        ok("aHTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nX").with("Content-Length: 1"),
        ok("b"),
    ]);
    assert_eq!(
        [(); 2].map(|()| proxy.get(surplus.url("/")).text()),
        ["a", "b"]
    );
}

#[test]
fn slow_heads_idle_connections_and_idle_bodies_time_out() {
    let never = Gate::default();
    let origin = Origin::replying([ok("stalls").pausing_at(2, &never)]);
    let proxy = Proxy::with(
        "limits = { head_timeout = '300ms', idle_timeout = '1s', body_timeout = '300ms' }",
    );
    let [mut idle, mut slow_head, mut slow_body] = [(); 3].map(|()| proxy.connect());

    slow_head.send("GET http://a/ HTTP/1.1\r\nX: ");
    slow_body
        .ask(&format!("POST {}", origin.url("/")), "Content-Length: 9")
        .send("abc");

    assert_eq!(
        [slow_head.response().status(), slow_body.response().status()],
        [408, 408]
    );
    let mut stalled = proxy.connect();
    stalled.ask(&format!("GET {}", origin.url("/")), "");
    // A body is also not whole when it is the test that tires of waiting.
    assert!(!stalled.response().is_whole && stalled.closes());
    assert!(idle.closes());
    never.open();
}

#[test]
fn a_client_that_stops_reading_is_dropped() {
    let origin = Origin::replying([ok(vec![0; 32 << 20])]);
    let proxy = Proxy::with("limits.body_timeout = '300ms'");
    let mut wire = proxy.connect();

    wire.ask(&format!("GET {}", origin.url("/")), "");

    assert!(proxy.log(1)[0].contains("TCP_MISS_ABORTED/200"));
}

#[test]
fn connections_are_limited_in_all_and_for_each_client() {
    let origin = Origin::replying([fresh("x")]);
    let proxy = Proxy::with("limits = { connections = 3, connections_per_client = 2 }");
    let open = |source| {
        let mut wire = Wire::between(source, proxy.address);
        let status = wire
            .ask(&format!("GET {}", origin.url("/")), "")
            .response()
            .status();
        (status, (status == 200).then_some(wire))
    };

    let held = ["127.0.0.2"; 3].map(open);
    assert_eq!(held.each_ref().map(|(status, _)| *status), [200, 200, 429]);
    eventually("the refused one has gone", || {
        proxy.metric("connections") == 2
    });
    assert_eq!(
        ["127.0.0.3", "127.0.0.4"]
            .map(open)
            .map(|(status, _)| status),
        [200, 503]
    );

    drop(held);
    eventually("there is room again", || open("127.0.0.2").0 == 200);
}

#[test]
fn in_a_crowd_resting_connections_keep_their_place_in_the_conversation() {
    let origin = Origin::new(|request| fresh(request.target()));
    let proxy = Proxy::start();
    let request = |path| format!("GET {} HTTP/1.1\r\n\r\n", origin.url(path));
    let mut crowd: Vec<_> = (0..300).map(|_| proxy.connect()).collect();
    let first = request("/a");
    let second = request("/b");

    for (index, wire) in crowd.iter_mut().enumerate() {
        wire.send([&first, &second[..index % 20]].concat());
        assert_eq!(wire.response().text(), "/a");
    }
    for (index, wire) in crowd.iter_mut().enumerate() {
        wire.send([&second[index % 20..], &first].concat());
        assert_eq!(
            [wire.response().text(), wire.response().text()],
            ["/b", "/a"]
        );
    }
}
