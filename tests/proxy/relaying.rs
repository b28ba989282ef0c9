//! Requests and responses get through whole, however sloppy either side is.

use crate::support::*;

#[test]
fn hop_by_hop_fields_are_dropped_in_both_directions() {
    let origin = Origin::replying([ok("x")
        .with("Connection: X-Hop | X-Hop: 1 | Keep-Alive: 5 | Proxy-Authenticate: a | X-Kept: 1")]);
    let proxy = Proxy::start();

    let hops = "Proxy-Authorization: Basic eDp5 | Proxy-Connection: keep-alive | Connection: X-Hop | X-Hop: 1 | X-Kept: 1";
    let response = proxy.get_with(origin.url("/"), hops);

    for message in [&origin.requests()[0], &response] {
        for name in [
            "x-hop",
            "keep-alive",
            "proxy-authorization",
            "proxy-authenticate",
            "proxy-connection",
            "x-forwarded-for",
        ] {
            assert_eq!(message.header(name), "", "{name}");
        }
        assert_eq!(message.header("x-kept"), "1");
    }
    assert!(response.header("via").starts_with("1.1 forecache-"));
}

#[test]
fn via_goes_to_a_parent_and_to_an_origin_only_if_that_is_set() {
    let next = Origin::replying([ok("x")]);
    let parent = format!("upstream.parent = '{}'", next.url(""));
    for (config, via, cdn_loop) in [
        ("", "", "us"),
        ("upstream.via = 'all'", "1.1 child, 1.1 us", ""),
        (&parent, "1.1 child, 1.1 us", ""),
    ] {
        let proxy = Proxy::with(&format!("server.name = 'us'\n{config}"));
        proxy.get_with(next.url("/"), "Via: 1.1 child");

        let request = next.requests().pop().unwrap();
        assert_eq!(
            (&*request.header("via"), &*request.header("cdn-loop")),
            (via, cdn_loop)
        );
        assert_eq!(
            proxy
                .get_with(next.url("/"), "CDN-Loop: other, us")
                .status(),
            508
        );
    }
}

#[test]
fn the_origin_gets_the_urls_host_and_its_exact_path() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::start();

    proxy.get_with(origin.url("/a/../%7e//b?x={y}|z"), "Host: other.test");

    assert_eq!(
        origin.requests()[0].header("host"),
        origin.address.to_string()
    );
    assert_eq!(origin.requests()[0].target(), "/a/../%7e//b?x={y}|z");
}

#[test]
fn every_method_carries_its_body_over_pooled_connections() {
    let origin = Origin::new(|request| ok(format!("{} {}", request.method(), request.text())));
    let proxy = Proxy::start();

    for method in [
        "GET", "POST", "PUT", "DELETE", "PATCH", "OPTIONS", "PROPFIND", "M-SEARCH",
    ] {
        assert_eq!(
            proxy.send(method, origin.url("/"), "data").text(),
            format!("{method} data")
        );
    }
    assert!(origin.connections() < 4);
}

#[test]
fn ipv6_literals_keep_their_brackets_directly_and_through_a_parent() {
    let parent = Origin::replying([ok("")]);
    let child = Proxy::with(&format!(
        "upstream.parent = 'http://us%40er:pw@{}'",
        parent.address
    ));
    child.get("http://[::1]:81/x");
    child.tunnel("[::1]:82");

    let [get, connect] = &parent.requests()[..] else {
        panic!("the parent saw {:?}", parent.requests())
    };
    assert_eq!(
        (get.target(), &*get.header("host")),
        ("http://[::1]:81/x", "[::1]:81")
    );
    assert_eq!(
        (connect.target(), &*connect.header("host")),
        ("[::1]:82", "[::1]:82")
    );
    assert_eq!(
        [get, connect].map(|request| request.header("proxy-authorization")),
        ["Basic dXNAZXI6cHc="; 2]
    );

    if std::net::TcpListener::bind("[::1]:0").is_ok() {
        let origin = Origin::new_on("[::1]:0", |request| ok(request.header("host")));
        let proxy = Proxy::start();
        assert_eq!(
            proxy.get(origin.url("/")).text(),
            origin.address.to_string()
        );
        assert_eq!(
            proxy
                .tunnel(origin.address)
                .ask("GET /", "Host: h")
                .response()
                .text(),
            "h"
        );
    }
}

