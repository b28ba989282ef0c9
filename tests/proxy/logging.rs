//! The access log: where it goes, who reads it, what befalls its file, and who is left out of it.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::lan::{OPEN_LOOPBACK, logged};
use crate::support::*;

/// The lines that `train` read, and those that it did not understand.
fn train(proxy: &Proxy, logs: &[PathBuf]) -> [u64; 2] {
    let mut command = Command::new(BINARY);
    let output = command
        .arg("train")
        .args(logs)
        .arg("--json")
        .arg("--out")
        .arg(proxy.data("trained.json"))
        .output();
    let summary: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    ["lines", "malformed"].map(|name| summary[name].as_u64().unwrap())
}

/// Makes 400 requests, each for another URL, and calls `disturb` in the midst of them.
fn under_load(proxy: &Proxy, disturb: impl Fn() + Sync) {
    let origin = Origin::replying([ok("x")]);
    at_once(4, |client| {
        for number in 0..100 {
            assert_eq!(
                proxy
                    .get(origin.url(&format!("/{client}/{number}")))
                    .status(),
                200
            );
            if (client, number) == (0, 50) {
                proxy.log(1);
                disturb();
            }
        }
    });
}

/// One miss, two hits and one tunnel.
fn small_log() -> Proxy {
    let origin = Origin::replying([fresh("x").with("Content-Type: text/plain")]);
    let proxy = Proxy::start();
    (0..3).for_each(|_| drop(proxy.get_with(origin.url("/a"), "Referer: http://a.test/")));
    drop(proxy.tunnel(origin.address));
    proxy.log(4);
    proxy
}

#[test]
fn the_log_can_go_to_standard_output_alone() {
    let origin = Origin::replying([ok("x")]);
    let proxy = Proxy::with("log.output = 'stdout'");

    proxy.get(origin.url("/a"));

    proxy.await_message(&format!(" GET {} ", origin.url("/a")));
    assert!(!proxy.data("access.log").exists());
}

#[test]
fn train_reads_a_log_that_turned_to_json_lines_at_a_reload() {
    let origin = Origin::replying([fresh("body")]);
    let proxy = Proxy::start();
    proxy.get(origin.url("/a"));

    proxy.reload("log.format = 'json'");
    proxy.get(origin.url("/a"));

    let line: Value = serde_json::from_str(&proxy.log(2)[1]).unwrap();
    assert!(
        line["url"] == origin.url("/a") && line["result"] == "TCP_MEM_HIT" && line["size"] == 4,
        "{line}"
    );
    assert_eq!(train(&proxy, &[proxy.data("access.log")]), [2, 0]);
}

/// The live queue may drop events under load, but it counts those, and never gives one twice.
fn assert_learner_repeats_nothing(proxy: &Proxy) {
    let seen = || {
        proxy.stats()["top_clients"][0]["requests"]
            .as_u64()
            .unwrap_or(0)
    };
    eventually("each request is seen or dropped", || {
        seen() + proxy.metric("learner_events_dropped_total") >= 400
    });
    assert!(seen() <= 400);
}

#[test]
fn a_log_renamed_under_load_neither_skips_nor_repeats_a_line() {
    let mut proxy = Proxy::start();
    let logs = ["access.log.1", "access.log"].map(|name| proxy.data(name));

    under_load(&proxy, || {
        fs::rename(&logs[1], &logs[0]).unwrap();
        proxy.reload("");
    });
    assert_learner_repeats_nothing(&proxy);
    proxy.stop();

    let text = logs
        .iter()
        .map(|log| fs::read_to_string(log).unwrap())
        .collect::<String>();
    let urls: BTreeSet<_> = text
        .lines()
        .map(|line| line.split_whitespace().nth(6))
        .collect();
    assert_eq!(urls.len(), 400);
    for log in &logs {
        assert_ne!(log.metadata().unwrap().len(), 0, "{log:?}");
    }
    assert_eq!(train(&proxy, &logs), [400, 0]);
}

#[test]
fn a_log_truncated_under_load_goes_on_with_whole_lines() {
    let mut proxy = Proxy::start();

    under_load(&proxy, || {
        drop(fs::File::create(proxy.data("access.log")).unwrap())
    });
    assert_learner_repeats_nothing(&proxy);
    proxy.stop();

    let [lines, malformed] = train(&proxy, &[proxy.data("access.log")]);
    assert!(
        (49..400).contains(&lines) && malformed == 0,
        "{malformed} of {lines}"
    );
    assert!(
        proxy
            .log(1)
            .iter()
            .all(|line| line.starts_with(|first: char| first.is_ascii_digit()))
    );
}

#[test]
fn an_unwritable_log_stops_neither_service_nor_learning_and_recovers() {
    // A folder in its place stops even root.
    let proxy = Proxy::under("", "mkdir -p data/access.log");
    let origin = Origin::replying([ok("x")]);

    let statuses = at_once(20, |_| proxy.get(origin.url("/lost")).status());

    assert_eq!(statuses, [200; 20]);
    proxy.await_message("cannot write the access log");
    eventually("the loss is counted", || {
        proxy.metric("log_lines_dropped_total") == 20
    });
    eventually("the learner has seen them", || {
        proxy.stats()["top_clients"][0]["requests"] == 20
    });
    fs::remove_dir(proxy.data("access.log")).unwrap();
    proxy.get(origin.url("/kept"));
    assert_eq!(logged(&proxy, 1, 6), [origin.url("/kept")]);
}

