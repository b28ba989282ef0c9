//! Who may go where, and what they are told when they may not or cannot.

use crate::support::*;

#[track_caller]
fn assert_denied(response: Message, rule: &str) {
    assert_eq!(response.status(), 403, "{rule}");
    assert!(
        response.text().contains(rule) && response.header("proxy-status").contains(rule),
        "{}",
        response.text()
    );
}

fn connect(proxy: &Proxy, to: impl std::fmt::Display) -> Message {
    proxy.connect().ask(&format!("CONNECT {to}"), "").response()
}

#[test]
fn only_allowed_clients_are_served_even_from_the_cache() {
    let origin = Origin::replying([fresh("x")]);
    let proxy = Proxy::with("access = { allow = ['127.0.0.0/29'], deny = ['127.0.0.3'] }");
    let get = |source| {
        Wire::between(source, proxy.address)
            .ask(&format!("GET {}", origin.url("/")), "")
            .response()
    };

    assert_eq!(get("127.0.0.2").status(), 200);
    assert_denied(get("127.0.0.3"), "access.deny");
    assert_denied(get("127.0.0.9"), "access.allow");
    assert_denied(
        Wire::between("127.0.0.9", proxy.address)
            .ask(&format!("CONNECT {}", origin.address), "")
            .response(),
        "access.allow",
    );
    let log = proxy.log(4);
    assert!(log[1].contains(" TCP_DENIED/403 "));
    assert_eq!(log.concat().matches(" TCP_DENIED/403 ").count(), 3);
    assert!(get("127.0.0.2").is_hit());
}

#[test]
fn host_lists_bind_every_client() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::with(
        "access = { allow_hosts = ['.ok.test'], deny_hosts = ['bad.ok.test'] }
         upstream.hosts = { 'www.ok.test' = ['127.0.0.1'], 'bad.ok.test' = ['127.0.0.1'], 'other.test' = ['127.0.0.1'] }",
    );
    let port = origin.address.port();

    assert_eq!(
        proxy.get(format!("http://WWW.ok.test:{port}/")).status(),
        200
    );
    assert_denied(
        proxy.get(format!("http://Bad.ok.test.:{port}/")),
        "access.deny_hosts",
    );
    assert_denied(
        connect(&proxy, format!("other.test:{port}")),
        "access.allow_hosts",
    );
}

#[test]
fn an_untrusted_client_reaches_no_loopback_address_under_any_name_nor_what_was_fetched_from_one() {
    let origin = Origin::replying([fresh("secret")]);
    let port = origin.address.port();
    let config = format!(
        "upstream.hosts = {{ 'site.test' = ['127.0.0.1'] }}\naccess.connect_ports = [{port}]\n"
    );
    let proxy = Proxy::with(&config);
    proxy.get(format!("http://site.test:{port}/"));
    assert!(proxy.get(format!("http://site.test:{port}/")).is_hit());

    proxy.reload(&format!("{config}access.trust_loopback = false"));

    for host in [
        "site.test",
        "127.0.0.1",
        "localhost",
        "[::ffff:127.0.0.1]",
        "0.0.0.0",
        "2130706433",
        "127.1",
    ] {
        assert_denied(
            proxy.get(format!("http://{host}:{port}/")),
            "access.allow_destinations",
        );
        assert_denied(
            connect(&proxy, format!("{host}:{port}")),
            "access.allow_destinations",
        );
    }
    assert_eq!(origin.connections(), 1);
}

#[test]
fn an_untrusted_client_keeps_to_the_listed_ports() {
    let origin = Origin::replying([ok("x")]);
    let access = "access.trust_loopback = false\naccess.allow_destinations = ['127.0.0.1']";
    let proxy = Proxy::with(access);

    assert_eq!(proxy.get(origin.url("/")).status(), 200);
    assert_denied(connect(&proxy, origin.address), "access.connect_ports");
    proxy.reload(&format!(
        "{access}\naccess.deny_ports = [{}]",
        origin.address.port()
    ));
    assert_denied(proxy.get(origin.url("/")), "access.deny_ports");
}

#[test]
fn nobody_reaches_the_proxys_own_listeners_through_it() {
    let proxy = Proxy::start();
    for port in [proxy.address.port(), proxy.admin.port()] {
        for host in ["127.0.0.1", "localhost", "0.0.0.0", "[::ffff:127.0.0.1]"] {
            assert_denied(
                proxy.get(format!("http://{host}:{port}/metrics")),
                "own-listener",
            );
            assert_denied(connect(&proxy, format!("{host}:{port}")), "own-listener");
        }
    }
}

#[test]
fn an_error_page_says_what_failed_and_escapes_the_request() {
    let never = Gate::default();
    let silent = Origin::replying([ok("").after(&never)]);
    let babbling = Origin::replying([raw("SSH-2.0-x\r\n")]);
    let proxy =
        Proxy::with("upstream = { response_timeout = '200ms', hosts = { 'gone.test' = [] } }");

    for (site, status, error, words) in [
        ("http://gone.test".to_owned(), 502, "dns_error", "DNS"),
        (
            format!("http://{}", dead_address()),
            502,
            "connection_refused",
            "refused",
        ),
        (silent.url(""), 504, "http_response_timeout", "timed out"),
        (
            babbling.url(""),
            502,
            "http_protocol_error",
            "not valid HTTP",
        ),
    ] {
        let response = proxy.get(format!("{site}/\"'&x"));
        assert_eq!(
            (response.status(), response.header("proxy-status")),
            (status, format!("forecache; error={error}"))
        );
        assert!(
            response.text().contains(words) && response.text().contains("/&quot;&#39;&amp;x"),
            "{}",
            response.text()
        );
    }
    never.open();
}

#[test]
fn ipv4_is_used_when_a_hosts_ipv6_address_does_not_answer() {
    let origin = Origin::new_on("127.0.0.77:0", |_| ok("x"));
    let proxy = Proxy::with("upstream.hosts = { 'site.test' = ['::1', '127.0.0.77'] }");

    assert_eq!(
        proxy
            .get(format!("http://site.test:{}/", origin.address.port()))
            .text(),
        "x"
    );
}