#[test]
fn a_websocket_works_by_upgrade_and_by_connect() {
    let origin = Origin::speaking(|mut wire| {
        let request = wire.head();
        assert_eq!(
            (&*request.header("upgrade"), &*request.header("connection")),
            ("websocket", "Upgrade")
        );
        wire.send("HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\nhello");
        let frame = wire.bytes(4);
        wire.send(frame.to_ascii_uppercase());
    });
    let proxy = Proxy::start();

    for (mut wire, target) in [
        (proxy.connect(), origin.url("/")),
        (proxy.tunnel(origin.address), "/".to_owned()),
    ] {
        let response = wire
            .ask(
                &format!("GET {target}"),
                "Upgrade: websocket | Connection: Upgrade",
            )
            .response();
        assert_eq!(
            (response.status(), &*response.header("upgrade")),
            (101, "websocket")
        );
        assert_eq!(wire.bytes(5), b"hello");
        wire.send("ping");
        assert_eq!(wire.bytes(4), b"PING");
    }
}

#[test]
fn an_upload_that_expects_100_continue_gets_it_or_the_early_answer() {
    let origin = Origin::speaking(|mut wire| {
        let mut request = wire.head();
        match request.target() {
            "/denied" => {
                wire.send("HTTP/1.1 401 No\r\nContent-Length: 6\r\n\r\ndenied");
                return;
            }
            "/continue" => _ = wire.send("HTTP/1.1 100 Continue\r\n\r\n"),
            _ => {}
        }
        wire.read_body(&mut request, false);
        wire.send(format!(
            "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 4\r\n\r\n{}",
            request.text()
        ));
    });
    let proxy = Proxy::start();
    let upload = |path| {
        let mut wire = proxy.connect();
        let first = wire
            .ask(
                &format!("PUT {}", origin.url(path)),
                "Expect: 100-continue | Content-Length: 4",
            )
            .response();
        (wire, first)
    };

    for path in ["/continue", "/silent"] {
        let (mut wire, first) = upload(path);
        assert_eq!(first.status(), 100);
        wire.send("data");
        assert_eq!(wire.response().text(), "data");
    }
    let (_, early) = upload("/denied");
    assert_eq!((early.status(), &*early.text()), (401, "denied"));
}

#[test]
fn an_answer_in_the_middle_of_a_large_upload_arrives() {
    let origin = Origin::speaking(|mut wire| {
        wire.head();
        wire.send("HTTP/1.1 413 Too Large\r\nContent-Length: 3\r\n\r\nbig");
    });
    let proxy = Proxy::start();

    let mut wire = proxy.connect();
    wire.ask(
        &format!("POST {}", origin.url("/")),
        "Content-Length: 8000000",
    )
    .send(vec![0; 8_000_000]);

    assert_eq!(wire.response().text(), "big");
}

#[test]
fn an_old_client_gets_no_chunks_and_a_chunked_upload_arrives_whole() {
    let origin = Origin::new(|request| ok(format!("got {}", request.text())).chunked());
    let proxy = Proxy::start();

    let mut old = proxy.connect();
    old.send(format!("GET {} HTTP/1.0\r\n\r\n", origin.url("/")));
    let response = old.response();
    assert_eq!(
        (&*response.header("transfer-encoding"), &*response.text()),
        ("", "got ")
    );

    for method in ["POST", "GET"] {
        let mut wire = proxy.connect();
        wire.ask(
            &format!("{method} {}", origin.url("/")),
            "Transfer-Encoding: chunked",
        )
        .send("2\r\nab\r\n1\r\nc\r\n0\r\n\r\n");
        assert_eq!(wire.response().text(), "got abc");
    }
}

#[test]
fn pipelined_requests_are_answered_in_order_even_after_the_client_shuts_its_side() {
    let a = Origin::replying([ok("a")]);
    let b = Origin::replying([fresh("b")]);
    let proxy = Proxy::start();

    let mut wire = proxy.connect();
    wire.send(
        [&a, &b, &a]
            .map(|origin| format!("GET {} HTTP/1.1\r\n\r\n", origin.url("/")))
            .concat(),
    );
    wire.shut_write_side();

    assert_eq!([(); 3].map(|()| wire.response().text()), ["a", "b", "a"]);
    assert!(wire.closes());
}

#[test]
fn a_half_closed_tunnel_carries_the_answer_and_times_out_when_idle() {
    let stuck = Gate::default();
    let held = stuck.clone();
    let origin = Origin::speaking(move |mut wire| {
        let question = wire.bytes(usize::MAX);
        wire.send(question);
        held.wait();
    });
    let proxy = Proxy::with("limits.tunnel_timeout = '1s'");
    let question = noise(1, 3_000_000);

    let mut wire = proxy.connect();
    wire.send(
        [
            format!("CONNECT {} HTTP/1.1\r\n\r\n", origin.address).as_bytes(),
            &question[..10],
        ]
        .concat(),
    );
    assert_eq!(wire.head().status(), 200);
    wire.send(&question[10..]);
    wire.shut_write_side();

    assert!(wire.bytes(question.len()) == question);
    assert!(wire.closes());
    stuck.open();
}

