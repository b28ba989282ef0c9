//! Usage by client, user, host and day, and the page that reports it.

use serde_json::{Value, json};

use super::school::*;
use crate::browser::Browser;
use crate::support::*;

const COUNTS: &str = "requests bytes origin_bytes denied password_prompts failed";
const SETTINGS: &str = "access.password_file = 'HOME/users'\naccess.deny_hosts = ['games.test']";
/// By client, after `a_morning`.
const MORNING: [&str; 2] = ["127.0.0.2 4 3000 1000 0 0 1", "127.0.0.3 1 1000 1000 2 1 0"];

fn a_morning(school: &School, proxy: &Proxy) {
    for (who, place) in [
        ("127.0.0.2 teacher", "school.test"),
        ("127.0.0.2 teacher", "school.test"),
        ("127.0.0.2 pupil", "school.test"),
        ("127.0.0.2 pupil", "endgames.test/broken"),
        ("127.0.0.3", "www.school.test"),
        ("127.0.0.3 pupil", "www.school.test"),
        ("127.0.0.3 pupil", "games.test"),
    ] {
        school.get(proxy, who, place);
    }
}

#[test]
fn each_request_counts_once_for_its_client_user_host_and_day() {
    let school = School::plain();
    let mut proxy = school.proxy(SETTINGS);
    a_morning(&school, &proxy);
    proxy.get("/proxy.pac");

    proxy.restart();

    assert_eq!(usage(&proxy, "by=client", COUNTS), MORNING);
    assert_eq!(
        usage(&proxy, "by=user", "requests denied"),
        ["pupil 3 1", "teacher 2 0", "- 0 1"]
    );
    assert_eq!(
        usage(&proxy, "by=host&user=teacher", "bytes"),
        ["school.test 2000"]
    );
    assert_eq!(
        usage(&proxy, "by=host&order=denied&limit=1", "denied"),
        ["games.test 1"]
    );
    assert_eq!(
        usage(&proxy, "by=host&order=failed&limit=1", "failed"),
        ["endgames.test 1"]
    );
    assert_eq!(usage(&proxy, "by=day&to=2020-01-01", "bytes"), [""; 0]);
    assert_eq!(proxy.stats()["requests"], 0);
    assert_eq!(
        proxy
            .admin_get("/api/usage?by=user&format=csv&limit=1")
            .text(),
        "\u{feff}name,requests,bytes,origin_bytes,denied,password_prompts,failed\r\n\"pupil\",3,2000,1000,1,0,1\r\n"
    );
    for query in ["by=hour", "from=yesterday", "order=name", "limit=-1"] {
        assert_eq!(
            proxy.admin_get(&format!("/api/usage?{query}")).status(),
            400,
            "{query}"
        );
    }
}

#[test]
fn the_counts_are_exact_under_load_while_reports_are_read() {
    let school = School::plain();
    let proxy = school.proxy("");

    at_once(8, |client| {
        let mut wire = Wire::between(&format!("127.0.1.{}", client + 1), proxy.address);
        for number in 0..300 {
            wire.ask(
                &format!(
                    "GET http://{}/{}",
                    school.at(NAMES[number % 5]),
                    number % 60
                ),
                "",
            )
            .response();
            if number % 50 == client {
                proxy.admin_get("/api/usage");
            }
        }
    });

    let expected = NAMES.map(|name| format!("{name} 480 480000"));
    let mut rows = usage(&proxy, "by=host", "requests bytes");
    rows.sort_by_key(|row| NAMES.iter().position(|name| row.starts_with(name)));
    assert_eq!(rows, expected);
    let fetched = usage(&proxy, "by=user", "origin_bytes");
    assert_eq!(fetched, [format!("- {}", school.origin.bytes_sent())]);
}

#[test]
fn a_tunnel_counts_what_came_through_it_even_if_a_stop_ends_it() {
    let origin = Origin::speaking(|mut wire| {
        wire.send([0; 5000]);
        wire.closes();
    });
    let mut proxy = Proxy::with("server.stop_timeout = '10ms'");
    let mut tunnel = proxy.tunnel(origin.address);
    tunnel.bytes(5000);

    proxy.restart();

    assert_eq!(
        usage(&proxy, "by=host", "requests bytes origin_bytes"),
        ["127.0.0.1 1 5000 5000"]
    );
}

#[test]
fn an_excluded_client_is_not_counted_and_its_past_leaves_the_file() {
    let school = School::plain();
    let mut proxy = school.proxy(SETTINGS);
    a_morning(&school, &proxy);
    assert_eq!(usage(&proxy, "by=client", COUNTS), MORNING);

    proxy.reload(&school.config(&format!("{SETTINGS}\nlog.exclude = ['127.0.0.3']")));
    school.get(&proxy, "127.0.0.3 pupil", "www.school.test");

    assert_eq!(usage(&proxy, "by=client", COUNTS), MORNING[..1]);
    proxy.stop();
    let file = std::fs::read(proxy.data("usage.sqlite")).unwrap();
    let has = |text| String::from_utf8_lossy(&file).contains(text);
    assert_eq!(
        [has("127.0.0.2"), has("127.0.0.3"), has("www.school")],
        [true, false, false]
    );
}

