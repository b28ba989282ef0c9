//! A host is judged by what it means, and names resolve while the link is down.

use crate::support::machine::NameServer;
use crate::support::*;

const SEARCH: &str = "search corp.test lan.test";
const HOSTS: &str = "127.0.0.1 payroll.corp.test pay.example\n127.0.0.1 listed.example\n";
const ZONE: &[&str] = &[
    "wiki.corp.test",
    "mail.corp.test=edge.cdn.test",
    "wiki.eng.corp.test",
    "printer.lan.test",
    "shop.example=edge.cdn.test",
    "shop.example.corp.test",
    "nas.office.example",
    "unknown.office.example.corp.test",
];
const LOOPBACK: [&str; 8] = [
    "2130706433",
    "127.1",
    "0x7F.1",
    "0177.0.0.01",
    "127.0.0.1.",
    "[::ffff:7f00:1]",
    "[0000:0:0:0:0:ffff:127.0.0.1]",
    "0",
];

/// The status of a GET, which a CONNECT must get too.
#[track_caller]
fn status_of(proxy: &Proxy, host: &str, port: u16) -> u16 {
    let status = proxy.get(format!("http://{host}:{port}/")).status();
    let mut wire = proxy.connect();
    assert_eq!(
        wire.ask(&format!("CONNECT {host}:{port}"), "")
            .head()
            .status(),
        status,
        "{host}"
    );
    status
}

fn behind(parent: &Origin) -> String {
    format!("upstream.parent = '{}'", parent.url(""))
}

#[test]
fn no_spelling_of_an_address_passes_a_rule_even_behind_a_parent() {
    let origin = Origin::new(|_| ok("x"));
    for route in [String::new(), behind(&origin)] {
        for rule in [
            "access.deny_hosts = ['127.0.0.1']",
            "access.allow_hosts = ['0*.1', '*.01']",
            "access.deny_destinations = ['127.0.0.0/8']",
            "access.trust_loopback = false\naccess.connect_ports = ['1-65535']",
        ] {
            let proxy = Proxy::with(&format!("{route}\n{rule}"));
            for host in LOOPBACK {
                assert_eq!(
                    status_of(&proxy, host, origin.address.port()),
                    403,
                    "{rule} {host}"
                );
            }
        }
        let proxy = Proxy::with(&route);
        for host in LOOPBACK {
            assert_eq!(status_of(&proxy, host, proxy.admin.port()), 403, "{host}");
        }
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn a_parent_is_sent_the_address_that_was_judged() {
    let parent = Origin::new(|_| ok("x"));
    let proxy = Proxy::with(&behind(&parent));

    proxy.get("http://0177.2/");

    assert_eq!(parent.requests()[0].target(), "http://127.0.0.2/");
    assert_eq!(proxy.get("http://127.0.0.09/").status(), 400);
}

#[test]
#[ignore = "needs iproute2, and the right to make namespaces"]
fn a_short_name_or_an_alias_is_denied_with_its_full_name() {
    NameServer::isolated(SEARCH, HOSTS, ZONE, |_| {
        let origin = Origin::new(|_| ok("x"));
        for route in [String::new(), behind(&origin)] {
            let proxy = Proxy::with(&format!(
                "{route}\naccess.deny_hosts = ['.corp.test', '.cdn.test']"
            ));
            let status = |host| status_of(&proxy, host, origin.address.port());
            for host in ["wiki", "mail", "wiki.eng", "pay.example"] {
                assert_eq!(status(host), 403, "{route} {host}");
            }
            for host in ["printer", "shop.example", "listed.example"] {
                assert_eq!(status(host), 200, "{route} {host}");
            }
        }
    });
}

#[test]
#[ignore = "needs iproute2, and the right to make namespaces"]
fn what_was_stored_under_a_short_name_is_denied_with_it() {
    NameServer::isolated(SEARCH, HOSTS, ZONE, |_| {
        let origin = Origin::new(|_| fresh("x"));
        let proxy = Proxy::start();
        let urls =
            ["wiki", "wiki.eng"].map(|host| format!("http://{host}:{}/", origin.address.port()));
        assert!(urls.iter().all(|url| proxy.get(url).status() == 200));

        proxy.reload("access.deny_hosts = ['.corp.test']");

        assert!(urls.iter().all(|url| proxy.get(url).status() == 403));
    });
}

#[test]
#[ignore = "needs iproute2, and the right to make namespaces"]
fn a_silent_dns_fails_no_hit_and_lets_no_short_name_past_a_parent() {
    NameServer::isolated(
        "search corp.wan\noptions timeout:2 attempts:1",
        HOSTS,
        ZONE,
        |_| {
            let origin = Origin::new(|_| fresh("x"));
            let url = |path| format!("http://wiki:{}{path}", origin.address.port());
            let proxy = Proxy::with("upstream.hosts = { wiki = ['127.0.0.1'] }");
            proxy.get(url("/stored"));

            proxy.reload(&format!(
                "access.deny_hosts = ['.corp.wan']\n{}",
                behind(&origin)
            ));

            assert!(proxy.get(url("/stored")).is_hit());
            assert_eq!(status_of(&proxy, "wiki", origin.address.port()), 502);
            assert_eq!(origin.count(), 1);
        },
    );
}

#[test]
#[ignore = "needs iproute2, and the right to make namespaces"]
fn an_allowed_host_may_be_a_cname_or_go_by_its_short_name() {
    NameServer::isolated(SEARCH, HOSTS, ZONE, |server| {
        let origin = Origin::new(|_| ok("x"));
        let proxy = Proxy::with(
            "access.allow_hosts = ['shop.example', '.lan.test', '.office.example', 'wiki.eng']",
        );
        let status = |host| status_of(&proxy, host, origin.address.port());

        assert_eq!(["shop.example", "printer"].map(status), [200, 200]);
        assert_eq!(["wiki", "secret.example"].map(status), [403, 403]);
        assert_eq!(["nas.office.example", "wiki.eng"].map(status), [200, 200]);
        assert_eq!(status("unknown.office.example"), 403);
        assert!(!server.was_asked("secret.example"));
    });
}

#[test]
#[ignore = "needs iproute2, and the right to make namespaces"]
fn lookups_that_hang_starve_no_name_of_the_lan_and_take_few_threads() {
    NameServer::isolated(
        "search corp.test\noptions timeout:30",
        HOSTS,
        ZONE,
        |server| {
            let origin = Origin::new(|_| ok("x"));
            let proxy = Proxy::start();
            let hang = |host: String| {
                let mut wire = proxy.connect();
                wire.ask(&format!("GET http://{host}/"), "");
                wire
            };
            let _hanging: Vec<_> = (0..400)
                .map(|count| hang(format!("www.{count}.wan")))
                .collect();
            eventually("the last lookup has begun", || {
                server.was_asked("www.399.wan")
            });

            for host in [
                "wiki",
                "wiki.corp.test",
                "nas.office.example",
                "listed.example",
            ] {
                assert_eq!(
                    status_of(&proxy, host, origin.address.port()),
                    200,
                    "{host}"
                );
            }
            let threads = std::fs::read_dir(format!("/proc/{}/task", proxy.pid())).unwrap();
            let names = threads
                .flatten()
                .flat_map(|it| std::fs::read(it.path().join("comm")));
            assert!(names.filter(|name| name == b"dns\n").count() <= 96);
        },
    );
}
