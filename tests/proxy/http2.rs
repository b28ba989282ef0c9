//! HTTP/2's signals, and requests that share a connection.

use std::sync::atomic::Ordering::SeqCst;

use http::Request;

use crate::support::http2::*;
use crate::support::tls::*;
use crate::support::*;

fn site(origin: Origin) -> (Site, Proxy) {
    let site = Site::offering(&[HTTP2, HTTP1], origin);
    let proxy = site.intercepted("");
    (site, proxy)
}

fn echo(request: &Message) -> Reply {
    ok(&request.body)
}

fn post(proxy: &Proxy, url: &str, body: &[u8]) -> Message {
    let mut wire = proxy.connect();
    wire.ask(
        &format!("POST {url}"),
        &format!("Content-Length: {}", body.len()),
    )
    .send(body);
    wire.response()
}

fn came_by(site: &Site) -> Vec<String> {
    site.origin
        .requests()
        .iter()
        .map(|request| request.header("x-came-by"))
        .collect()
}

#[test]
fn uploads_that_cross_a_goaway_arrive_whole_and_once() {
    for requests_per_connection in [1, 7] {
        let (site, proxy) = site(Origin::new(echo));
        site.front
            .requests_per_connection
            .store(requests_per_connection, SeqCst);

        at_once(8, |client| {
            for (turn, length) in [0, 3, 20_000, 700_000, 50].into_iter().enumerate() {
                let sent = noise((10 * client + turn) as u64, length);
                let response = post(&proxy, &site.url("/"), &sent);
                assert!(response.body == sent, "{length}: {}", response.first_line);
            }
        });

        assert_eq!(site.origin.count(), 40);
        assert!(site.front.dropped_streams.load(SeqCst) > 0);
    }
}

#[test]
fn a_refused_upload_is_sent_again_unless_too_much_of_it_has_gone() {
    for (length, status) in [(1_000_000, 200), (3_000_000, 502)] {
        let (site, proxy) = site(Origin::replying([reset(REFUSED_STREAM), ok("")]));
        let sent = noise(1, length);

        assert_eq!(post(&proxy, &site.url("/"), &sent).status(), status);
        assert!(
            site.origin
                .requests()
                .iter()
                .all(|request| request.body == sent)
        );
    }
}

#[test]
fn an_origin_that_refuses_every_stream_is_asked_over_http1() {
    let (site, proxy) = site(Origin::new(|request| match &*request.header("x-came-by") {
        "h2" => reset(REFUSED_STREAM),
        _ => echo(request),
    }));

    assert_eq!(post(&proxy, &site.url("/"), b"form").text(), "form");
    assert_eq!(came_by(&site), ["h2", "h2", "h2", ""]);
}

#[test]
fn an_origin_that_requires_http1_gets_it_from_then_on() {
    let (site, proxy) = site(Origin::new(|request| match &*request.header("x-came-by") {
        "h2" => reset(HTTP_1_1_REQUIRED),
        _ => echo(request),
    }));

    for _ in 0..2 {
        assert_eq!(post(&proxy, &site.url("/"), b"form").text(), "form");
    }
    assert_eq!(came_by(&site), ["h2", "", ""]);
}

#[test]
fn after_any_other_reset_a_get_is_repeated_over_http1_and_a_post_never() {
    for code in [PROTOCOL_ERROR, INTERNAL_ERROR] {
        let (site, proxy) = site(Origin::new(move |request| {
            match &*request.header("x-came-by") {
                "h2" => reset(code),
                _ => ok("page"),
            }
        }));

        assert_eq!(proxy.get(site.url("/")).text(), "page");
        proxy.reload(&site.settings());
        assert_eq!(post(&proxy, &site.url("/"), b"form").status(), 502);
        assert_eq!(came_by(&site), ["h2", "", "h2"]);
    }
}

#[test]
fn a_reset_without_an_error_does_not_make_a_part_the_whole() {
    let cut = fresh(noise(1, 9000)).chunked().cut_after(5000);
    let (site, proxy) = site(Origin::replying([cut, fresh("anew")]));

    assert!(!proxy.get(site.url("/")).is_whole);
    assert_eq!(proxy.get(site.url("/")).text(), "anew");
}

