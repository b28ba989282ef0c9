//! `simulate`.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::support::{Folder, browsing, line};

fn with_log(pages: usize) -> Folder {
    let folder = Folder::new();
    folder.write("log", browsing(pages));
    folder
}

fn column(rows: &Value, name: &str) -> Vec<Value> {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| row[name].clone())
        .collect()
}

#[test]
fn the_figures_of_a_small_log_are_exact() {
    let folder = Folder::new();
    let size = |name| if name == 'b' { 300 } else { 100 };
    let request = |(second, name)| line(second, 1, &format!("http://s/{name}"), size(name));
    folder.write(
        "log",
        "abcabcabaa"
            .chars()
            .enumerate()
            .map(request)
            .collect::<String>(),
    );

    let rows = folder.json("simulate log --policy lru --sizes 60%,400");

    assert_eq!(column(&rows, "cache_bytes"), [300, 400]);
    assert_eq!(column(&rows, "requests"), [3, 3]);
    assert_eq!(column(&rows, "hit_ratio"), [1.0 / 3.0, 2.0 / 3.0]);
    assert_eq!(column(&rows, "byte_hit_ratio"), [0.2, 0.4]);
    assert_eq!(column(&rows, "traffic_ratio"), [0.8, 0.6]);
}

#[test]
fn with_only_a_log_the_default_is_compared_with_lru_and_gdsf_and_wins() {
    let folder = with_log(700);

    let rows = folder.json("simulate log");

    assert_eq!(
        column(&rows, "policy"),
        ["two-tier", "lru", "gdsf", "gdsf-selective"]
            .map(|policy| [policy; 4])
            .concat()
    );
    assert_eq!(
        column(&rows, "prefetch"),
        ["blend", "none", "none", "none"]
            .map(|predictor| [predictor; 4])
            .concat()
    );
    assert_eq!(rows[3]["cache_bytes"], 10_u64 << 30);
    let hits = |row: usize| rows[row]["hit_ratio"].as_f64().unwrap();
    for size in 0..3 {
        assert!(
            [4, 8, 12]
                .iter()
                .all(|rival| hits(size) > hits(rival + size)),
            "{rows:#}"
        );
    }
}

#[test]
fn every_policy_runs_with_every_predictor_and_twice_alike() {
    let folder = with_log(200);
    let command = "simulate log --set prefetch.extra_traffic=1 --sizes 15% --prefetch none,clusters,markov,ngram,follow,blend --policy two-tier,\
        svm-lru,svm-lfu,bayes-lru,neuro-fuzzy-lru,ngram-gdsf,lru,lfu,gd-size,gdsf,gdsf-selective,lfuda,s3-fifo,oracle,infinite";

    let rows = folder.json(command);

    assert_eq!(rows.as_array().unwrap().len(), 15 * 6);
    let pairs: HashSet<_> = column(&rows, "policy")
        .into_iter()
        .zip(column(&rows, "prefetch"))
        .collect();
    assert_eq!(pairs.len(), 15 * 6);
    assert_eq!(rows, folder.json(command));
    for row in rows
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row["policy"] != "infinite")
    {
        assert_eq!(row["prefetches"] == 0, row["prefetch"] == "none", "{row}");
    }
}

#[test]
fn a_sweep_repeats_only_the_runs_that_support_and_confidence_can_change() {
    let folder = with_log(300);

    let rows =
        folder.json("simulate log --set prefetch.extra_traffic=1 --policy lru --prefetch none,markov --sizes 5% --support 2,500 --confidence 0.5");

    assert_eq!(column(&rows, "support"), [2, 2, 500]);
    assert_eq!(
        column(&rows, "prefetches")
            .iter()
            .map(|count| count != 0)
            .collect::<Vec<_>>(),
        [false, true, false]
    );
}

#[test]
fn the_report_is_one_page_with_four_plots_and_both_bounds() {
    let folder = Folder::new();
    folder.write("<b>log", browsing(100));

    let rows = folder.json("simulate <b>log --policy lru --sizes 5%,20% --report out.html");

    let page = folder.read("out.html");
    assert_eq!(column(&rows, "policy"), [json!("lru"), json!("lru")]);
    for text in [
        "<svg",
        "Hit ratio",
        "Byte hit ratio",
        "Latency",
        "Origin traffic",
        "<td>oracle",
        "<td>infinite",
    ] {
        assert!(page.contains(text), "{text}");
    }
    assert!(page.contains("&lt;b&gt;log") && !page.contains("src=") && !page.contains("href="));
}

#[test]
fn the_table_has_a_line_for_each_run() {
    let table = with_log(100).output("simulate log --policy lru,gdsf --sizes 1KiB,2%");

    assert_eq!(
        table
            .lines()
            .filter(|line| line.contains(" none ") && line.contains('%'))
            .count(),
        4,
        "{table}"
    );
    assert!(table.contains("byte hits") && table.contains("1.0 KiB"));
}

#[test]
fn a_wrong_argument_names_what_would_be_right() {
    let folder = with_log(0);

    assert!(
        folder
            .error("simulate log --policy belady")
            .contains("s3-fifo, oracle")
    );
    assert!(
        folder
            .error("simulate log --sizes nan%")
            .contains("like 2% or 64MiB")
    );
    assert!(
        folder
            .error("simulate log --confidence 60")
            .contains("from 0 to 1")
    );
    assert!(folder.error("simulate log").contains("no successful GET"));
}

#[test]
fn it_starts_with_what_is_tunnelled_and_the_hosts_that_could_gain_most() {
    let folder = Folder::new();
    let tunnel = |(client, host, bytes): (usize, &str, usize)| {
        line(9, client, &format!("{host}:443"), bytes).replace("GET", "CONNECT")
    };
    let tunnels = [
        (1, "once.test", 5000),
        (1, "often.test", 1000),
        (2, "OFTEN.test", 1000),
        (2, "often.test", 1000),
        (9, "excluded.test", 9000),
    ];
    let refused = tunnel((1, "denied.test", 7000)).replace("TCP_MISS/200", "TCP_DENIED/403");
    let tunnels = tunnels.map(tunnel).concat() + &refused;
    folder.write("log", tunnels.clone() + &line(1, 1, "http://s/", 2000));
    folder.write("tunnels", tunnels);

    let printed = folder.output("simulate log --set log.exclude=10.0.0.9");

    let lines: Vec<_> = printed.lines().map(str::trim).collect();
    assert!(
        lines[0].starts_with("80.0% of the log's 9.8 KiB is tunnelled"),
        "{printed}"
    );
    assert_eq!(
        lines[2..4],
        ["20.0%  often.test, with 2.9 KiB in 3 tunnels", ""]
    );
    assert!(
        folder
            .run("simulate tunnels", b"")
            .stdout
            .starts_with(b"100.0% of")
    );
}

#[test]
fn with_an_assumed_lifetime_prefetching_gains_hits_in_a_large_cache_for_no_traffic() {
    let folder = with_log(700);
    let figures = |options: &str| {
        let rows = folder.json(&format!(
            "simulate log --policy two-tier --sizes 1GiB {options}"
        ));
        ["hit_ratio", "traffic_ratio"].map(|name| rows[0][name].as_f64().unwrap())
    };

    let [lasting, expiring, refreshed] = [
        "--prefetch none",
        "--prefetch none --lifetime 10m",
        "--lifetime 10m",
    ]
    .map(figures);

    assert!(
        expiring[0] + 0.2 < refreshed[0] && refreshed[0] <= lasting[0],
        "{expiring:?} {refreshed:?}"
    );
    assert_eq!([expiring[1], refreshed[1]], [lasting[1]; 2]);
}
