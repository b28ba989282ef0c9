//! Reloading, stopping, crashing, and running short of descriptors.

use std::process::Command;

use crate::support::*;

#[test]
fn a_reload_takes_effect_without_dropping_a_connection_a_download_or_a_tunnel() {
    let gate = Gate::default();
    let body = noise(1, 100_000);
    let slow = Origin::replying([fresh(&body).pausing_at(500, &gate)]);
    let quick = Origin::replying([ok("x")]);
    let proxy = Proxy::start();
    let mut idle = proxy.connect();
    let mut download = proxy.connect();
    let mut tunnel = proxy.tunnel(quick.address);
    let request = format!("GET {}", quick.url("/"));
    assert_eq!(idle.ask(&request, "").response().status(), 200);
    let mut response = download.ask(&format!("GET {}", slow.url("/")), "").head();

    proxy.reload("access.deny_hosts = ['127.0.0.1']");
    gate.open();

    download.read_body(&mut response, false);
    assert!(response.body == body);
    assert_eq!(tunnel.ask("GET /", "").response().text(), "x");
    assert_eq!(idle.ask(&request, "").response().status(), 403);
}

#[test]
fn a_bad_config_leaves_the_old_one_in_force() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::with("access.deny_hosts = ['127.0.0.1']");

    for (config, complaint) in [
        ("[access", "config.toml:1"),
        ("cache.memroy = '1MiB'", "memroy"),
        ("access.password_file = 'missing'", "cannot read missing"),
    ] {
        proxy.reload(config);
        proxy.await_message(complaint);
        assert_eq!(proxy.get(origin.url("/")).status(), 403);
    }
    assert_eq!(
        [
            proxy.metric("reload_failures_total"),
            proxy.metric("reloads_total")
        ],
        [3, 0]
    );
}

#[test]
fn a_reload_names_the_settings_that_need_a_restart() {
    let proxy = Proxy::with("cache.memory = '8MiB'");

    proxy.reload("cache.memory = '16MiB'\ncache.offline = true");

    proxy.await_message("cache.memory needs a restart");
    let stats = proxy.stats();
    assert!(
        stats["memory"]["capacity"] == 8 << 20 && stats["offline"] == true,
        "{stats}"
    );
}

#[test]
fn sigterm_lets_a_download_finish_and_closes_a_tunnel_that_stays_open() {
    let gate = Gate::default();
    let body = noise(2, 100_000);
    let origin = Origin::replying([fresh(&body).pausing_at(500, &gate)]);
    let mut proxy = Proxy::start();
    let mut tunnel = proxy.tunnel(origin.address);
    let mut download = proxy.connect();
    let mut response = download.ask(&format!("GET {}", origin.url("/")), "").head();

    proxy.signal(rustix::process::Signal::TERM);
    proxy.await_message("stopping");
    gate.open();
    download.read_body(&mut response, false);

    assert!(response.body == body);
    assert_eq!(proxy.wait().code(), Some(0));
    assert!(tunnel.closes());
    assert!(proxy.log(2).iter().any(|line| line.contains("TCP_TUNNEL")));
}

#[test]
fn after_sigkill_during_a_write_it_starts_again_and_serves_no_partial_object() {
    const WRITTEN: usize = 5 << 20;
    let gate = Gate::default();
    let body = noise(3, 8 << 20);
    let origin = Origin::replying([fresh(&body).pausing_at(WRITTEN, &gate), fresh(&body)]);
    let mut proxy = Proxy::with("cache.memory = '4MiB'");
    let mut download = proxy.connect();
    download.ask(&format!("GET {}", origin.url("/")), "").head();
    assert_eq!(download.bytes(WRITTEN).len(), WRITTEN);
    eventually("a part is on disk", || proxy.metric("disk_bytes") > 1 << 20);

    proxy.kill();
    gate.open();
    proxy.resume();

    assert!(proxy.get(origin.url("/")).body == body);
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_second_proxy_may_not_share_the_data_directory() {
    let proxy = Proxy::start();
    let anywhere = "127.0.0.1:0";
    let data = proxy.data("").display().to_string();

    let second = forecache(&[
        "serve",
        "--data-dir",
        &data,
        "--listen",
        anywhere,
        "--admin-listen",
        anywhere,
    ]);

    assert!(!second.status.success());
    assert!(String::from_utf8_lossy(&second.stderr).contains("another forecache"));
}

#[test]
#[cfg(target_os = "linux")]
fn memory_does_not_depend_on_the_descriptor_limit() {
    let origin = Origin::replying([fresh("x")]);
    let resident_kib = |limit| {
        let proxy = Proxy::under("", limit);
        assert_eq!(proxy.get(origin.url("/")).status(), 200);
        let status = std::fs::read_to_string(format!("/proc/{}/status", proxy.pid())).unwrap();
        let line = status
            .lines()
            .find(|line| line.starts_with("VmRSS:"))
            .unwrap();
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };

    // Few machines allow 2^30, so the highest that this one does stands in.
    let high = resident_kib("{ ulimit -n 1073741816 || ulimit -n $(ulimit -Hn); } 2>/dev/null");

    assert!(
        high < resident_kib("ulimit -n 128") + (16 << 10),
        "{high} KiB"
    );
}

#[test]
fn out_of_descriptors_it_backs_off_and_then_serves_those_who_waited() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::under("", "ulimit -n 64");

    let mut crowd: Vec<_> = (0..200).map(|_| proxy.connect()).collect();
    proxy.await_message("cannot accept connections");
    let mut last = crowd.pop().unwrap();
    drop(crowd);

    assert_eq!(last.ask("GET /proxy.pac", "").response().status(), 200);
    eventually("it fetches again", || {
        proxy.get(origin.url("/")).status() == 200
    });
    assert_eq!(
        proxy
            .messages()
            .matches("cannot accept connections")
            .count(),
        1
    );
}

#[test]
#[ignore = "needs iproute2, and the right to make a network namespace"]
fn a_client_with_the_gateways_address_sets_off_a_warning_and_gets_no_admin_rights() {
    const INSIDE: &str = "INSIDE_TEST_NAMESPACE";
    if std::env::var_os(INSIDE).is_none() {
        let script = "ip link set lo up && ip route add default via 127.0.0.9 dev lo && exec \"$0\" --ignored --exact $1";
        let mut again = Command::new("unshare");
        again
            .args(["--map-root-user", "--net", "sh", "-c", script])
            .arg(std::env::current_exe().unwrap());
        let output = again
            .arg(std::thread::current().name().unwrap())
            .env(INSIDE, "1")
            .output()
            .unwrap();
        return assert!(
            String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"),
            "{output:?}"
        );
    }
    let proxy = Proxy::with("admin.token = 'open-sesame'");

    Wire::between("127.0.0.9", proxy.address)
        .ask("GET /proxy.pac", "")
        .response();

    proxy.await_message("network_mode: host");
    assert_eq!(
        Wire::between("127.0.0.9", proxy.admin)
            .ask("GET /api/stats", "")
            .response()
            .status(),
        401
    );
}