#[test]
fn a_connection_at_its_stream_limit_holds_nobody_up() {
    let gate = Gate::default();
    let held = gate.clone();
    let (site, proxy) = site(Origin::new(move |request| match request.target() {
        "/quick" => ok("quick"),
        _ => ok("slow").after(&held),
    }));
    site.front.max_streams.store(2, SeqCst);

    // All at once, so that most are on their way before the limit is known.
    let waiting: Vec<_> = (0..7)
        .map(|number| {
            let mut wire = proxy.connect();
            wire.ask(&format!("GET {}", site.url(&format!("/{number}"))), "");
            wire
        })
        .collect();

    eventually("all have reached the origin", || site.origin.count() >= 7);
    assert_eq!(proxy.get(site.url("/quick")).text(), "quick");
    gate.open();
    for mut wire in waiting {
        assert_eq!(wire.response().text(), "slow");
    }
}

#[test]
fn a_stalled_upload_holds_up_no_other_on_either_side() {
    let (site, mut proxy) = site(Origin::new(echo));
    let client = Http2::to(&site, &proxy);
    let sent = noise(1, 3 << 20);

    std::thread::scope(|scope| {
        scope.spawn(|| client.send(Request::post(site.url("/stall")), vec![0; 20 << 20]));
        eventually("it has stalled", || site.front.stalled.load(SeqCst) == 1);
        // By its end the stalled one has long filled every window that it can.
        let large = client.send(Request::post(site.url("/")), sent.clone());
        let small = client.send(Request::post(site.url("/")), b"form".to_vec());
        proxy.kill();

        assert!(large.body == sent);
        assert_eq!(small.text(), "form");
    });
}

#[test]
fn a_burst_shares_one_handshake_and_later_posts_its_connection() {
    let (site, proxy) = site(Origin::new(echo));

    let statuses = at_once(30, |number| {
        proxy.get(site.url(&format!("/{number}"))).status()
    });
    // Longer than a POST trusts an idle HTTP/1 connection.
    std::thread::sleep(std::time::Duration::from_millis(1100));

    assert_eq!(statuses, [200; 30]);
    assert_eq!(post(&proxy, &site.url("/"), b"form").text(), "form");
    assert_eq!(site.connections(), 1);
}

#[test]
fn sessions_resume_for_a_hundred_hosts() {
    const HOSTS: usize = 100;
    let closing = Origin::replying([ok("").with("Connection: close")]);
    let site = Site::presenting(&[HTTP1], closing, |leaf| {
        leaf.subject_alt_names.push(rcgen::SanType::DnsName(
            "*.site.localhost".try_into().unwrap(),
        ));
    });
    let proxy = Proxy::with(&format!(
        "upstream.extra_roots = {:?}",
        site.ca.certificate_file()
    ));

    for number in (0..HOSTS).chain(0..HOSTS) {
        let host = format!("h{number}.site.localhost");
        assert_eq!(
            proxy.get(format!("https://{}/", site.at(&host))).status(),
            200
        );
    }

    assert_eq!(site.front.resumed.load(SeqCst), HOSTS);
}

#[test]
fn a_post_without_a_body_gets_a_length_on_its_way_to_http1() {
    let site = Site::new(Origin::replying([ok("")]));
    let proxy = site.intercepted("");
    let client = Http2::to(&site, &proxy);

    client.send_without_length(Request::post(site.url("/")));
    client.send_without_length(Request::get(site.url("/")));

    let requests = site.origin.requests();
    let lengths: Vec<_> = requests
        .iter()
        .map(|it| it.header("content-length"))
        .collect();
    assert_eq!(lengths, ["0", ""]);
    assert!(
        requests
            .iter()
            .all(|it| it.header("transfer-encoding").is_empty())
    );
}

#[test]
fn a_whole_response_is_not_logged_as_aborted_when_its_stream_ends_apart() {
    let (site, proxy) = site(Origin::replying([ok("x").with("Cache-Control: no-store")]));

    (0..8).for_each(|_| assert_eq!(proxy.get(site.url("/")).text(), "x"));

    assert!(
        proxy
            .log(8)
            .iter()
            .all(|line| line.contains("TCP_MISS/200"))
    );
}

#[test]
fn an_upload_that_is_answered_early_is_not_reset_under_its_client() {
    let site = Site::new(Origin::replying([ok("unused")]));
    let proxy = site.intercepted("access.rules = [{ action = 'deny', methods = ['POST'] }]");
    let client = Http2::to(&site, &proxy);

    let (response, sent) = client.upload(&site.url("/"), 64);

    assert_eq!(response.status(), 403);
    eventually("all of it has been taken", || {
        sent.load(std::sync::atomic::Ordering::SeqCst) == 64
    });
}
