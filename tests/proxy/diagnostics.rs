//! The debug lines that follow a request, and what they leave out.

use crate::support::*;

const DEBUG: &str = "log.level = 'debug'";

/// The lines of the request whose first line has `url`, once it has ended.
fn lines_of(proxy: &Proxy, url: &str) -> Vec<String> {
    let lines = || {
        let messages = proxy.messages();
        let first = messages
            .lines()
            .rfind(|line| line.contains("received") && line.contains(url))?;
        let span = first
            .split_whitespace()
            .find(|word| word.starts_with("request{"))?;
        let own: Vec<_> = messages
            .lines()
            .filter(|line| line.contains(span))
            .map(str::to_owned)
            .collect();
        own.last()?.contains(" ended ").then_some(own)
    };
    eventually("the request's last line", || lines().is_some());
    lines().unwrap()
}

#[track_caller]
fn assert_in_order(lines: &[String], steps: &[&str]) {
    let mut rest = lines.iter();
    for step in steps {
        assert!(
            rest.any(|line| line.contains(step)),
            "no {step:?} in {lines:#?}"
        );
    }
}

#[test]
fn debug_lines_follow_a_request_through_its_decisions() {
    let origin = Origin::new(|request| match request.target() {
        "/mine" => ok("x").with("Cache-Control: private"),
        _ => fresh("x"),
    });
    let proxy = Proxy::with(DEBUG);

    proxy.get(origin.url("/ours"));
    proxy.get(origin.url("/mine"));

    // The fetch is a task of its own, and its lines still have the request's number.
    let miss = [
        "admitted",
        "nothing usable is stored",
        "dialling",
        "status=200",
        "storing the response",
        "result=miss",
    ];
    assert_in_order(&lines_of(&proxy, "/ours"), &miss);
    assert_in_order(&lines_of(&proxy, "/mine"), &["reason=private"]);
    proxy.get(origin.url("/ours"));
    proxy.await_message("result=memory_hit");
    assert_in_order(&lines_of(&proxy, "/ours"), &["serving the stored response"]);
}

#[test]
fn a_denial_names_its_rule() {
    let proxy = Proxy::with("log.level = 'debug'\naccess.deny_hosts = ['localhost']");

    proxy.get("http://localhost:1/closed");

    assert_in_order(
        &lines_of(&proxy, "/closed"),
        &["access.deny_hosts", "result=denied"],
    );
}

#[test]
fn debug_lines_hold_no_credentials() {
    let origin = Origin::replying([fresh("x").with("Set-Cookie: id=SECRET | Location: /?SECRET")]);
    let proxy = Proxy::under("", "export RUST_LOG=trace");
    let url = format!("http://user:SECRET@{}/private?key=SECRET", origin.address);
    let fields = "Authorization: Bearer SECRET | Proxy-Authorization: Basic SECRET | Cookie: id=SECRET | Referer: http://a.test/?SECRET";

    assert_eq!(proxy.get_with(&url, fields).status(), 200);
    proxy.get(origin.url("/public?key=SECRET"));
    proxy.get(format!("http://{}/dead?key=SECRET", dead_address()));

    for path in ["/private?", "/public?", "/dead?"] {
        assert!(lines_of(&proxy, path).len() >= 4);
    }
    assert!(!proxy.messages().contains("SECRET"));
}

#[test]
fn an_excluded_client_has_no_debug_lines() {
    let origin = Origin::replying([fresh("x")]);
    let proxy = Proxy::with("log = { level = 'debug', exclude = ['127.0.1.9'] }");

    let mut excluded = Wire::between("127.0.1.9", proxy.address);
    excluded.ask(&format!("GET {}", origin.url("/unseen")), "");
    assert_eq!(excluded.response().text(), "x");
    proxy.get(origin.url("/seen"));

    let own = lines_of(&proxy, "/seen");
    assert_eq!(proxy.messages().matches("DEBUG").count(), own.len());
}

#[test]
fn the_level_is_info_until_a_reload_changes_it() {
    let origin = Origin::replying([fresh("x")]);
    let proxy = Proxy::start();
    proxy.get(origin.url("/before"));
    proxy.log(1);

    proxy.reload(DEBUG);
    proxy.get(origin.url("/during"));
    lines_of(&proxy, "/during");
    proxy.reload("");
    proxy.get(origin.url("/after"));
    proxy.reload("");

    let messages = proxy.messages();
    assert!(!messages.contains("/before") && !messages.contains("/after"));
}

#[test]
fn rust_log_picks_a_module_and_a_bad_one_is_ignored() {
    let origin = Origin::replying([fresh("x")]);
    let narrow = Proxy::under("", "export RUST_LOG=forecache::upstream=debug");
    let garbled = Proxy::under("", "export RUST_LOG=forecache=loud");

    narrow.get(origin.url("/"));

    narrow.await_message("the response has begun");
    assert!(!narrow.messages().contains("admitted"));
    garbled.await_message("RUST_LOG is ignored");
    assert_eq!(garbled.get(origin.url("/")).text(), "x");
}
