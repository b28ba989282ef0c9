//! Ordered rules bind requests, stored responses, tunnels and prefetches alike.

use super::school::*;
use crate::support::tls::Site;
use crate::support::*;

#[test]
fn the_first_rule_decides_for_stored_responses_too_and_asks_only_who_it_must() {
    let school = School::plain();
    let proxy = school.proxy(
        "access.password_file = 'HOME/users'
         access.ask_password = 'by-rules'
         access.groups.staff = ['teacher', '127.1.0.0/255.255.0.0']
         access.rules = [
             { action = 'allow', hosts = ['.school.test'] },
             { action = 'deny', clients = ['127.3.0.1-127.3.0.9'] },
             { action = 'allow', groups = ['staff'] },
             { action = 'deny', path_regex = ['(?i)\\.exe$'] },
         ]",
    );

    for (who, place, expected) in [
        ("127.1.0.5", "games.test/a.EXE", 200),
        ("127.2.0.5 teacher", "games.test/a.EXE", 200),
        ("127.2.0.5 pupil", "games.test/a.EXE", 403),
        ("127.2.0.5 pupil", "games.test/a.%45XE", 403),
        ("127.2.0.5 pupil", "games.test/a", 200),
        ("127.2.0.5", "games.test/a", 407),
        ("127.2.0.5 stranger", "games.test/a", 407),
        ("127.3.0.5 teacher", "games.test/a", 403),
        ("127.3.0.5", "www.school.test/a.EXE", 200),
    ] {
        assert_eq!(
            school.get(&proxy, who, place).status(),
            expected,
            "{who} {place}"
        );
    }
    assert_eq!(school.origin.count(), 3);
}

#[test]
fn a_rule_that_allows_lifts_no_other_setting() {
    let school = School::plain();
    let proxy = school.proxy(
        "access.deny_hosts = ['.games.test']
         access.deny = ['127.0.0.2']
         access.rules = [{ action = 'allow' }]",
    );

    assert_eq!(school.open_names(&proxy).len(), 3);
    assert_eq!(school.get(&proxy, "127.0.0.2", "school.test").status(), 403);
}

#[test]
fn a_destination_is_judged_for_what_is_stored_too() {
    let school = School::plain();
    let proxy = school.proxy("access.rules = [{ action = 'deny', clients = ['127.0.0.2'], destinations = ['127.0.0.1'] }]");

    let statuses =
        ["127.0.0.3", "127.0.0.2"].map(|who| school.get(&proxy, who, "school.test").status());

    assert_eq!(statuses, [200, 403]);
}

#[test]
fn each_request_in_a_decrypted_tunnel_is_judged() {
    let site = Site::new(Origin::replying([fresh("x")]));
    let proxy = site.intercepted(
        "access.rules = [{ action = 'deny', url_regex = ['^https://site.test.*/games/'] }]",
    );

    let statuses = ["/a", "/games/a"].map(|path| site.get(&proxy, path).status());

    assert_eq!((statuses, site.origin.count()), ([200, 403], 1));
}

#[test]
fn nothing_is_prefetched_that_a_rule_denies_nor_for_a_limited_client() {
    let links = "Link: </closed.css>; rel=preload; as=style, </open.css>; rel=preload; as=style";
    let school = School::new(Origin::new(move |request| match request.target() {
        "/" => ok("page").with(links),
        _ => fresh("part"),
    }));
    let proxy = school.proxy(
        "access.rules = [
             { action = 'deny', path_regex = ['closed'] },
             { clients = ['127.0.0.2'], daily_quota = '1GB' },
         ]",
    );

    for (who, host) in [("127.0.0.2", "games.test"), ("127.0.0.3", "school.test")] {
        Wire::between(who, proxy.address)
            .ask(
                &format!("GET http://{}/", school.at(host)),
                "Accept: text/html",
            )
            .response();
    }

    eventually("the prefetch", || proxy.stats()["prefetch"]["fetched"] != 0);
    assert_eq!(
        usage(&proxy, "by=client", "origin_bytes"),
        ["127.0.0.2 4", "127.0.0.3 8"]
    );
    assert_eq!(school.origin.count(), 3);
}

#[test]
fn a_reload_ends_the_tunnels_that_it_denies() {
    let school = School::plain();
    let proxy = school.proxy("");
    let [mut closed, mut open] =
        ["games.test", "school.test"].map(|host| proxy.tunnel(school.at(host)));

    proxy.reload(&school.config("access.rules = [{ action = 'deny', host_regex = ['^games'] }]"));

    assert!(closed.closes());
    assert_eq!(open.ask("GET /", "").response().status(), 200);
}

#[test]
#[ignore = "needs libfaketime"]
fn a_tunnel_ends_when_its_hours_do() {
    let school = School::plain();
    let clock = clock_at("2030-01-07 12:30");
    let proxy = clock.proxy(&school.config(
        "access.rules = [{ action = 'deny', hosts = ['games.test'], not.times = ['Mon-Fri 12:00-13:00'] }]",
    ));
    let [mut closed, mut open] =
        ["games.test", "school.test"].map(|host| proxy.tunnel(school.at(host)));
    assert_eq!(closed.ask("GET /", "").response().status(), 200);

    set(&clock, "2030-01-07 13:00:01");

    assert!(closed.closes());
    assert_eq!(open.ask("GET /", "").response().status(), 200);
    assert_eq!(school.get(&proxy, "127.0.0.1", "games.test").status(), 403);
}