#[test]
fn when_a_reused_connection_closes_a_get_is_repeated_and_a_post_is_not() {
    let origin = Origin::replying([ok("1"), hang_up(), ok("2"), hang_up()]);
    let proxy = Proxy::start();

    assert_eq!(
        [(); 2].map(|()| proxy.get(origin.url("/")).text()),
        ["1", "2"]
    );
    assert_eq!(proxy.send("POST", origin.url("/"), "").status(), 502);
    assert_eq!(origin.count(), 4);
}

#[test]
fn the_case_of_field_names_survives_misses_hits_and_restarts() {
    let origin = Origin::replying([fresh("x").with("x-PSN-iD: 1 | ETag: \"a\"")]);
    let mut proxy = Proxy::start();

    let miss = proxy.get_with(origin.url("/"), "sOAPAction: 1");
    let hit = proxy.get(origin.url("/"));
    proxy.restart();
    let restored = proxy.get(origin.url("/"));

    let has = |message: &Message, name: &str| message.fields.iter().any(|(found, _)| found == name);
    assert!(
        [miss, hit, restored]
            .iter()
            .all(|response| has(response, "x-PSN-iD") && has(response, "ETag"))
    );
    assert!(has(&origin.requests()[0], "sOAPAction"));
    assert_eq!(origin.count(), 1);
}

#[test]
fn each_request_of_a_connection_keeps_its_own_spelling() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::start();
    let get = |name: &str| format!("GET {} HTTP/1.1\r\n{name}: 1\r\n\r\n", origin.url("/"));
    let mut wire = proxy.connect();

    wire.send(format!(
        "POST {} HTTP/1.1\r\nx-ID: 1\r\nContent-Length: 9\r\n\r\n\nX-iD: 1\n",
        origin.url("/")
    ));
    wire.response();
    wire.send([get("X-ID"), get("X-Id"), get("x-id")].concat());
    for _ in 0..3 {
        wire.response();
    }

    let spelled = |request: &Message| {
        request
            .fields
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case("x-id"))
            .cloned()
    };
    let names: Vec<_> = origin
        .requests()
        .iter()
        .map(|request| spelled(request).unwrap().0)
        .collect();
    assert_eq!(names, ["x-ID", "X-ID", "X-Id", "x-id"]);
}

#[test]
fn what_an_origin_sends_out_of_turn_is_never_another_requests_answer() {
    const ANSWER: &str = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n";
    let origin = Origin::speaking(|mut wire| {
        while wire.head().is_whole {
            wire.send(format!("{ANSWER}good{ANSWER}evil"));
        }
    });
    let proxy = Proxy::start();

    assert_eq!(
        [(); 3].map(|()| proxy.get(origin.url("/")).text()),
        ["good"; 3]
    );
    assert_eq!(origin.connections(), 3);
}

#[test]
fn an_upload_goes_on_while_its_answer_streams_back_and_trailers_pass_both_ways() {
    let origin = Origin::speaking(|mut wire| {
        wire.head();
        wire.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X-Sum\r\n\r\n");
        for length in ["2\r\nab\r\n".len(), "0\r\nX-Sum: 7\r\n\r\n".len()] {
            let echo = wire.bytes(length);
            wire.send(echo);
        }
    });
    let proxy = Proxy::start();

    let mut wire = proxy.connect();
    wire.ask(
        &format!("POST {}", origin.url("/")),
        "Transfer-Encoding: chunked | TE: trailers | Trailer: X-Sum, Host",
    );
    wire.send("2\r\nab\r\n");
    wire.head();
    assert_eq!(wire.chunk().unwrap(), b"ab");
    wire.send("0\r\nHost: other\r\nX-Unannounced: 1\r\nX-Sum: 7\r\n\r\n");

    assert_eq!(wire.bytes(15), b"0\r\nX-Sum: 7\r\n\r\n");
}

#[test]
fn each_event_of_an_endless_stream_passes_at_once_to_each_client() {
    let more = Gate::default();
    let stream = fresh("data: 1\n\ndata: 2\n\n")
        .with("Content-Type: text/event-stream")
        .chunked()
        .pausing_at(9, &more);
    let origin = Origin::replying([stream]);
    let proxy = Proxy::start();

    let mut clients = [proxy.connect(), proxy.connect()];
    for client in &mut clients {
        client.ask(&format!("GET {}", origin.url("/")), "").head();
        assert_eq!(client.chunk().unwrap(), b"data: 1\n\n");
    }
    more.open();

    for client in &mut clients {
        assert_eq!(client.chunk().unwrap(), b"data: 2\n\n");
    }
    assert_eq!(origin.count(), 2);
}

