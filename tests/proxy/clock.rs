//! A wall clock that is wrong, or is set while the proxy runs.

use std::time::{Duration, SystemTime};

use crate::support::machine::Clock;
use crate::support::tls::*;
use crate::support::*;

/// Under the first the object is found in memory, and under the second on disk.
const TIERS: [&str; 2] = ["", "cache.memory = '256KiB'"];

fn origin() -> Origin {
    Origin::new(|_| ok(noise(1, 200_000)).with("Cache-Control: max-age=600"))
}

fn is_hit(proxy: &Proxy, origin: &Origin) -> bool {
    proxy.get(origin.url("/")).is_hit()
}

#[test]
#[ignore = "needs libfaketime"]
fn objects_go_on_ageing_after_the_clock_is_set_back() {
    for config in TIERS {
        let origin = origin();
        let clock = Clock::at("+0");
        let mut proxy = clock.proxy(config);
        assert!(!is_hit(&proxy, &origin));

        clock.set("-60m");
        assert!(is_hit(&proxy, &origin));
        proxy.restart();
        assert!(is_hit(&proxy, &origin));

        clock.set("-49m");
        assert!(!is_hit(&proxy, &origin));
        assert!(is_hit(&proxy, &origin));
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn a_step_back_between_runs_leaves_ages_unknown_even_once_the_clock_has_caught_up() {
    let origin = origin();
    let clock = Clock::at("+0");
    let mut proxy = clock.proxy("");
    assert!(!is_hit(&proxy, &origin));

    proxy.stop();
    clock.set("-1h");
    proxy.resume();
    clock.set("+0");
    proxy.restart();

    assert!(!is_hit(&proxy, &origin));
    proxy.restart();
    assert!(is_hit(&proxy, &origin));
}

#[test]
#[ignore = "needs libfaketime"]
fn an_object_from_the_future_is_not_fresh_without_the_clocks_file_either() {
    let origin = origin();
    let clock = Clock::at("+0");
    let mut proxy = clock.proxy("");
    assert!(!is_hit(&proxy, &origin));

    proxy.stop();
    std::fs::remove_file(proxy.data("clock.json")).unwrap();
    clock.set("-1h");
    proxy.resume();

    assert!(!is_hit(&proxy, &origin));
}

#[test]
#[ignore = "needs libfaketime"]
fn the_log_and_date_follow_the_wall_clock() {
    let origin = origin();
    let clock = Clock::at("+0");
    let proxy = clock.proxy("");
    proxy.get("/proxy.pac");
    proxy.log(1);

    clock.set("-10d");

    let long_ago = SystemTime::now() - Duration::from_secs(9 * 24 * 3600);
    for url in [origin.url("/"), "/proxy.pac".into()] {
        assert!(httpdate::parse_http_date(&proxy.get(url).header("date")).unwrap() < long_ago);
    }
    let seconds = proxy.log(3)[2].split('.').next().unwrap().parse().unwrap();
    assert!(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds) < long_ago);
}

#[test]
#[ignore = "needs libfaketime"]
fn a_ca_made_before_the_clock_is_set_waits_for_it_and_then_serves() {
    let site = Site::new(Origin::replying([fresh("content")]));
    let clock = Clock::at("-40y");
    let proxy = clock.proxy(&format!("{}https.intercept = ['*']", site.settings()));
    assert!(site.handshake(&proxy, "site.test", &site.ca.pem()).is_ok());

    clock.set("+0");

    assert_eq!(site.get(&proxy, "/").text(), "content");
}

#[test]
#[ignore = "needs libfaketime"]
fn a_leaf_made_by_a_wrong_clock_is_not_shown_once_it_is_right() {
    let site = Site::new(Origin::replying([fresh("content")]));
    let clock = Clock::at("+2y");
    let proxy = clock.proxy(&format!("{}https.intercept = ['*']", site.settings()));
    assert!(site.handshake(&proxy, "site.test", &proxy.ca()).is_err());

    clock.set("+0");

    // The first client has refused our certificate, and is tunnelled.
    let mut wire = Wire::between("127.0.0.2", proxy.address);
    wire.ask(&format!("CONNECT {}", site.at("site.test")), "")
        .head();
    assert!(handshake(wire, "site.test", &proxy.ca(), HTTP1).is_ok());
}

#[test]
fn tunnels_are_left_alone_while_the_ca_is_not_yet_valid() {
    let site = Site::new(Origin::replying([fresh("content")]));
    let ca = Ca::adjusted(|ca| ca.not_before = rcgen::date_time_ymd(3000, 1, 1));
    let proxy = site.intercepted(&format!(
        "https.ca_cert = {:?}\nhttps.ca_key = {:?}",
        ca.certificate_file(),
        ca.key_file()
    ));

    assert!(site.handshake(&proxy, "site.test", &site.ca.pem()).is_ok());
    proxy.await_message("the clock is wrong");
}

#[test]
fn a_ca_of_our_own_that_was_never_valid_is_made_anew() {
    let site = Site::new(Origin::replying([fresh("content")]));
    let ca = Ca::adjusted(|ca| ca.not_after = rcgen::date_time_ymd(1980, 1, 1));
    let mut proxy = site.intercepted("");
    std::fs::copy(ca.certificate_file(), proxy.data("ca/ca.pem")).unwrap();
    std::fs::copy(ca.key_file(), proxy.data("ca/ca.key")).unwrap();

    proxy.restart();

    assert_eq!(site.get(&proxy, "/").text(), "content");
}