#[test]
fn a_file_that_is_no_database_is_set_aside_and_one_of_a_later_format_left_alone() {
    let school = School::plain();
    let mut proxy = school.proxy("");
    proxy.stop();
    let mut later = std::fs::read(proxy.data("usage.sqlite")).unwrap();
    // The last byte of the header's user version.
    later[63] = 2;

    for (bytes, kept_as) in [
        (later, "usage.sqlite"),
        (noise(1, 9000), "usage.sqlite.unreadable"),
    ] {
        std::fs::write(proxy.data("usage.sqlite"), &bytes).unwrap();
        proxy.resume();
        school.get(&proxy, "127.0.0.2", "school.test");
        assert_eq!(usage(&proxy, "by=client", "requests"), ["127.0.0.2 1"]);
        proxy.stop();
        assert!(std::fs::read(proxy.data(kept_as)).unwrap() == bytes);
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn days_are_local_and_go_when_their_time_is_up() {
    let school = School::plain();
    let clock = clock_at("2030-01-01 12:00");
    let proxy = clock.proxy(&school.config("usage.keep = '3d'"));
    for time in [
        "2030-01-01 23:58",
        "2030-01-02 00:01",
        "2030-01-03 12:00",
        "2030-01-04 12:00",
    ] {
        set(&clock, time);
        school.get(&proxy, "127.0.0.2", "school.test/live");
        usage(&proxy, "by=day", "bytes");
    }

    assert_eq!(
        usage(&proxy, "by=day", "requests"),
        ["2030-01-02 1", "2030-01-03 1", "2030-01-04 1"]
    );
    assert_eq!(
        usage(&proxy, "by=user&from=2030-01-03&to=2030-01-03", "requests"),
        ["- 1"]
    );
}

#[test]
#[ignore = "needs chromium"]
fn the_reports_answer_an_operators_questions_at_a_phones_width_too() {
    let school = School::plain();
    let users = std::fs::read_to_string(school.path("users")).unwrap();
    school.write(
        "users",
        users.clone()
            + &users
                .replace("pupil", "<img/src=x>")
                .replace("teacher", &"w".repeat(90)),
    );
    let proxy = school.proxy(SETTINGS);
    a_morning(&school, &proxy);
    for user in ["<img/src=x>", &"w".repeat(90)] {
        school.get(&proxy, &format!("127.0.0.4 {user}"), "school.test");
    }
    usage(&proxy, "by=day", "bytes");

    let mut browser = Browser::open(&format!("http://{}/reports", proxy.admin));

    for (id, words) in [
        ("clients", "127.0.0.2"),
        ("users", "<img/src=x>"),
        ("blocked-sites", "games.test"),
        ("blocked-count", "1"),
        ("failing", "endgames.test"),
        ("saved-detail", "66.7%"),
    ] {
        browser.await_text(id, words);
    }
    let phone = json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    assert_eq!(
        browser.run("innerWidth == 360 && document.documentElement.scrollWidth <= 360"),
        true
    );

    browser.run("period.value = 'last-month'; period.dispatchEvent(new Event('change'))");
    browser.await_text("clients", "None in this period");
    assert_eq!(
        browser.run("/NaN|undefined|Infinity/.test(document.body.innerHTML)"),
        false
    );
    assert_eq!(browser.complaints, [Value::Null; 0]);

    let script = "import('./reports.js').then((it) => ['last-week', 'last-month'].map((name) => it.period(name, '2024-03-03')).join())";
    let periods = browser.call(
        "Runtime.evaluate",
        json!({ "expression": script, "awaitPromise": true }),
    );
    assert_eq!(
        periods["result"]["value"],
        "2024-02-19,2024-02-25,2024-02-01,2024-02-29"
    );
}

#[test]
#[ignore = "needs libfaketime"]
fn the_usage_and_quotas_of_format_1_are_taken_up() {
    let school = School::plain();
    let clock = clock_at("2026-12-24 21:00");
    let mut proxy = clock.proxy(&school.config(
        "access.password_file = 'HOME/users'
         access.rules = [
             { name = 'guests', daily_quota = '1KB', per = 'user' },
             { clients = ['127.0.0.0/8'], monthly_quota = '1KB' },
         ]",
    ));
    proxy.stop();
    std::fs::write(
        proxy.data("usage.sqlite"),
        include_bytes!("../../fixtures/usage-v1.sqlite"),
    )
    .unwrap();

    proxy.resume();

    assert_eq!(
        usage(&proxy, "by=user", COUNTS),
        ["pupil 2 2000 1000 0 0 0", "- 0 0 0 1 0 0"]
    );
    let askers = ["127.0.0.3 pupil", "127.0.0.2 teacher", "127.0.0.4 teacher"];
    assert_eq!(
        askers.map(|who| school.get(&proxy, who, "school.test/live").status()),
        [403, 403, 200]
    );
}
