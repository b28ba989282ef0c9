//! The block page and the PAC file.

use serde_json::json;

use super::school::*;
use crate::browser::Browser;
use crate::support::*;

#[test]
fn the_operators_page_names_the_rule_and_keeps_the_url_as_text() {
    let school = School::plain();
    school.write(
        "page",
        "{{user}} at {{client}}: {{ url }} on {{host}}, {{rule}}, {{reason}} {{other}}",
    );
    let proxy = school.proxy(
        "access.block_page = 'HOME/page'
         access.password_file = 'HOME/users'
         access.rules = [{ action = 'deny', name = 'R&D only' }]",
    );

    let page = school.get(&proxy, "127.0.0.2 pupil", "games.test/a?'&{{rule}}");

    let url = format!(
        "http://{}/a?&#39;&amp;{{{{rule}}}}",
        school.at("games.test")
    );
    let expected = format!(
        "pupil at 127.0.0.2: {url} on games.test, access.rules[0], R&amp;D only {{{{other}}}}"
    );
    assert_eq!((page.status(), page.text()), (403, expected));
    assert!(page.header("proxy-status").contains("access.rules[0]"));
    assert!(
        school
            .get(&proxy, "127.0.0.2", "games.test")
            .text()
            .contains("needs a user name")
    );
}

#[test]
fn the_pac_file_leads_around_no_filter_unless_the_operator_says_so() {
    let school = School::plain();
    school.write("list", "games.test");
    let proxy = Proxy::start();
    for (settings, falls_back) in [
        ("", true),
        ("server.pac_fallback = false", false),
        ("access.allow_hosts = ['a.test']", false),
        ("access.deny_lists = ['HOME/list']", false),
        ("access.password_file = 'HOME/users'", false),
        ("access.rules = [{ action = 'deny', ports = [81] }]", false),
        (
            "access.deny_hosts = ['a.test']\nserver.pac_fallback = true",
            true,
        ),
    ] {
        proxy.reload(&school.config(settings));
        assert_eq!(
            proxy.get("/proxy.pac").text().contains("; DIRECT"),
            falls_back,
            "{settings}"
        );
    }
}

#[test]
#[ignore = "needs chromium"]
fn the_pac_file_sends_local_names_direct_and_no_others() {
    let proxy = Proxy::start();
    let mut browser = Browser::open("about:blank");
    let mut is_direct = |host: &str| {
        let script = proxy.get("/proxy.pac").text();
        browser.run(&format!("{script}; FindProxyForURL('', {})", json!(host))) == "DIRECT"
    };

    for host in [
        "printer",
        "nas.local",
        "a.home.arpa",
        "192.168.1.1",
        "172.31.0.1",
        "127.0.0.1",
    ] {
        assert!(is_direct(host), "{host}");
    }
    for host in [
        "a.test",
        "local.test",
        "10.0.0.1.a.test",
        "172.32.0.1",
        "2001:db8::1",
    ] {
        assert!(!is_direct(host), "{host}");
    }
    proxy.reload("server.pac_local_direct = false");
    assert!(!is_direct("printer"));
}
