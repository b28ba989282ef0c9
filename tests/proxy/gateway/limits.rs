//! Rates and quotas.

use super::school::*;
use crate::support::*;

const SMALL_QUOTA: &str = "access.rules = [{ daily_quota = '2KB' }]";

#[test]
fn over_its_quota_a_client_gets_only_hits_and_a_restart_gives_nothing_back() {
    let school = School::plain();
    let mut proxy = school.proxy(SMALL_QUOTA);
    for place in [
        "school.test/1",
        "school.test/1",
        "school.test/1",
        "school.test/2",
    ] {
        assert_eq!(school.get(&proxy, "127.0.0.2", place).body.len(), 1000);
    }

    for _ in 0..2 {
        let page = school.get(&proxy, "127.0.0.2", "school.test/3");
        assert!(
            page.status() == 403 && page.text().contains("quota is used up"),
            "{page:?}"
        );
        assert!(school.get(&proxy, "127.0.0.2", "school.test/1").is_hit());
        let connect = format!("CONNECT {}", school.at("school.test"));
        assert_eq!(
            ask(proxy.address, "127.0.0.2", &connect).head().status(),
            403
        );
        proxy.restart();
    }
    assert_eq!(
        school.get(&proxy, "127.0.0.3", "school.test/3").status(),
        200
    );
    assert_eq!(
        usage(&proxy, "by=client", "origin_bytes denied"),
        ["127.0.0.2 2000 4", "127.0.0.3 1000 0"]
    );

    proxy.reload(&school.config(&SMALL_QUOTA.replace("2KB", "3KB")));
    let statuses = [0; 2].map(|_| school.get(&proxy, "127.0.0.2", "school.test/live").status());
    assert_eq!(statuses, [200, 403]);
}

#[test]
fn a_quota_is_each_clients_each_users_or_one_for_all() {
    let school = School::plain();
    for (per, expected) in [
        ("client", [200, 200, 403]),
        ("user", [200, 403, 200]),
        ("rule", [200, 403, 403]),
    ] {
        let proxy = school.proxy(&format!(
            "access.password_file = 'HOME/users'\naccess.rules = [{{ monthly_quota = '1KB', per = '{per}' }}]"
        ));

        let askers = ["127.0.0.2 pupil", "127.0.0.3 pupil", "127.0.0.2 teacher"];

        assert_eq!(
            askers.map(|who| school.get(&proxy, who, "school.test/live").status()),
            expected,
            "{per}"
        );
    }
}

#[test]
fn one_download_or_tunnel_cannot_run_far_past_a_quota() {
    let school = School::new(Origin::new(|request| match request.target() {
        "/live" => ok(vec![0; 30 << 20]),
        _ => file(request, &vec![0; 30 << 20], "a"),
    }));
    let proxy = school.proxy("access.rules = [{ daily_quota = '2MiB' }]");
    let mut tunnel = proxy.tunnel(school.at("school.test"));

    for response in [
        tunnel.ask("GET /", "").response(),
        school.get(&proxy, "127.0.0.2", "school.test/live"),
        school.get(&proxy, "127.0.0.3", "school.test/file"),
    ] {
        assert!(!response.is_whole);
        assert!(
            (1 << 20..4 << 20).contains(&response.body.len()),
            "{}",
            response.body.len()
        );
    }
    assert!(
        school
            .get(&proxy, "127.0.0.4", "school.test/file")
            .body
            .len()
            > 3 << 20
    );
}

#[test]
fn a_rate_holds_back_its_clients_downloads_and_tunnels_but_no_hit_and_nobody_else() {
    const LENGTH: usize = 2 << 20;
    let school = School::new(Origin::new(|request| file(request, &noise(1, LENGTH), "a")));
    // At this rate, a body would take half an hour.
    let proxy = school.proxy("access.rules = [{ clients = ['127.0.0.1'], rate = '1KB' }]");
    let mut download = proxy.connect();
    download
        .ask(&format!("GET http://{}/", school.at("school.test")), "")
        .head();
    let mut tunnel = proxy.tunnel(school.at("school.test"));
    tunnel.ask("GET /", "").head();

    assert_eq!(
        school.get(&proxy, "127.0.0.2", "school.test").body,
        noise(1, LENGTH)
    );
    assert_eq!(
        school.get(&proxy, "127.0.0.1", "school.test").body,
        noise(1, LENGTH)
    );

    for wire in [download, tunnel] {
        let arrived = wire.0.get_ref().peek(&mut vec![0; LENGTH]).unwrap();
        assert!(arrived < 50_000, "{arrived}");
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn a_quota_counts_only_in_its_hours_and_returns_with_the_day_or_the_month() {
    let school = School::plain();
    let clock = clock_at("2030-01-29 07:00");
    let proxy = clock.proxy(&school.config(
        "access.rules = [{ times = ['08:00-16:00'], daily_quota = '2KB', monthly_quota = '3KB' }]",
    ));

    for (time, expected) in [
        ("2030-01-29 07:00", 5),
        ("2030-01-29 09:00", 2),
        ("2030-01-29 17:00", 5),
        ("2030-01-30 09:00", 1),
        ("2030-01-31 09:00", 0),
        ("2030-02-01 09:00", 2),
    ] {
        set(&clock, time);
        let passed =
            (0..5).filter(|_| school.get(&proxy, "127.0.0.2", "school.test/live").status() == 200);
        assert_eq!(passed.count(), expected, "{time}");
    }
}
