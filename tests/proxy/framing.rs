//! Requests mean the same wherever TCP cuts them, and whatever came before them on the connection.

use crate::support::*;

/// It holds what would be repaired, or would end a head, if it were taken for one.
const BODY: &str = "a:\n  b: 1\r\n c\r\n\r\nGET /x y HTTP/1.1\r\n";

fn echoing_origin() -> Origin {
    Origin::new(|request| ok(format!("{} [{}]", request.target(), request.text())))
}

fn get(url: String) -> String {
    format!("GET {url} HTTP/1.1\r\n\r\n")
}

fn post(url: String) -> String {
    format!(
        "POST {url} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{BODY}",
        BODY.len()
    )
}

fn chunked_post(url: String) -> String {
    let head = format!("POST {url} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n");
    format!("{head}{:x}\r\n{BODY}\r\n0\r\n\r\n", BODY.len())
}

#[test]
fn a_request_behind_another_arrives_as_sent_wherever_it_is_cut() {
    let origin = echoing_origin();
    let proxy = Proxy::start();
    type Writer = fn(String) -> String;
    let kinds: [(Writer, &str); 3] = [(get, ""), (post, BODY), (chunked_post, BODY)];

    for (first, first_body) in kinds {
        for (second, second_body) in kinds {
            let first = first(origin.url("/a"));
            let second = second(origin.url("/b c"));
            let mut wire = proxy.connect();
            for cut in 0..second.len() {
                // The first response shows that the proxy has read the first piece.
                wire.send([&first, &second[..cut]].concat());
                assert_eq!(
                    wire.response().text(),
                    format!("/a [{first_body}]"),
                    "{cut}"
                );
                wire.send(&second[cut..]);
                assert_eq!(
                    wire.response().text(),
                    format!("/b%20c [{second_body}]"),
                    "{cut}"
                );
            }
        }
    }
}

#[test]
fn a_head_behind_an_upload_keeps_the_case_of_its_names() {
    let origin = echoing_origin();
    let proxy = Proxy::start();
    let mut wire = proxy.connect();

    let second = format!("GET {} HTTP/1.1\r\nx-ODD: 1\r\n\r\n", origin.url("/b"));
    wire.send(post(origin.url("/a")) + &second);

    assert_eq!(
        [wire.response().status(), wire.response().status()],
        [200, 200]
    );
    assert!(
        origin.requests()[1]
            .fields
            .iter()
            .any(|(name, _)| name == "x-ODD")
    );
}

#[test]
fn a_response_that_comes_before_a_chunked_upload_ends_closes_the_connection() {
    let origin = Origin::speaking(|mut wire| {
        wire.head();
        wire.send("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n");
        wire.bytes(usize::MAX);
    });
    let proxy = Proxy::start();
    let mut wire = proxy.connect();

    wire.ask(
        &format!("POST {}", origin.url("/")),
        "Transfer-Encoding: chunked",
    )
    .send("1\r\na\r\n");
    let response = wire.response();
    wire.send(format!("0\r\n\r\n{}", get(origin.url("/next"))));

    assert_eq!(response.status(), 413);
    assert_eq!(response.header("connection"), "close");
    assert!(wire.closes());
}

#[test]
fn bytes_sent_ahead_of_a_tunnel_are_not_taken_for_a_head() {
    let early = "\r\n\nGET /x y HTTP/1.1\r\nA: b\r\n c\r\n\r\n";
    let origin = Origin::speaking(|mut wire| {
        let bytes = wire.bytes(early.len());
        wire.send(bytes);
    });
    let proxy = Proxy::start();
    let mut wire = proxy.connect();

    wire.send(format!(
        "CONNECT {} HTTP/1.1\r\n\r\n{early}",
        origin.address
    ));

    assert_eq!(wire.head().status(), 200);
    assert_eq!(wire.bytes(early.len()), early.as_bytes());
}

#[test]
fn a_tls_client_on_the_proxy_port_is_refused_and_not_kept_waiting() {
    let proxy = Proxy::with("limits.head_timeout = '1h'");
    let mut wire = proxy.connect();

    wire.send(b"\x16\x03\x01\x00\x05hello");

    assert_eq!(wire.response().status(), 400);
}

#[test]
fn half_a_head_behind_a_request_times_out_and_a_blank_line_is_no_head() {
    let origin = echoing_origin();
    let proxy = Proxy::with("limits = { head_timeout = '1s', idle_timeout = '2s' }");
    let mut half = proxy.connect();
    let mut blank = proxy.connect();

    half.send(post(origin.url("/")) + "GET ");
    blank.send(post(origin.url("/")) + "\r\n");

    assert_eq!(
        [half.response().status(), half.response().status()],
        [200, 408]
    );
    assert_eq!(blank.response().status(), 200);
    assert!(blank.closes());
}