/// Two clients browse, a model is trained on them, and `exclude` then puts its config into force.
fn an_excluded_client_is_forgotten(exclude: impl FnOnce(&mut Proxy, &str)) {
    let origin = Origin::replying([fresh("x")]);
    let config = format!(
        "{OPEN_LOOPBACK}\naccess.forwarded_for_from = ['127.0.0.1']\nlearn.interval = '0s'"
    );
    let mut proxy = Proxy::with(&config);
    let browse = |proxy: &Proxy, client: &str| {
        for page in ["/a", "/b", "/c"].repeat(4) {
            assert_eq!(
                proxy
                    .get_with(origin.url(page), &format!("X-Forwarded-For: {client}"))
                    .status(),
                200
            );
        }
    };
    let mentions = |proxy: &Proxy, client: &str| {
        let files = ["model.json", "model.json.last-good"]
            .map(|name| fs::read_to_string(proxy.data(name)).unwrap_or_default());
        let pages = ["/api/clusters", "/api/stats"].map(|path| proxy.admin_get(path).text());
        files
            .iter()
            .chain(&pages)
            .filter(|text| text.contains(client))
            .count()
    };
    ["10.0.0.1", "10.0.0.2"]
        .into_iter()
        .for_each(|client| browse(&proxy, client));
    proxy.log(24);
    train(&proxy, &[proxy.data("access.log")]);
    fs::rename(proxy.data("trained.json"), proxy.data("model.json")).unwrap();
    eventually("the model is in use", || mentions(&proxy, "10.0.0.1") == 4);

    exclude(&mut proxy, &format!("{config}\nlog.exclude = ['10.0.0.1']"));
    ["10.0.0.1", "10.0.0.2"]
        .into_iter()
        .for_each(|client| browse(&proxy, client));

    eventually("only it is forgotten", || {
        [mentions(&proxy, "10.0.0.1"), mentions(&proxy, "10.0.0.2")] == [0, 4]
    });
    proxy.stop();
    assert_eq!(
        logged(&proxy, 36, 2),
        [vec!["10.0.0.1"; 12], vec!["10.0.0.2"; 24]].concat()
    );
}

#[test]
fn a_client_excluded_at_a_reload_is_forgotten_and_logged_no_more() {
    an_excluded_client_is_forgotten(|proxy, config| proxy.reload(config));
}

#[test]
fn a_client_excluded_at_a_restart_is_forgotten_and_logged_no_more() {
    an_excluded_client_is_forgotten(|proxy, config| {
        proxy.configure(config);
        proxy.restart();
    });
}

#[test]
#[ignore = "needs goaccess"]
fn goaccess_reads_the_log() {
    let proxy = small_log();
    let format = [
        "--log-format=%x.%^ %~%L %h %C/%s %b %m %U %^",
        "--date-format=%s",
        "--time-format=%s",
    ];
    assert!(
        format.iter().all(
            |flag| include_str!("../../docs/logs.md").contains(flag.split_once('=').unwrap().1)
        )
    );

    let output = Command::new("goaccess")
        .arg(proxy.data("access.log"))
        .args(format)
        .args(["-o", "json"])
        .output();

    let report: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    assert_eq!(
        [
            &report["general"]["valid_requests"],
            &report["general"]["failed_requests"]
        ],
        [4, 0]
    );
}

#[test]
#[ignore = "needs calamaris"]
fn calamaris_reads_the_log_and_finds_its_hits() {
    let log = fs::File::open(small_log().data("access.log")).unwrap();

    let output = Command::new("calamaris")
        .arg("-n")
        .stdin(log)
        .output()
        .unwrap();

    let report = String::from_utf8_lossy(&output.stdout);
    let figure = |label| {
        report
            .lines()
            .find(|line| line.starts_with(label))?
            .split_whitespace()
            .last()
    };
    let figures = ["lines parsed:", "invalid lines:", "Total amount cached:"].map(figure);
    assert_eq!(figures, ["4", "0", "2"].map(Some), "{report}");
}

#[test]
fn excluding_a_stranger_leaves_the_model_as_it_is() {
    let origin = Origin::replying([fresh("x")]);
    let mut proxy = Proxy::start();
    proxy.stop();
    fs::write(
        proxy.data("model.json"),
        include_bytes!("../fixtures/model-v1.json"),
    )
    .unwrap();
    fs::write(proxy.data("model.json.last-good.0123abcd.tmp"), "cut off").unwrap();
    proxy.resume();
    proxy.get(origin.url("/"));
    proxy.log(1);

    // The trainer takes these in turn, so the first is over once the second has been taken up.
    for (list, loads) in [("'10.9.9.8'", 2), ("'10.9.9.8', '10.9.9.9'", 3)] {
        proxy.reload(&format!("log.exclude = [{list}]"));
        eventually("the exclusion is taken up", || {
            proxy.metric("model_loads_total") >= loads
        });
    }

    assert_eq!(
        proxy
            .admin_get("/api/clusters")
            .text()
            .matches("10.0.0.")
            .count(),
        2
    );
    assert!(!proxy.data("model.json.last-good.0123abcd.tmp").exists());
}