#[test]
fn two_proxies_that_are_each_others_parent_give_an_error() {
    let first = Proxy::start();
    let second = Proxy::with(&format!("upstream.parent = 'http://{}'", first.address));
    first.reload(&format!("upstream.parent = 'http://{}'", second.address));

    assert_eq!(first.get("http://site.test/").status(), 508);
    assert_eq!(
        first
            .connect()
            .ask("CONNECT site.test:443", "")
            .response()
            .status(),
        502
    );
}

#[test]
fn sloppy_origins_are_understood() {
    let proxy = Proxy::start();
    let many_fields = format!(
        "HTTP/1.1 200 OK\r\n{}X-Big: {}\r\n\r\nbody",
        "Set-Cookie: a=b\r\n".repeat(300),
        "x".repeat(60_000)
    );
    for sent in [
        &b"HTTP/1.0 200\nContent-Type : text/plain\n\nbody"[..],
        b"\r\nICY 200 OK\r\nicy-name: radio\r\n\r\nbody",
        b"HTTP/1.1 200 \xe9t\xe9\r\nX-Folded: a\r\n b\r\nno colon\r\nX Y: 1\r\nX-Latin: \xe9\r\n\r\nbody",
        b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\nContent-Length: 4, 4\r\n\r\nbody and more",
        b"HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4 \nbody\n0\n\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\nTransfer-Encoding: Chunked\r\n\r\n4;a=b\r\nbody\r\n0\r\nX: 1\r\n\r\n",
        b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\n\r\nbody",
        many_fields.as_bytes(),
    ] {
        let response = proxy.get(Origin::replying([raw(sent)]).url("/"));
        let start = String::from_utf8_lossy(&sent[..40.min(sent.len())]);
        assert_eq!((response.status(), &*response.text(), response.is_whole), (200, "body", true), "{start}");
    }
    assert_eq!(
        proxy
            .get(Origin::replying([raw("HTTP/1.0 302 Found\r\nLocation: /x\r\n")]).url("/"))
            .header("location"),
        "/x"
    );
    for unusable in [
        "HTTP/1.1 200 OK\r\nA: b\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
    ] {
        assert_eq!(
            proxy
                .get(Origin::replying([raw(unusable)]).url("/"))
                .status(),
            502
        );
    }
    assert_eq!(
        proxy.get(Origin::replying([raw("<p>0.9")]).url("/")).text(),
        "<p>0.9"
    );
}

#[test]
fn sloppy_clients_are_understood() {
    let origin =
        Origin::new(|request| ok(format!("{} {}", request.target(), request.header("x-a"))));
    let proxy = Proxy::start();
    for (rest, expected) in [
        (
            &b"/a b?q=\"<\xe9>\" HTTP/1.1\r\n\r\n"[..],
            "/a%20b?q=%22%3C%E9%3E%22 ",
        ),
        (b"  HTTP/1.1\nX-A: 1\n\n", "/ 1"),
        (b"/#part HTTP/1.1\r\nX-A: 1\r\n\t2\r\n\r\n", "/ 1  \t2"),
    ] {
        let mut wire = proxy.connect();
        wire.send([format!("GET {}", origin.url("")).as_bytes(), rest].concat());
        assert_eq!(wire.response().text(), expected);
    }
}

#[test]
fn a_connection_signed_in_by_ntlm_is_never_lent_to_another_client() {
    let origin = Origin::speaking(|mut wire| {
        let mut is_signed_in = false;
        while let request = wire.head()
            && request.is_whole
        {
            is_signed_in |= request.header("authorization").starts_with("NTLM");
            wire.send(format!(
                "HTTP/1.1 200 OK\r\nCache-Control: max-age=99\r\nContent-Length: 1\r\n\r\n{}",
                u8::from(is_signed_in)
            ));
        }
    });
    let proxy = Proxy::start();
    let get = format!("GET {}", origin.url("/"));

    let mut owner = proxy.connect();
    owner.ask(&get, "Authorization: NTLM abcd").response();

    assert_eq!(owner.ask(&get, "").response().text(), "1");
    assert_eq!(proxy.get(origin.url("/")).text(), "0");
}

#[test]
fn max_forwards_counts_down_and_stops_at_zero() {
    let origin = Origin::new(|request| ok(request.header("max-forwards")));
    let proxy = Proxy::start();
    let options = |hops| {
        proxy
            .connect()
            .ask(
                &format!("OPTIONS {}", origin.url("/")),
                &format!("Max-Forwards: {hops}"),
            )
            .response()
    };

    assert_eq!(options(3).text(), "2");
    assert_eq!((options(0).status(), origin.count()), (200, 1));
}
